"""Parses Autoware's TrackedObjects from CDR, and keeps the parts that PredictedObjects repeats."""

import struct
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.formats.messages.cdr import Reader, Serialised
from ihmmgp_ros.formats.messages.object_lists import check_count, is_autoware_vehicle, object_batch, rotated
from ihmmgp_ros.traffic.tracks import TrackBatch

POSE, POSE_COVARIANCE = slice(0, 7), slice(7, 43)
_LINEAR_TWIST = slice(43, 46)
_STATE_SIZE = 7 + 6 + 6 + 3 * 36
_POSE_SIZE = 8 * POSE_COVARIANCE.stop  # bytes
_CLASS = struct.Struct("<B3xf")


class Description(NamedTuple):
    """The parts of an object that a PredictedObject repeats, as bytes. Each starts on a multiple of four.

    Attributes:
        head: The UUID, the probability of existence, and the count of classes.
        classes: The label and probability of each class.
        outline: The shape's type, and its footprint.
        dimensions: The shape's size.
    """

    head: bytes
    classes: bytes
    outline: bytes
    dimensions: bytes


@dataclass(frozen=True)
class TrackedObjects:
    """A message of n objects, from autoware_perception_msgs or the older autoware_auto_perception_msgs.

    Attributes:
        descriptions: (n,) the parts that are copied to the output unchanged.
        states: (n, 127) the pose, the twist and the acceleration, each followed by its covariance.
    """

    type_name: str
    stamp_ns: int
    frame_id: str
    descriptions: list[Description]
    states: Floats

    def batch(self, topic: str) -> TrackBatch:
        """Return the tracks."""
        ids = [each.head[:16].hex() for each in self.descriptions]
        is_vehicle = [_is_vehicle(each.classes) for each in self.descriptions]
        poses = self.states[:, POSE]
        velocities = rotated(self.states[:, _LINEAR_TWIST], poses[:, 3:])
        return object_batch(self.stamp_ns, self.frame_id, topic, ids, is_vehicle, poses[:, :3], velocities)


@lru_cache(maxsize=256)
def _is_vehicle(classes: bytes) -> bool:
    return is_autoware_vehicle(list(_CLASS.iter_unpack(classes)))


def is_tracked_objects(type_name: str) -> bool:
    """Whether this is Autoware's TrackedObjects, from the current package or the older one."""
    return type_name.endswith("/TrackedObjects")


def read_tracked_objects(message: Serialised) -> TrackedObjects:
    """Read a little-endian message. One that ends early raises `ValueError`."""
    # The older generation has its first flag after the pose, padded to eight bytes.
    is_older = message.type_name.startswith("autoware_auto_")
    reader = Reader(message.data)
    stamp_ns, frame_id = reader.header()
    take, descriptions, states = reader.take, [], []
    for _ in range(check_count(reader.count())):
        head = take(24)
        classes = take(_CLASS.size * int.from_bytes(head[-4:], "little"))
        state = take(8 * (_STATE_SIZE + is_older), 8)
        states.append(state[:_POSE_SIZE] + state[_POSE_SIZE + 8 :] if is_older else state)
        flags = take(8)  # two or one, then the shape's type, padding, and the count of the footprint's points
        outline = (
            flags[2 - is_older : 3 - is_older]
            + bytes(3)
            + flags[4:]
            + take(12 * int.from_bytes(flags[4:], "little"))
        )
        descriptions.append(Description(head, classes, outline, take(24, 8)))
    values = np.frombuffer(b"".join(states), "<f8").reshape(-1, _STATE_SIZE)
    return TrackedObjects(message.type_name, stamp_ns, frame_id, descriptions, values)
