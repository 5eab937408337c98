"""The part of a frame that sites learn from, and the last minutes of it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, NamedArrays, Points, as_points
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.frames import Frame

RECALL = 180.0
"""s. How much of the past a new site learns from: about two signal cycles."""

_MOST_FRAMES = 1000


@dataclass(frozen=True)
class Sighting:
    """The n vehicles that the model sees in one frame.

    Attributes:
        starts_episode: As the frame's.
        vehicles: (n, 5) x, y, z, vx and vy.
        ego: The position of the vehicle that saw them, if that is known.
    """

    starts_episode: bool
    vehicles: Floats
    ego: complex | None = None

    @staticmethod
    def of(frame: Frame, observed: Bools, starts_episode: bool) -> Sighting:
        """Take some of a frame's (n,) tracks."""
        vehicles = np.column_stack([frame.positions, frame.heights, frame.velocities])
        return Sighting(starts_episode, vehicles[observed], frame.ego.position if frame.ego else None)

    def __len__(self) -> int:
        return len(self.vehicles)

    def __getitem__(self, rows: Bools) -> Sighting:
        return Sighting(self.starts_episode, self.vehicles[rows], self.ego)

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
        return self.vehicles[:, 3:]


class RecentSightings:
    """The sightings of the last RECALL seconds, oldest first."""

    def __init__(self, frame_duration: float) -> None:
        self._sightings: deque[Sighting] = deque(maxlen=min(round(RECALL / frame_duration), _MOST_FRAMES))

    def __iter__(self) -> Iterator[Sighting]:
        return iter(self._sightings)

    def append(self, sighting: Sighting) -> None:
        """Add the newest."""
        self._sightings.append(sighting)

    def to_arrays(self) -> NamedArrays:
        """Copy them out."""
        return {
            "counts": np.array([len(each) for each in self], np.int64),
            "starts_episode": np.array([each.starts_episode for each in self], bool),
            "has_ego": np.array([each.ego is not None for each in self], bool),
            "ego": np.array([each.ego or 0j for each in self], complex),
            "vehicles": np.concatenate([np.empty((0, 5)), *(each.vehicles for each in self)]),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        counts = stored(arrays, "counts", (None,), np.int64, least=0)
        starts, has_ego = (
            stored(arrays, name, counts.shape, np.bool_) for name in ("starts_episode", "has_ego")
        )
        egos = stored(arrays, "ego", counts.shape, np.complex128).tolist()
        vehicles = np.split(stored(arrays, "vehicles", (counts.sum(), 5)), np.cumsum(counts))
        for row, ego in enumerate(egos):
            self.append(Sighting(bool(starts[row]), vehicles[row], ego if has_ego[row] else None))
