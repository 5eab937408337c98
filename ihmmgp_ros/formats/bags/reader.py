"""Reads the raw messages of a bag of any distribution.

Everything comes from the storage files themselves. Metadata may be missing, or disagree with them,
and rosbags' own folder reader then silently skips messages.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from ihmmgp_ros.errors import IhmmgpError, InputError
from ihmmgp_ros.formats.bags.files import first_part, make_readable, storage_files, unpack_message
from ihmmgp_ros.formats.bags.ros1 import Ros1Storage
from ihmmgp_ros.formats.bags.storage import BagTopic, McapStorage, SqliteStorage
from ihmmgp_ros.formats.messages.transforms import STATIC_TF_TOPIC
from ihmmgp_ros.formats.reading.database import is_database
from ihmmgp_ros.formats.reading.signatures import MCAP, ROS1_BAG, starts_with

__all__ = ["Bag", "BagTopic", "RawMessage", "open_bag"]

_logger = logging.getLogger(__name__)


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
        message_count: The total over all topics. Never 0.
    """

    def __init__(self, path: Path, files: Sequence[Path]) -> None:
        self.path = path
        self._contents: dict[Path, dict[int, BagTopic]] = {}
        self._adopted: list[RawMessage] = []
        topics: dict[tuple[str, str], BagTopic] = {}
        for file in files:
            with _opened_storage(file, path) as storage:
                self._contents[file] = storage.topics()
            for topic in self._contents[file].values():
                key = topic.name, topic.type_name
                earlier = topics[key].message_count if key in topics else 0
                topics[key] = replace(topic, message_count=earlier + topic.message_count)
        self.topics = tuple(topics.values())
        self.message_count = sum(topic.message_count for topic in self.topics)
        if not self.message_count:
            raise InputError(f"{path} holds no ROS 2 messages; check that the recorder received any")

    def messages(self, topics: Collection[str] | None = None) -> Generator[RawMessage, None, None]:
        """Yield the messages of these topics, or of all, in the order of recording."""
        yield from (each for each in self._adopted if topics is None or each.topic in topics)
        for file, contents in self._contents.items():
            wanted = {
                number: item for number, item in contents.items() if topics is None or item.name in topics
            }
            unread = sum(item.message_count for item in wanted.values())
            with _opened_storage(file, self.path) as storage:
                for number, stamp_ns, data in storage.messages(wanted):
                    unread -= 1
                    yield RawMessage(
                        wanted[number].name, wanted[number].type_name, stamp_ns, unpack_message(data)
                    )
            if unread > 0:
                _logger.warning("%s: %d messages that its index lists are missing", self.path, unread)

    def adopt(self, other: Bag, topic: str) -> None:
        """Start with another bag's messages on a latched topic, as a recorder that joined late would."""
        with closing(self.messages()) as own:
            start_ns = next(own).stamp_ns
        self._adopted += [each._replace(stamp_ns=start_ns) for each in other.messages([topic])]
        adopted = [item for item in other.topics if item.name == topic]
        self.topics = (*adopted, *(item for item in self.topics if item.name != topic))
        self.message_count += sum(item.message_count for item in adopted)


@contextmanager
def open_bag(path: Path) -> Iterator[Bag]:
    """Open a bag's folder or one storage file: sqlite3, mcap or ROS 1's; split, compressed or cut off."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if path.is_file() and is_database(path):
        raise InputError(f"{path} is an SQLite table and no bag; ihmmgp convert makes a bag of it")
    with TemporaryDirectory(prefix="ihmmgp-") as scratch:
        files = storage_files(path)
        if empty := [file.name for file in files if not file.stat().st_size]:
            _logger.warning("%s: nothing was written to %s", path, ", ".join(empty))
        with _explaining_damage(path):
            files = [make_readable(file, Path(scratch)) for file in files if file.name not in empty]
        bag = Bag(path, files)
        if not _static_topics(bag) and (first := first_part(path)):
            _adopt_static_transforms(bag, first)
        yield bag


def _static_topics(bag: Bag) -> list[str]:
    """Return the /tf_static of each namespace that has messages, as it was recorded."""
    names = (item.name for item in bag.topics if item.message_count)
    return [name for name in names if f"/{name}".endswith(STATIC_TF_TOPIC)]


def _adopt_static_transforms(bag: Bag, first: Path) -> None:
    """A recorder writes latched messages only once, into the first file of a split bag."""
    try:
        with open_bag(first) as other:
            for topic in _static_topics(other):
                bag.adopt(other, topic)
                _logger.warning("taking %s from %s", topic, first.name)
    except (InputError, OSError) as error:
        _logger.warning("cannot look for %s in the first file: %s", STATIC_TF_TOPIC, error)


@contextmanager
def _explaining_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (IhmmgpError, OSError):
        raise
    except Exception as error:  # SQLite, the decompressors and rosbags each raise their own types
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{path} is damaged ({cause}); copy or record it again") from error


@contextmanager
def _opened_storage(file: Path, path: Path) -> Iterator[McapStorage | Ros1Storage | SqliteStorage]:
    with _explaining_damage(path):
        storage: McapStorage | Ros1Storage | SqliteStorage
        if starts_with(file, ROS1_BAG):
            storage = Ros1Storage(file)
        else:
            storage = McapStorage(file) if starts_with(file, MCAP) else SqliteStorage(file)
        with closing(storage):
            yield storage
