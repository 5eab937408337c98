"""A ROS 1 bag, presented as a ROS 2 bag's storage file."""

from collections.abc import Collection, Iterator
from functools import lru_cache
from pathlib import Path

from rosbags.interfaces import Connection, ConnectionExtRosbag1
from rosbags.rosbag1 import Reader
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ihmmgp_ros.formats.bags.storage import BagTopic, offered_qos
from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.messages.transforms import TF_TYPE

_HEADER = "std_msgs/msg/Header"
_RENAMED = {"tf/msg/tfMessage": TF_TYPE}


class Ros1Storage:
    """Its methods are those of `SqliteStorage`, and its messages come as CDR."""

    def __init__(self, file: Path) -> None:
        self._reader = Reader(file)
        self._reader.open()

    def topics(self) -> dict[int, BagTopic]:
        """Return a topic for each publisher, by its number in this file."""
        return {item.id: _topic(item) for item in self._reader.connections}

    def messages(self, numbers: Collection[int]) -> Iterator[tuple[int, int, bytes]]:
        """Yield the topic's number, the time and the data of these topics' messages."""
        if not (connections := [item for item in self._reader.connections if item.id in numbers]):
            return  # rosbags reads an empty list as all topics
        for item, stamp_ns, data in self._reader.messages(connections):
            type_name = _RENAMED.get(item.msgtype, item.msgtype)
            try:
                converted = bytes(_types(type_name, item.msgdef.data).ros1_to_cdr(data, type_name))
            except (SerdeError, TypesysError, KeyError):
                converted = b""  # the decoder then counts it as malformed
            yield item.id, stamp_ns, converted

    def close(self) -> None:
        """Release the file."""
        self._reader.close()


def _topic(item: Connection) -> BagTopic:
    type_name = _RENAMED.get(item.msgtype, item.msgtype)
    try:
        definition = _types(type_name, item.msgdef.data).generate_msgdef(type_name, ros_version=2)[0]
    except (TypesysError, KeyError):
        definition = ""
    is_latched = isinstance(item.ext, ConnectionExtRosbag1) and bool(item.ext.latching)
    return BagTopic(item.topic, type_name, item.msgcount, (offered_qos(latched=is_latched),), definition)


@lru_cache(maxsize=256)
def _types(type_name: str, definition: str) -> Typestore:
    """Return the type as the bag defines it, but with ROS 2's header, which has no `seq`."""
    store = get_typestore(Stores.EMPTY)
    store.register(get_types_from_msg(definition, type_name) | {_HEADER: known_types().fielddefs[_HEADER]})
    return store
