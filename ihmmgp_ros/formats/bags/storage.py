"""One storage file of a bag, sqlite3 or mcap."""

import sqlite3
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from rosbags.interfaces import (
    ConnectionExtRosbag2,
    Qos,
    QosDurability,
    QosHistory,
    QosLiveliness,
    QosReliability,
    QosTime,
)
from rosbags.rosbag2.metadata import parse_qos
from rosbags.rosbag2.storage_mcap import McapReader, Schema

_DEFINITION_ENCODINGS = ("ros2msg", "ros2idl")
"""A recorder that cannot find a definition writes "unknown", for which rosbags refuses the whole file."""


@dataclass(frozen=True)
class BagTopic:
    """A recorded topic.

    Attributes:
        type_name: Such as "sensor_msgs/msg/PointCloud2".
        qos: The profile that each of its publishers offered. Empty in old bags.
        definition: The text of its type and that type's parts. Empty if the bag has none.
    """

    name: str
    type_name: str
    message_count: int
    qos: tuple[Qos, ...]
    definition: str

    @property
    def latched(self) -> bool:
        """Whether every publisher was transient local."""
        return {qos.durability for qos in self.qos} == {QosDurability.TRANSIENT_LOCAL}


def offered_qos(*, latched: bool) -> Qos:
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


class SqliteStorage:
    """A .db3 file of any schema version, opened so that nothing is written beside it."""

    def __init__(self, file: Path) -> None:
        self._database = sqlite3.connect(f"{file.resolve().as_uri()}?immutable=1", uri=True)
        self._database.row_factory = sqlite3.Row

    def topics(self) -> dict[int, BagTopic]:
        """Return the topics that hold CDR, by their number in this file."""
        query = self._database.execute
        counts = dict(query("SELECT topic_id, count(*) FROM messages GROUP BY topic_id").fetchall())
        has_definitions = query("PRAGMA table_info(message_definitions)").fetchall()
        definitions = {
            row["topic_type"]: row["encoded_message_definition"]
            for row in (query("SELECT * FROM message_definitions") if has_definitions else ())
            if row["encoding"] in _DEFINITION_ENCODINGS
        }
        return {
            row["id"]: BagTopic(
                name=row["name"],
                type_name=row["type"],
                message_count=counts.get(row["id"], 0),
                qos=tuple(parse_qos(row.get("offered_qos_profiles", ""))),
                definition=definitions.get(row["type"], ""),
            )
            for row in map(dict, query("SELECT * FROM topics WHERE serialization_format = 'cdr'"))
        }

    def messages(self, numbers: Collection[int]) -> Iterator[tuple[int, int, bytes]]:
        """Yield the topic's number, the time and the data of these topics' messages."""
        places = ", ".join("?" * len(numbers))
        return self._database.execute(
            "SELECT topic_id, timestamp, data FROM messages "
            f"WHERE topic_id IN ({places}) ORDER BY timestamp, id",
            tuple(numbers),
        )

    def close(self) -> None:
        """Release the file."""
        self._database.close()


class McapStorage:
    """An .mcap file, with or without an index. Its methods are those of `SqliteStorage`."""

    def __init__(self, file: Path) -> None:
        self._reader = McapReader(file)
        self._reader.schemas = _TolerantSchemas()
        self._reader.open()

    def topics(self) -> dict[int, BagTopic]:
        """Return the topics that hold CDR, by their number in this file."""
        return {
            item.id: BagTopic(
                item.topic,
                item.msgtype,
                item.msgcount,
                tuple(item.ext.offered_qos_profiles),
                item.msgdef.data,
            )
            for item in self._reader.connections
            if isinstance(item.ext, ConnectionExtRosbag2) and item.ext.serialization_format == "cdr"
        }

    def messages(self, numbers: Collection[int]) -> Iterator[tuple[int, int, bytes]]:
        """Yield the topic's number, the time and the data of these topics' messages."""
        reader = self._reader
        # Without a full index, `messages` skips chunks, or refuses messages that are slightly out of order.
        read = (
            reader.messages if any(chunk.channel_count for chunk in reader.chunks) else reader.messages_scan
        )
        for connection, stamp_ns, data in read([item for item in reader.connections if item.id in numbers]):
            yield connection.id, stamp_ns, data

    def close(self) -> None:
        """Release the file."""
        self._reader.close()


class _TolerantSchemas(dict[int, Schema]):
    """Treats a definition in an unknown encoding as missing."""

    def __setitem__(self, number: int, schema: Schema) -> None:
        is_known = schema.encoding in _DEFINITION_ENCODINGS
        super().__setitem__(number, schema if is_known else schema._replace(encoding="", data=""))
