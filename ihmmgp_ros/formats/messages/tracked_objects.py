"""Parses Autoware's TrackedObjects from CDR, and keeps the parts that PredictedObjects repeats."""

import struct
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats
from ihmmgp_ros.formats.messages.cdr import Reader, Serialised
from ihmmgp_ros.formats.messages.object_lists import (
    ORIENTATION_AVAILABLE,
    autoware_class,
    autoware_sizes,
    check_count,
    object_batch,
    rotated,
    yaws_of,
)
from ihmmgp_ros.traffic.tracks import TrackBatch

POSE, POSE_COVARIANCE = slice(0, 7), slice(7, 43)
STATE_SIZE = 7 + 6 + 6 + 3 * 36
_LINEAR_TWIST = slice(43, 46)
_LEAST_SPEED = 0.1  # m/s; below it, the sign of a speed is noise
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

    @property
    def labels(self) -> list[tuple[int, float]]:
        """The (label, probability) of each class, in the message's order."""
        return list(_CLASS.iter_unpack(self.classes))


@dataclass(frozen=True)
class TrackedObjects:
    """A message of n objects, from autoware_perception_msgs or the older autoware_auto_perception_msgs.

    Attributes:
        descriptions: (n,) the parts that are copied to the output unchanged.
        states: (n, 127) the pose, the twist and the acceleration, each followed by its covariance.
        is_oriented: (n,) whose orientation is known, sign included.
        is_backwards: (n,) whose is not, and points against their motion.
    """

    type_name: str
    stamp_ns: int
    frame_id: str
    descriptions: list[Description]
    states: Floats
    is_oriented: Bools
    is_backwards: Bools

    def batch(self, topic: str) -> TrackBatch:
        """Return the tracks."""
        descriptions, poses = self.descriptions, self.states[:, POSE]
        return object_batch(
            self.stamp_ns,
            self.frame_id,
            topic,
            ids=[each.head[:16].hex() for each in descriptions],
            classes=[_class_of(each.classes) for each in descriptions],
            positions=poses[:, :3],
            velocities=rotated(self.states[:, _LINEAR_TWIST], poses[:, 3:]),
            yaw=yaws_of(poses[:, 3:], self.is_oriented),
            sizes=autoware_sizes(
                [each.outline[0] for each in descriptions],
                np.frombuffer(b"".join([each.dimensions for each in descriptions]), "<f8").reshape(-1, 3),
                lambda row: np.frombuffer(descriptions[row].outline[8:], "<f4").reshape(-1, 3),
            ),
        )


@lru_cache(maxsize=256)
def _class_of(classes: bytes) -> int:
    return autoware_class(list(_CLASS.iter_unpack(classes)))


def read_tracked_objects(message: Serialised) -> TrackedObjects:
    """Read a little-endian message. One that ends early raises `ValueError`."""
    # The older generation has its first flag after the pose, padded to eight bytes.
    is_older = message.type_name.startswith("autoware_auto_")
    reader = Reader(message.data)
    stamp_ns, frame_id = reader.header()
    take, descriptions, states, availabilities = reader.take, [], [], []
    for _ in range(check_count(reader.count())):
        head = take(24)
        classes = take(_CLASS.size * int.from_bytes(head[-4:], "little"))
        state = take(8 * (STATE_SIZE + is_older), 8)
        states.append(state[:_POSE_SIZE] + state[_POSE_SIZE + 8 :] if is_older else state)
        flags = take(8)  # two or one, then the shape's type, padding, and the count of the footprint's points
        availabilities.append(state[_POSE_SIZE] if is_older else flags[0])
        outline = (
            flags[2 - is_older : 3 - is_older]
            + bytes(3)
            + flags[4:]
            + take(12 * int.from_bytes(flags[4:], "little"))
        )
        descriptions.append(Description(head, classes, outline, take(24, 8)))
    values = np.frombuffer(b"".join(states), "<f8").reshape(-1, STATE_SIZE)
    is_oriented = np.array(availabilities) == ORIENTATION_AVAILABLE
    ahead, aside, _ = values[:, _LINEAR_TWIST].T
    is_backwards = ~is_oriented & (ahead < 0) & (np.maximum(-ahead, np.abs(aside)) >= _LEAST_SPEED)
    return TrackedObjects(
        message.type_name, stamp_ns, frame_id, descriptions, values, is_oriented, is_backwards
    )
