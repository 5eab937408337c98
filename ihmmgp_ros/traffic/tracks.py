"""Track samples: what a tracker says about each road user at one instant."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings
from ihmmgp_ros.errors import InputError

NANOSECONDS = 1_000_000_000
"""In a second."""

DEFAULT_FRAME_ID = "map"
"""Of input that names none."""
DEFAULT_EGO_FRAME = "base_link"

_PER_TRACK: dict[str, tuple[type, tuple[int, ...]]] = {
    "ids": (str, ()),
    "positions": (float, (2,)),
    "velocities": (float, (2,)),
    "is_vehicle": (bool, ()),
    "z": (float, ()),
    "vz": (float, ()),
    "classes": (int, ()),
    "yaw": (float, ()),
    "length": (float, ()),
    "width": (float, ()),
    "height": (float, ()),
    "is_solid": (bool, ()),
    "position_std": (float, ()),
}


class RoadUserClass(IntEnum):
    """How a road user moves. One of class OTHER counts as a pedestrian until it is faster than one."""

    VEHICLE = 0
    CYCLIST = 1
    PEDESTRIAN = 2
    OTHER = 3


_CLASSES = frozenset(RoadUserClass)


def to_nanoseconds(seconds: float) -> int:
    """Round a time to the unit of stamps."""
    return round(seconds * NANOSECONDS)


def track_keys(track_ids: Strings) -> Ints:
    """Hash ids to (n,) integers, which sort faster than text and are the same in every run."""
    return np.frombuffer(b"".join(map(_digest, track_ids.tolist())), "<i8")


@lru_cache(maxsize=8192)
def _digest(track_id: str) -> bytes:
    return hashlib.blake2b(track_id.encode(errors="surrogatepass"), digest_size=8).digest()


@dataclass(frozen=True)
class Transform:
    """Where one coordinate frame lay in its parent, according to tf.

    Attributes:
        stamp_ns: On the input's clock.
        parent: Such as "map".
        child: Such as "base_link".
        translation: The child's origin in the parent, in metres.
        rotation: A unit quaternion: x, y, z and w.
        is_static: Whether it holds at all times, as on /tf_static.
    """

    stamp_ns: int
    parent: str
    child: str
    translation: tuple[float, float, float] = (0.0, 0.0, 0.0)
    rotation: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 1.0)
    is_static: bool = False

    def __post_init__(self) -> None:
        # Tuples, since the caller may reuse its arrays.
        object.__setattr__(self, "translation", tuple(self.translation))
        object.__setattr__(self, "rotation", tuple(self.rotation))

    @staticmethod
    def level(stamp_ns: int, parent: str, child: str, x: float, y: float, yaw: float) -> Transform:
        """Return the transform of a frame on level ground, turned `yaw` radians anticlockwise."""
        return Transform(
            stamp_ns, parent, child, (x, y, 0.0), (0.0, 0.0, math.sin(yaw / 2), math.cos(yaw / 2))
        )


@dataclass(frozen=True)
class TrackBatch:
    """The road users in one message, or in the rows of a table that share a time. It copies its arrays.

    Attributes:
        stamp_ns: When they were seen, on the input's clock.
        ids: (n,) their track ids.
        positions: (n, 2) in metres, in `frame_id`.
        velocities: (n, 2) in m/s along its axes, or None if the input has none.
        is_vehicle: (n,) which are motor vehicles, or None if the input gives no class.
        frame_id: The ROS coordinate frame. Empty if the input names none.
        origin: The map position of that frame's (0, 0). `positions` already include it.
        topic: Where the batch came from. It matters only when several topics are merged.
        z: (n,) the third coordinate of the positions, or None for 0.
        vz: (n,) the third coordinate of the velocities, which matters only in a tilted frame.
        transforms: The transforms received since the batch before.
        classes: (n,) the `RoadUserClass` of each. It sets `is_vehicle`, if that is None.
        yaw: (n,) where each one faces, in radians from the x axis. NaN where that is unknown.
        length: (n,) of each one's box, in metres. NaN or 0 where it is unknown.
        width: (n,) likewise.
        height: (n,) likewise.
        is_solid: (n,) which of them traffic must keep clear of, or None for all. One that probably does not
            exist is not, and nor is one that can be driven over or under.
        position_std: (n,) the standard deviation of each position, in metres, if the tracker states one.
    """

    stamp_ns: int
    ids: Strings
    positions: Floats
    velocities: Floats | None = None
    is_vehicle: Bools | None = None
    frame_id: str = ""
    origin: tuple[float, float] = (0.0, 0.0)
    topic: str = ""
    z: Floats | None = None
    vz: Floats | None = None
    transforms: Sequence[Transform] = ()
    classes: Ints | None = None
    yaw: Floats | None = None
    length: Floats | None = None
    width: Floats | None = None
    height: Floats | None = None
    is_solid: Bools | None = None
    position_std: Floats | None = None

    def __post_init__(self) -> None:
        # Everything is copied, since a tracker may reuse its buffers while the batch waits for its frame.
        object.__setattr__(self, "stamp_ns", int(self.stamp_ns))
        object.__setattr__(self, "origin", tuple(self.origin))
        object.__setattr__(self, "transforms", list(self.transforms) or ())
        count = len(self.ids)
        for name, (dtype, widths) in _PER_TRACK.items():
            if (given := getattr(self, name)) is not None:
                array: NDArray[Any] = np.array(given, dtype)
                if array.shape != (shape := (count, *widths)) and (count or array.size):
                    raise InputError(f"{count} ids need {name} of shape {shape}, not {array.shape}")
                object.__setattr__(self, name, array if count else array.reshape(shape))
        if self.classes is not None:
            if not set(self.classes.tolist()) <= _CLASSES:
                raise InputError(f"classes must be those of RoadUserClass, not {set(self.classes.tolist())}")
            if self.is_vehicle is None:
                object.__setattr__(self, "is_vehicle", self.classes == RoadUserClass.VEHICLE.value)


@dataclass(frozen=True)
class TrackSamples:
    """Samples from many instants, one per row.

    Attributes:
        stamps_ns: (m,) on the input's clock.
        ids: (m,) track ids.
        positions: (m, 2) in metres, in map coordinates.
        velocities: (m, 2) in m/s.
        is_vehicle: (m,) False for pedestrians, bicycles and the like.
    """

    stamps_ns: Ints
    ids: Strings
    positions: Floats
    velocities: Floats
    is_vehicle: Bools

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def __getitem__(self, rows: Ints | Bools | slice) -> TrackSamples:
        return TrackSamples(
            self.stamps_ns[rows],
            self.ids[rows],
            self.positions[rows],
            self.velocities[rows],
            self.is_vehicle[rows],
        )

    @cached_property
    def tracks(self) -> tuple[Ints, Ints]:
        """Of samples that are in order of track: (m,) the track of each, and (n,) the last of each track."""
        is_last = np.ones(len(self), bool)
        is_last[:-1] = self.ids[1:] != self.ids[:-1]
        return is_last.cumsum() - is_last, np.flatnonzero(is_last)

    @cached_property
    def latest(self) -> TrackSamples:
        """The last of each track, likewise."""
        return self[self.tracks[1]]

    @staticmethod
    def empty() -> TrackSamples:
        """Return no samples."""
        pairs = np.empty((0, 2))
        return TrackSamples(np.empty(0, np.int64), np.empty(0, str), pairs, pairs, np.empty(0, bool))

    @staticmethod
    def concatenate(parts: Sequence[TrackSamples]) -> TrackSamples:
        """Join one or more sets of samples, in the order given."""
        return TrackSamples(
            np.concatenate([part.stamps_ns for part in parts]),
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.velocities for part in parts]),
            np.concatenate([part.is_vehicle for part in parts]),
        )
