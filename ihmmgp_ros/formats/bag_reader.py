"""Reads the raw messages of a ROS 2 bag of any distribution.

Everything comes from the storage files themselves. Metadata may be missing, or disagree with them,
and rosbags' own folder reader then passes over messages in silence.
"""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, cast

from rosbags.interfaces import (
    Connection,
    ConnectionExtRosbag2,
    MessageDefinition,
    Qos,
    QosDurability,
    QosReliability,
)
from rosbags.rosbag2.storage_mcap import McapReader
from rosbags.rosbag2.storage_sqlite3 import Sqlite3Reader

from ihmmgp_ros.errors import IhmmgpError, InputError
from ihmmgp_ros.formats.bag_files import make_readable, storage_files, unpack_message
from ihmmgp_ros.formats.signatures import MCAP, ROS1_BAG, starts_with

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class BagTopic:
    """A recorded topic.

    Attributes:
        name: Such as "/tracks".
        type_name: Such as "sensor_msgs/msg/PointCloud2".
        message_count: In all of the bag's files.
        qos: What each of its publishers offered. Old bags do not say.
        definition: The type's definition, whose `data` is empty if the bag has none.
    """

    name: str
    type_name: str
    message_count: int
    qos: tuple[Qos, ...]
    definition: MessageDefinition

    @property
    def latched(self) -> bool:
        """Whether every publisher was transient local."""
        return {qos.durability for qos in self.qos} == {QosDurability.TRANSIENT_LOCAL}

    @property
    def best_effort(self) -> bool:
        """Whether every publisher was best effort."""
        return {qos.reliability for qos in self.qos} == {QosReliability.BEST_EFFORT}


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
        topics: One for each name and type, those without messages too.
        message_count: Of all topics. Never 0.
    """

    def __init__(self, path: Path, files: Sequence[Path]) -> None:
        self.path, self._files = path, files
        topics: dict[tuple[str, str], BagTopic] = {}
        for file in files:
            with _opened_storage(file, path) as storage:
                for topic in map(_topic_of, _cdr_connections(storage)):
                    key = topic.name, topic.type_name
                    earlier = topics[key].message_count if key in topics else 0
                    topics[key] = replace(topic, message_count=earlier + topic.message_count)
        self.topics = tuple(topics.values())
        self.message_count = sum(topic.message_count for topic in self.topics)
        if not self.message_count:
            raise InputError(f"{path} holds no ROS 2 messages; check that the recorder received any")

    def messages(self, topics: Collection[str] | None = None) -> Iterator[RawMessage]:
        """Yield the messages of these topics, or of all, in the order of recording."""
        for file in self._files:
            with _opened_storage(file, self.path) as storage:
                wanted = [
                    item for item in _cdr_connections(storage) if topics is None or item.topic in topics
                ]
                unread = sum(connection.msgcount for connection in wanted)
                for connection, stamp_ns, data in _stored_messages(storage, wanted):
                    unread -= 1
                    yield RawMessage(connection.topic, connection.msgtype, stamp_ns, unpack_message(data))
                if unread > 0:
                    logger.warning("%s: %d messages that its index lists are missing", self.path, unread)


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    """Open a bag's folder or one storage file: sqlite3 or mcap, split, compressed or cut off."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if path.is_file() and starts_with(path, ROS1_BAG):
        raise InputError(f"{path} is a ROS 1 bag; turn it into a ROS 2 bag with rosbags-convert")
    with TemporaryDirectory(prefix="ihmmgp-") as scratch:
        files = storage_files(path)
        if empty := [file.name for file in files if not file.stat().st_size]:
            logger.warning("%s: nothing was written to %s", path, ", ".join(empty))
        with _explaining_damage(path):
            files = [make_readable(file, Path(scratch)) for file in files if file.name not in empty]
        yield Bag(path, files)


@contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (IhmmgpError, OSError):
        raise
    except Exception as error:  # SQLite, each decompressor and rosbags' parser all have their own
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path} is damaged ({cause}); copy or record it again") from error


@contextmanager
def _opened_storage(file: Path, path: Path) -> Iterator[McapReader | Sqlite3Reader]:
    with _explaining_damage(path):
        storage = McapReader(file) if starts_with(file, MCAP) else Sqlite3Reader(file)
        storage.open()
        try:
            yield storage
        finally:
            storage.close()


def _stored_messages(
    storage: McapReader | Sqlite3Reader, connections: list[Connection]
) -> Iterator[tuple[Connection, int, bytes]]:
    if not connections:
        return iter(())
    # Without a full index, `messages` skips chunks, or refuses messages that are slightly out of order.
    if isinstance(storage, McapReader) and not any(chunk.channel_count for chunk in storage.chunks):
        return storage.messages_scan(connections)
    return storage.messages(connections)


def _cdr_connections(storage: McapReader | Sqlite3Reader) -> list[Connection]:
    """Leave out the JSON or protobuf channels that other tools add."""
    return [item for item in storage.connections if _details(item).serialization_format == "cdr"]


def _details(connection: Connection) -> ConnectionExtRosbag2:
    return cast("ConnectionExtRosbag2", connection.ext)


def _topic_of(connection: Connection) -> BagTopic:
    qos = tuple(_details(connection).offered_qos_profiles)
    return BagTopic(connection.topic, connection.msgtype, connection.msgcount, qos, connection.msgdef)
