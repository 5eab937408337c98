"""Where traffic drives, so that a queue is told from a row of parked cars, and is known to face its way."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Points, unit
from ihmmgp_ros.state import Array, Part, Stateful
from ihmmgp_ros.traffic.grids import CountGrid, Counts

_BLOCK = 64  # cells along its side; a cell is 1 m at full scale
_MOST_DIRECTION_BLOCKS = 1024  # fewer than of passes, since each is four times as large
_MOST_MARKS = 128
_BEARINGS = np.exp(2j * np.pi * np.arange(16) / 16)
_LEAST_AGREEMENT = 0.8  # the length of the mean direction, in a lane of one way
_NEAR = np.array([0, 0.7, 0.7j, -0.7, -0.7j])  # cells
_AROUND = np.concatenate([radius * np.exp(2j * np.pi * np.arange(8) / 8) for radius in (2.5, 3.5)])
_PROBES = np.concatenate([_NEAR, _AROUND])
_LEAST_SHARE = 0.03  # of the traffic alongside; less is a car that pulled over
_WELL_USED, _WELL_KNOWN = 3, 12  # passes
_SCALE_TOLERANCE = 1.5  # a grid whose cells are off by a greater factor is started again


class LaneGrid(Stateful):
    """Counts the vehicles that drive over each square metre, and in cells of 2 m, by their direction.

    The grid is laid out from the first traffic, so that no result depends on the map's origin or axes.
    """

    STATE = {
        "origin": Array("_origin", complex),
        "axis": Array("_axis", complex),
        "scale": Array("_scale", least=1e-09),
        "": Part("_grid"),
        "directions": Part("_directions"),
    }

    def __init__(self) -> None:
        self._grid, self._directions = _empty_grids()
        self._origin, self._axis, self._scale = 0j, 1 + 0j, 1.0
        self._is_aligned = False

    def __bool__(self) -> bool:
        """Whether anybody has driven yet."""
        return bool(self._grid)

    def set_scale(self, scale: float) -> None:
        """Suit the cells to the scene's scale."""
        if max(scale / self._scale, self._scale / scale) > _SCALE_TOLERANCE:
            # A power of two, so that the grids of several recordings agree.
            (self._grid, self._directions), self._scale = _empty_grids(), 2.0 ** round(np.log2(scale))

    def mark(self, positions: Points, velocities: Points, seconds: Floats, stamp_ns: int) -> None:
        """Count the ground that (n,) vehicles have covered in the seconds before a stamp."""
        if not len(positions):
            return
        if not (self or self._is_aligned):
            self._origin = complex(positions.mean())
            self._axis = complex(unit(velocities[np.abs(velocities).argmax(), None])[0]) or self._axis
        steps = velocities * seconds
        count = min(int(np.abs(steps).max() / self._scale) + 1, _MOST_MARKS)
        marks = positions[:, None] - steps[:, None] * (np.arange(count) / count)
        bearings = (velocities[:, None] * (self._axis * _BEARINGS).conj()).real.argmax(axis=1)
        self._grid.add(on_grid := self._on_grid(marks).ravel(), 0, stamp_ns)
        self._directions.add(on_grid, bearings.repeat(count), stamp_ns)

    def locate(self, positions: Points) -> tuple[Bools, Bools]:
        """Return which (n,) positions are in a lane, and which are beside a well-used one."""
        passes = self._passes_around(positions)
        near, around = passes[:, : len(_NEAR)].max(axis=1), passes[:, len(_NEAR) :].max(axis=1)
        is_in_lane = near > _LEAST_SHARE * around
        return is_in_lane, ~is_in_lane & (around >= _WELL_USED)

    def relative_use(self, positions: Points) -> Floats:
        """Return the traffic at positions, as a share of the busiest nearby. New roads are left out."""
        passes = self._passes_around(positions)
        passes = passes[passes.max(axis=1) >= _WELL_KNOWN]
        return np.asarray(passes[:, 0] / passes.max(axis=1))

    def headings(self, positions: Points) -> Points:
        """Return the (n,) directions in which traffic passes positions, or 0 where there is no single one."""
        passes = self._directions.counts(self._on_grid(positions))
        sums: Points = passes.astype(complex) @ _BEARINGS
        return np.asarray(self._axis * unit(sums) * (np.abs(sums) > _LEAST_AGREEMENT * passes.sum(axis=1)))

    def empty_copy(self) -> LaneGrid:
        """Return an empty grid with the same layout, for a worker to fill and `merge` back."""
        copy = LaneGrid()
        copy._origin, copy._axis, copy._scale, copy._is_aligned = self._origin, self._axis, self._scale, True
        return copy

    def merge(self, other: LaneGrid) -> None:
        """Add the counts of an `empty_copy`. If their scales have come to differ, the larger one stays."""
        if other and (not self or other._scale > self._scale):
            self._grid, self._directions, self._scale = other._grid, other._directions, other._scale
        elif other._scale == self._scale:
            self._grid.merge(other._grid)
            self._directions.merge(other._directions)

    def _passes_around(self, positions: Points) -> Counts:
        return self._grid.counts(self._on_grid(positions)[:, None] + _PROBES)[..., 0]

    def _on_grid(self, points: Points) -> Points:
        return (points - self._origin) * self._axis.conjugate() / self._scale


def _empty_grids() -> tuple[CountGrid, CountGrid]:
    directions = CountGrid(2.0, _BLOCK // 2, layers=len(_BEARINGS), capacity=_MOST_DIRECTION_BLOCKS)
    return CountGrid(1.0, _BLOCK, layers=1), directions
