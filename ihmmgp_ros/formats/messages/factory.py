"""Makes messages by type name, so that one function can fill a message for rclpy and for rosbags."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ihmmgp_ros.traffic.tracks import NANOSECONDS

if TYPE_CHECKING:
    from rosbags.typesys.store import Typestore


MessageFactory = Callable[..., Any]
"""Makes a message from a type name, such as "std_msgs/msg/Header", and its fields as keywords.

Arrays of numbers are given as numpy arrays, and single numbers as Python's own.
A field that is left out is zero or empty; a quaternion is the identity.
"""


class RosbagsFactory:
    """Makes the messages of a rosbags type store."""

    def __init__(self, typestore: Typestore) -> None:
        self._typestore = typestore
        self._layouts: dict[str, tuple[dict[str, Any], dict[str, str]]] = {}

    def __call__(self, type_name: str, /, **fields: Any) -> Any:
        """Return the message."""
        if type_name not in self._layouts:
            self._layouts[type_name] = self._layout(type_name)
        defaults, dtypes = self._layouts[type_name]
        for name in dtypes.keys() & fields.keys():
            fields[name] = np.ascontiguousarray(fields[name], dtypes[name])
        return self._typestore.types[type_name](**defaults | fields)

    def _layout(self, type_name: str) -> tuple[dict[str, Any], dict[str, str]]:
        """Return each field's default, and the dtype of each array of numbers."""
        defaults = {name: self._default(*kind) for name, kind in self._typestore.fielddefs[type_name][1]}
        if type_name == "geometry_msgs/msg/Quaternion":
            defaults["w"] = 1.0
        dtypes = {name: value.dtype.name for name, value in defaults.items() if isinstance(value, np.ndarray)}
        return defaults, dtypes

    def _default(self, node: Any, details: Any) -> Any:
        if node.name == "NAME":
            return self(details)
        if node.name == "BASE":
            return "" if details[0] == "string" else _dtype(details[0]).type(0).item()
        (item_node, item_details), length = details
        count = length if node.name == "ARRAY" else 0
        if item_node.name == "BASE" and item_details[0] != "string":
            return np.zeros(count, _dtype(item_details[0]))
        return [self._default(item_node, item_details) for _ in range(count)]


def _dtype(base_type: str) -> np.dtype[Any]:
    return np.dtype("uint8" if base_type in ("byte", "char", "octet") else base_type)


def make_stamp(make: MessageFactory, stamp_ns: int) -> Any:
    """Return a builtin_interfaces/Time."""
    seconds, nanoseconds = divmod(int(stamp_ns), NANOSECONDS)
    return make("builtin_interfaces/msg/Time", sec=seconds, nanosec=nanoseconds)


def make_header(make: MessageFactory, stamp_ns: int, frame_id: str) -> Any:
    """Return a std_msgs/Header."""
    return make("std_msgs/msg/Header", stamp=make_stamp(make, stamp_ns), frame_id=frame_id)


def read_header(message: Any) -> tuple[int, str]:
    """Return the stamp and the frame_id in a message's header."""
    return stamp_to_ns(message.header.stamp), message.header.frame_id


def stamp_to_ns(stamp: Any) -> int:
    """Return the time in a builtin_interfaces/Time."""
    return int(stamp.sec) * NANOSECONDS + int(stamp.nanosec)
