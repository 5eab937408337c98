"""The part of a frame that sites learn from, and the last minutes of it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, NamedArrays, Points, as_points
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.sites.cues import led_velocities
from ihmmgp_ros.traffic.tracks import NANOSECONDS

RECALL = 180.0
"""s. How much of the past a new site learns from: about two signal cycles."""

_MOST_FRAMES = 1000


@dataclass(frozen=True)
class Observation:
    """The n vehicles that the model sees in one frame.

    Attributes:
        starts_episode: As the frame's.
        vehicles: (n, 7) x, y and z, the velocity, and the cue.
        ego: The position of the vehicle that saw them, if that is known.
        time: The frame's end in seconds, if a cycle is to be sought.
    """

    starts_episode: bool
    vehicles: Floats
    ego: complex | None = None
    time: float | None = None

    @staticmethod
    def of(frame: Frame, scale: float, *, as_given: bool) -> Observation:
        """Take a frame's observed tracks. As given, they are judged by their velocities, with no clock."""
        cues = frame.velocities if as_given else led_velocities(frame, scale)
        vehicles = np.column_stack([frame.positions, frame.heights, frame.velocities, cues])
        ego = frame.ego.position if frame.ego else None
        time = None if as_given else frame.end_ns / NANOSECONDS
        return Observation(frame.starts_episode, vehicles[frame.observed], ego, time)

    def __len__(self) -> int:
        return len(self.vehicles)

    def __getitem__(self, rows: Bools) -> Observation:
        return Observation(self.starts_episode, self.vehicles[rows], self.ego, self.time)

    @property
    def positions(self) -> Floats:
        """(n, 2)."""
        return self.vehicles[:, :2]

    @property
    def points(self) -> Points:
        """(n,) the positions."""
        return as_points(self.vehicles)

    @property
    def velocities(self) -> Floats:
        """(n, 2)."""
        return self.vehicles[:, 3:5]

    @property
    def cues(self) -> Floats | None:
        """(n, 2) what the vehicles are judged by, if that is not their velocities."""
        return None if np.array_equal(self.judged_by, self.velocities) else self.judged_by

    @property
    def judged_by(self) -> Floats:
        """(n, 2) the cues, or failing those, the velocities."""
        return self.vehicles[:, 5:]


class RecentSightings:
    """The sightings of the last RECALL seconds, oldest first."""

    def __init__(self, frame_duration: float) -> None:
        self._sightings: deque[Observation] = deque(maxlen=min(round(RECALL / frame_duration), _MOST_FRAMES))

    def __iter__(self) -> Iterator[Observation]:
        return iter(self._sightings)

    def append(self, sighting: Observation) -> None:
        """Add the newest."""
        self._sightings.append(sighting)

    def to_arrays(self) -> NamedArrays:
        """Copy them out."""
        return {
            "counts": np.array([len(each) for each in self], np.int64),
            "starts_episode": np.array([each.starts_episode for each in self], bool),
            "has_ego": np.array([each.ego is not None for each in self], bool),
            "ego": np.array([each.ego or 0j for each in self], complex),
            "has_time": np.array([each.time is not None for each in self], bool),
            "time": np.array([each.time or 0.0 for each in self], float),
            "vehicles": np.concatenate([np.empty((0, 7)), *(each.vehicles for each in self)]),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        counts = stored(arrays, "counts", (None,), np.int64, least=0)
        starts = stored(arrays, "starts_episode", counts.shape, np.bool_).tolist()
        egos = _optional(arrays, "ego", len(counts), np.complex128)
        times = _optional(arrays, "time", len(counts), np.float64)
        vehicles = np.split(stored(arrays, "vehicles", (counts.sum(), 7)), np.cumsum(counts))
        self._sightings.extend(map(Observation, starts, vehicles, egos, times))


def _optional(arrays: NamedArrays, name: str, count: int, dtype: type) -> list[Any]:
    values, are_there = (
        stored(arrays, name, (count,), dtype),
        stored(arrays, f"has_{name}", (count,), np.bool_),
    )
    return [value if is_there else None for value, is_there in zip(values.tolist(), are_there, strict=True)]
