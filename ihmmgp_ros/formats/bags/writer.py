"""Writes ROS 2 bags that Humble and later can play."""

from __future__ import annotations

import sqlite3
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from rosbags.interfaces import (
    Connection,
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2 import StoragePlugin, Writer

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.files import METADATA, PROJECTION_KEY, listed_files
from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.factory import RosbagsFactory
from ihmmgp_ros.formats.messages.transforms import STATIC_TF_TOPIC, TF_TOPIC, make_transforms
from ihmmgp_ros.formats.outputs.destinations import OutputError, output_folder
from ihmmgp_ros.traffic.tracks import Transform

STORAGES = {"sqlite3": ".db3", "mcap": ".mcap"}
"""The file suffix of each storage format."""


class BagWriter:
    """A context manager. The bag appears only if its block succeeds.

    Args:
        path: The bag's folder.
        storage: One of `STORAGES`.
        force: Whether a bag at `path` may be replaced.
        inputs: Files and folders that must stay as they are, even with `force`.

    Attributes:
        make: Builds the messages to write.
    """

    def __init__(
        self, path: Path, *, storage: str = "sqlite3", force: bool = False, inputs: Collection[Path] = ()
    ) -> None:
        self._types = known_types()
        self.make = RosbagsFactory(self._types)
        self._opening = _staged_writer(Path(path).resolve(), storage, force=force, inputs=inputs)
        self._connections: dict[tuple[str, str], Connection] = {}
        self._static: dict[str, Transform] = {}
        self._latest_ns = 0

    def __enter__(self) -> BagWriter:
        self._writer = self._opening.__enter__()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._opening.__exit__(*exception)

    def note_projection(self, projection: str) -> None:
        """Record the positions' map projection in the metadata, if there is one."""
        if projection:
            self._writer.set_custom_data(PROJECTION_KEY, projection)

    def serialise(self, message: Any) -> Serialised:
        """Return a message as it would be stored."""
        if isinstance(message, Serialised):
            return message
        data = self._types.serialize_cdr(message, message.__msgtype__, little_endian=True)
        return Serialised(message.__msgtype__, bytes(data))

    def write(self, topic: str, message: Any, stamp_ns: int, *, latched: bool = False) -> None:
        """Add a message, to be played at `stamp_ns`. A topic's first message decides if it is latched."""
        if stamp_ns < 0:
            raise InputError(f"a bag cannot hold the time {stamp_ns / 1e9:g} s; shift times to 0 or later")
        serialised = self.serialise(message)
        type_name = serialised.type_name
        if (topic, type_name) not in self._connections:
            self._connections[topic, type_name] = self._writer.add_connection(
                topic, type_name, typestore=self._types, offered_qos_profiles=[_qos(latched=latched)]
            )
        self._writer.write(self._connections[topic, type_name], int(stamp_ns), serialised.data)
        self._latest_ns = stamp_ns

    def write_transforms(self, transforms: Sequence[Transform], stamp_ns: int) -> None:
        """Add transforms to /tf and /tf_static. Each plays at its own stamp, in order and by `stamp_ns`."""
        for transform in transforms:
            if not transform.is_static:
                played_ns = min(max(transform.stamp_ns, self._latest_ns), stamp_ns)
                self.write(TF_TOPIC, make_transforms(self.make, [transform]), played_ns)
        if static := {transform.child: transform for transform in transforms if transform.is_static}:
            self._static |= static  # a late subscriber gets only the last message
            message = make_transforms(self.make, self._static.values())
            self.write(STATIC_TF_TOPIC, message, stamp_ns, latched=True)


def _qos(*, latched: bool) -> Qos:
    """Return the QoS profile of a reliable publisher."""
    unlimited = QosTime(0, 0)
    return Qos(
        history=QosHistory.KEEP_LAST,
        depth=1 if latched else 100,
        reliability=QosReliability.RELIABLE,
        durability=QosDurability.TRANSIENT_LOCAL if latched else QosDurability.VOLATILE,
        deadline=unlimited,
        lifespan=unlimited,
        liveliness=QosLiveliness.AUTOMATIC,
        liveliness_lease_duration=unlimited,
        avoid_ros_namespace_conventions=False,
    )


@contextmanager
def _staged_writer(path: Path, storage: str, *, force: bool, inputs: Collection[Path]) -> Iterator[Writer]:
    # rosbags hands the path to SQLite as a URI, without escaping it.
    if storage == "sqlite3" and (set("?#") & set(str(path)) or unquote(str(path)) != str(path)):
        raise OutputError(f"sqlite3 cannot write to {path}; choose a path without ?, # or %, or use mcap")
    if path.is_dir() and any(path.iterdir()) and not listed_files(path):
        raise OutputError(f"{path} holds other files and is not a bag; choose a new folder")

    names = [METADATA, path.name + STORAGES[storage], *listed_files(path)]
    with output_folder(path, names, force=force, inputs=inputs) as staged:
        bag = staged / "bag" / path.name  # rosbags makes the folder, and names the storage file after it
        try:
            # Humble cannot open version 9.
            with Writer(bag, version=8, storage_plugin=StoragePlugin[storage.upper()]) as writer:
                yield writer
        except sqlite3.OperationalError as error:
            raise OutputError(f"cannot write {path}: {error}") from error
        for file in list(bag.iterdir()):
            file.rename(staged / file.name)
        bag.rmdir()
        bag.parent.rmdir()
