"""Reads the raw messages of a bag of any distribution.

Each storage file is opened by itself. Metadata may be missing, or disagree with the files, and rosbags'
`AnyReader` then refuses the bag or silently skips messages.
"""

import logging
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from urllib.parse import quote

import apsw
from rosbags import rosbag1
from rosbags.interfaces import Connection, ConnectionExtRosbag1, QosDurability
from rosbags.rosbag2.storage_mcap import McapReader, Schema
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.files import first_part, make_readable, storage_files, unpack_message
from ihmmgp_ros.formats.bags.typestore import ros1_to_cdr, ros2_definition
from ihmmgp_ros.formats.file_kinds import ROS1_BAG, SQLITE, explaining_damage, is_database, starts_with
from ihmmgp_ros.formats.messages.transforms import STATIC_TF_TOPIC, TF_TYPE

_ROS1_TF_TYPE = "tf/msg/tfMessage"
_DEFINITION_ENCODINGS = ("ros2msg", "ros2idl")
"""A recorder that cannot find a definition writes "unknown", for which rosbags refuses the whole file."""

_logger = logging.getLogger(__name__)


class BagTopic(NamedTuple):
    """A recorded topic.

    Attributes:
        type_name: Such as "sensor_msgs/msg/PointCloud2".
        latched: Whether every publisher was transient local.
        definition: The text of its type and that type's parts. Empty if the bag has none.
    """

    name: str
    type_name: str
    message_count: int
    latched: bool
    definition: str


class RawMessage(NamedTuple):
    """A message as recorded: `stamp_ns` is the bag's time, and `data` is CDR."""

    topic: str
    type_name: str
    stamp_ns: int
    data: bytes


class Bag:
    """An open bag, from `open_bag`.

    Attributes:
        path: As the user gave it.
        topics: One for each name and type, those without messages too. At least one has messages.
    """

    def __init__(self, path: Path, files: Sequence[Path]) -> None:
        self.path = path
        self._database = lru_cache(maxsize=1)(_open_database)  # opening one counts all its rows
        self._contents = {file: self._topics_in(file) for file in files}
        self._adopted: list[RawMessage] = []
        topics: dict[tuple[str, str], BagTopic] = {}
        for topic in (topic for contents in self._contents.values() for topic in contents.values()):
            key = topic.name, topic.type_name
            earlier = topics[key].message_count if key in topics else 0
            topics[key] = topic._replace(message_count=earlier + topic.message_count)
        self.topics = list(topics.values())
        if not any(topic.message_count for topic in self.topics):
            raise InputError(f"{path} holds no ROS 2 messages; check that the recorder received any")

    def messages(self, topics: Collection[str] | None = None) -> Generator[RawMessage, None, None]:
        """Yield the messages of these topics, or of all, in the order of recording."""
        yield from (each for each in self._adopted if topics is None or each.topic in topics)
        for file, contents in self._contents.items():
            wanted = {
                number: item for number, item in contents.items() if topics is None or item.name in topics
            }
            if not wanted:  # which rosbags would take for all
                continue
            unread = sum(item.message_count for item in wanted.values())
            with explaining_damage(self.path):
                for number, stamp_ns, data in self._messages_in(file, wanted):
                    unread -= 1
                    topic = wanted[number]
                    yield RawMessage(topic.name, topic.type_name, stamp_ns, unpack_message(data))
            if unread > 0:
                _logger.warning("%s: %d messages that its index lists are missing", self.path, unread)

    def adopt_static_transforms(self, first: Path) -> None:
        """Start with the /tf_static of a split bag's first file, since a recorder writes it only there."""
        try:
            with open_bag(first) as other, closing(self.messages()) as own:
                start_ns, topics = next(own).stamp_ns, _static_topics(other)
                self._adopted = [each._replace(stamp_ns=start_ns) for each in other.messages(topics)]
        except (InputError, OSError) as error:
            _logger.warning("cannot look for %s in the first file: %s", STATIC_TF_TOPIC, error)
            return
        self.topics = [*topics.values(), *(item for item in self.topics if item.name not in topics)]
        for name in topics:
            _logger.warning("taking %s from %s", name, first.name)

    def _topics_in(self, file: Path) -> dict[int, BagTopic]:
        """Return the topics that hold CDR or ROS 1's format, by their number in this file."""
        with self._reader(file) as reader:
            return {item.id: topic for item in reader.connections if (topic := _topic(item))}

    def _messages_in(self, file: Path, topics: Mapping[int, BagTopic]) -> Iterator[tuple[int, int, bytes]]:
        """Yield the topic's number, the time and the CDR of these topics' messages."""
        with self._reader(file) as reader:
            read = reader.messages
            # Without a full index, `messages` skips chunks, or refuses any slight disorder.
            if isinstance(reader, McapReader) and not any(chunk.channel_count for chunk in reader.chunks):
                read = reader.messages_scan
            for item, stamp_ns, data in read([item for item in reader.connections if item.id in topics]):
                if isinstance(reader, rosbag1.Reader):
                    data = ros1_to_cdr(data, topics[item.id].type_name, item.msgdef.data)
                yield item.id, stamp_ns, data

    def _reader(self, file: Path) -> AbstractContextManager[Sqlite3Reader | McapReader | rosbag1.Reader]:
        if starts_with(file, SQLITE):
            return nullcontext(self._database(file))
        if starts_with(file, ROS1_BAG):
            return rosbag1.Reader(file)
        reader = McapReader(file)
        reader.schemas = _TolerantSchemas()
        reader.open()
        return closing(reader)


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    """Open a bag's folder or one storage file: sqlite3, mcap or ROS 1's; split, compressed or cut off."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if path.is_file() and is_database(path):
        raise InputError(f"{path} is an SQLite table and no bag; ihmmgp convert makes a bag of it")
    with TemporaryDirectory(prefix="ihmmgp-") as scratch:
        files = storage_files(path)
        if empty := [file.name for file in files if not file.stat().st_size]:
            _logger.warning("%s: nothing was written to %s", path, ", ".join(empty))
        with explaining_damage(path):
            bag = Bag(path, [make_readable(file, Path(scratch)) for file in files if file.name not in empty])
        if not _static_topics(bag) and (first := first_part(path)):
            bag.adopt_static_transforms(first)
        yield bag


def _static_topics(bag: Bag) -> dict[str, BagTopic]:
    """Return the /tf_static of each namespace that has messages, by its recorded name."""
    recorded = (item for item in bag.topics if item.message_count)
    return {item.name: item for item in recorded if f"/{item.name}".endswith(STATIC_TF_TOPIC)}


def _open_database(file: Path) -> Sqlite3Reader:
    reader = Sqlite3Reader(Path(quote(bytes(file.resolve()))))  # rosbags puts it in a URI as it is
    apsw.connection_hooks.append(_hide_unknown_definitions)
    try:
        reader.open()
    finally:
        apsw.connection_hooks.remove(_hide_unknown_definitions)
    return reader


def _hide_unknown_definitions(database: apsw.Connection) -> None:
    """A temporary view takes the table's place, and changes no file."""
    known = f"SELECT * FROM main.message_definitions WHERE encoding IN {_DEFINITION_ENCODINGS}"
    database.execute(f"CREATE TEMP VIEW IF NOT EXISTS message_definitions AS {known}")


class _TolerantSchemas(dict[int, Schema]):
    """Treats a definition in an unknown encoding as missing."""

    def __setitem__(self, number: int, schema: Schema) -> None:
        is_known = schema.encoding in _DEFINITION_ENCODINGS
        super().__setitem__(number, schema if is_known else schema._replace(encoding="", data=""))


def _topic(item: Connection) -> BagTopic | None:
    if isinstance(item.ext, ConnectionExtRosbag1):
        type_name = TF_TYPE if item.msgtype == _ROS1_TF_TYPE else item.msgtype
        definition = ros2_definition(type_name, item.msgdef.data)
        return BagTopic(item.topic, type_name, item.msgcount, bool(item.ext.latching), definition)
    if item.ext.serialization_format != "cdr":
        return None
    is_latched = {qos.durability for qos in item.ext.offered_qos_profiles} == {QosDurability.TRANSIENT_LOCAL}
    return BagTopic(item.topic, item.msgtype, item.msgcount, is_latched, item.msgdef.data)
