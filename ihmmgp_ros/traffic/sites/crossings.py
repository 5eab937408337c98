"""Finds intersections from the traffic alone: they are where its ways cross."""

import numpy as np

from ihmmgp_ros.arrays import Bools, NamedArrays, Points, nest, unnest
from ihmmgp_ros.records import Records, from_columns, recast, to_columns
from ihmmgp_ros.traffic.count_grid import CountGrid, Counts
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.tracks import NANOSECONDS, SAMPLE

JUNCTION_RADIUS = 20.0
"""m. Crossings this near each other make one junction."""

_CELL = 4.0  # m; about a lane's width
_LEAST_SPEED = 2.0  # m/s; below it, noise hides the direction
_DISAGREEMENT = 0.5  # of the speed, by which a step may miss its velocity: more is a ghost or a swapped id
_MARKS = np.linspace(0.0, 1.0, 8, endpoint=False)  # along a step, to find the cells that it passes

_AXES = 12  # directions in half a turn, since oncoming traffic does not cross
_APART = np.abs((np.arange(_AXES)[:, None] - np.arange(_AXES) + _AXES // 2) % _AXES - _AXES // 2)
_IS_ACROSS = _APART > _AXES // 4  # by more than 45 degrees
_LEAST_SHARE = 0.05  # of a cell's traffic; less than that across it is a stray U-turn

_LEAST_CROSSINGS = 3
_BLOCK = 16  # cells along its side
_SPAN = _CELL * np.arange(-JUNCTION_RADIUS // _CELL - 1, JUNCTION_RADIUS // _CELL + 2)
_SQUARE = (_SPAN[:, None] + 1j * _SPAN).ravel()


class Crossings:
    """Counts the vehicles that pass through each cell of a grid, by their direction."""

    def __init__(self) -> None:
        self._grid = CountGrid(_CELL, _BLOCK, layers=_AXES)
        self._earlier: Records = np.zeros(0, SAMPLE)

    def observe(self, frame: Frame) -> Points:
        """Count the steps since the last frame with traffic, and return the crossings that they pass."""
        starts, ends, directions = self._steps(frame)
        marks = (starts[:, None] + (ends - starts)[:, None] * _MARKS).ravel()
        axes = np.rint(np.angle(directions) * _AXES / np.pi).astype(np.int64) % _AXES
        self._grid.add(marks, axes.repeat(len(_MARKS)))
        return self._among(marks)

    def absorb(self, arrays: NamedArrays) -> None:
        """Add the counts of others."""
        self._grid.absorb(arrays)

    def everywhere(self) -> Points:
        """Return all crossings, the busiest first."""
        points, traffic = [np.zeros(0, complex)], [np.zeros(0, np.int64)]
        for middles, counts in self._grid.blocks():
            is_crossing = _is_crossing(counts)
            points.append(middles[is_crossing])
            traffic.append(counts[is_crossing].sum(axis=1, dtype=np.int64))
        return np.concatenate(points)[np.argsort(-np.concatenate(traffic), kind="stable")]

    def junction_near(self, point: complex) -> complex | None:
        """Return the middle of the crossings around a point, if there are enough of them."""
        for _ in range(3):  # the first of them may be on a junction's edge
            crossings = self._around(point)
            if len(crossings) < _LEAST_CROSSINGS:
                return None
            point = complex(crossings.mean())
        return point

    def to_arrays(self) -> NamedArrays:
        """Copy the counts out."""
        return {**self._grid.to_arrays(), **nest("earlier", to_columns(self._earlier))}

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._grid.load_arrays(arrays)
        self._earlier = from_columns(SAMPLE, unnest("earlier", arrays))

    def _steps(self, frame: Frame) -> tuple[Points, Points, Points]:
        """Return the start, end and mean velocity of each vehicle's step that is brisk and believable."""
        users = frame.road_users.compress(frame.observed)
        now = recast(users, SAMPLE, velocity=users["motion"][:, 0])
        before = self._earlier[:0] if frame.starts_episode else self._earlier
        self._earlier = now if len(now) else before
        _, rows, earlier_rows = np.intersect1d(now["key"], before["key"], return_indices=True)
        now, before = now.take(rows), before.take(earlier_rows)
        seconds = (now["stamp_ns"] - before["stamp_ns"]) / NANOSECONDS
        velocities, steps = (now["velocity"] + before["velocity"]) / 2, now["position"] - before["position"]
        speeds = np.abs(velocities)
        counts = (speeds > _LEAST_SPEED) & (
            np.abs(steps - velocities * seconds) < _DISAGREEMENT * speeds * seconds
        )
        return before["position"][counts], now["position"][counts], velocities[counts]

    def _among(self, points: Points) -> Points:
        """Return the middles of the crossings that points lie in."""
        return self._grid.centres(points[_is_crossing(self._grid.counts(points))])

    def _around(self, point: complex) -> Points:
        """Return the crossings within a junction's radius."""
        crossings = self._among(self._grid.centres(np.array([point])) + _SQUARE)
        return crossings[np.abs(crossings - point) <= JUNCTION_RADIUS]


def _is_crossing(counts: Counts) -> Bools:
    """Return whether enough of each cell's (..., _AXES) traffic goes across some other part of it."""
    along = counts.astype(float)
    lesser = np.minimum(along, along @ _IS_ACROSS).max(axis=-1)
    return np.asarray(lesser > _LEAST_SHARE * along.sum(axis=-1))
