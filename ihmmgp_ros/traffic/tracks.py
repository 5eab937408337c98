"""Track samples: what a tracker says about each road user at one instant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings
from ihmmgp_ros.errors import InputError

NANOSECONDS = 1_000_000_000
"""In a second."""

DEFAULT_FRAME_ID = "map"
"""Of input that names none."""

_BATCH_DTYPES = {"ids": str, "positions": float, "velocities": float, "is_vehicle": bool}


def to_nanoseconds(seconds: float) -> int:
    """Round a time to the unit of stamps."""
    return round(seconds * NANOSECONDS)


@dataclass(frozen=True)
class TrackBatch:
    """The road users in one message, or in the rows of a table that share a time.

    Attributes:
        stamp_ns: When they were seen, on the input's clock.
        ids: (n,) their track ids.
        positions: (n, 2) in metres, in map coordinates.
        velocities: (n, 2) in m/s along the map's axes, or None if the input has none.
        is_vehicle: (n,) which are motor vehicles, or None if the input gives no class.
        frame_id: The ROS coordinate frame. Empty if the input names none.
        origin: The map position of that frame's (0, 0). `positions` already include it.
        topic: Where the batch came from. It matters only when several topics are merged.
    """

    stamp_ns: int
    ids: Strings
    positions: Floats
    velocities: Floats | None = None
    is_vehicle: Bools | None = None
    frame_id: str = ""
    origin: tuple[float, float] = (0.0, 0.0)
    topic: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "stamp_ns", int(self.stamp_ns))
        for name, dtype in _BATCH_DTYPES.items():
            if (given := getattr(self, name)) is not None:
                object.__setattr__(self, name, np.asarray(given, dtype))
        count = len(self.ids)
        for name, shape in (("positions", (count, 2)), ("velocities", (count, 2)), ("is_vehicle", (count,))):
            array = getattr(self, name)
            if array is not None and array.shape != shape:
                raise InputError(f"{count} ids need {name} of shape {shape}, not {array.shape}")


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
