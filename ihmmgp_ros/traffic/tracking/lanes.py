"""Where traffic drives, so that a queue is told from a row of parked cars."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, NamedArrays, Points, unit
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.count_grid import CountGrid

_CELL = 1.0  # m
_BLOCK = 64  # cells along its side
_MOST_MARKS = 128
_NEAR = np.array([0, 0.7, 0.7j, -0.7, -0.7j])  # m
_AROUND = np.concatenate([radius * np.exp(2j * np.pi * np.arange(8) / 8) for radius in (2.5, 3.5)])
_PROBES = np.concatenate([_NEAR, _AROUND])
_LEAST_SHARE = 0.03  # of the traffic alongside; less is a car that pulled over
_WELL_USED = 3  # passes


class Lanes:
    """Counts the vehicles that drive over each square metre.

    The grid is laid out from the first traffic, so that no verdict depends on the map's origin or axes.
    """

    def __init__(self, scale: float) -> None:
        self._scale = scale
        self._grid = CountGrid(_CELL * scale, _BLOCK, layers=1)
        self._origin, self._axis = 0j, 1 + 0j
        self._is_laid_out = False

    @property
    def are_known(self) -> bool:
        """Whether anybody has driven yet."""
        return bool(self._grid)

    def mark(self, positions: Points, velocities: Points, seconds: Floats) -> None:
        """Count the ground that (n,) vehicles have covered in the last seconds."""
        if len(positions) and not (self.are_known or self._is_laid_out):
            self._origin = complex(positions.mean())
            self._axis = complex(unit(velocities[np.abs(velocities).argmax(), None])[0]) or self._axis
        steps = velocities * seconds
        count = min(int(np.abs(steps).max(initial=0) / (_CELL * self._scale)) + 1, _MOST_MARKS)
        self._grid.add(
            self._on_grid(positions[:, None] - steps[:, None] * (np.arange(count) / count)).ravel()
        )

    def locate(self, positions: Points) -> tuple[Bools, Bools]:
        """Return which (n,) positions are in a lane, and which are beside a well-used one."""
        probes = self._on_grid(positions)[:, None] + self._scale * _PROBES
        passes = self._grid.counts(probes)[..., 0]
        near, around = passes[:, : len(_NEAR)].max(axis=1), passes[:, len(_NEAR) :].max(axis=1)
        is_in_lane = near > _LEAST_SHARE * around
        return is_in_lane, ~is_in_lane & (around >= _WELL_USED)

    def blank(self) -> Lanes:
        """Return an empty grid that keeps this one's layout, so that their counts can be added."""
        blank = Lanes(self._scale)
        blank._origin, blank._axis, blank._is_laid_out = self._origin, self._axis, True
        return blank

    def absorb(self, arrays: NamedArrays) -> None:
        """Add a blank one's counts."""
        self._grid.absorb(arrays)

    def to_arrays(self) -> NamedArrays:
        """Copy the counts out."""
        return {**self._grid.to_arrays(), "layout": np.array([self._origin, self._axis])}

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._grid.load_arrays(arrays)
        self._origin, self._axis = stored(arrays, "layout", (2,), np.complex128).tolist()

    def _on_grid(self, points: Points) -> Points:
        return (points - self._origin) * self._axis.conjugate()
