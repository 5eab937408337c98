"""Finds intersections from the traffic alone: they are where its paths cross."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Bools, Points, Records, as_points, join, make_records
from ihmmgp_ros.state import Part, Stateful, Table
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.grids import CountGrid, Counts
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracking.motion import noise_speeds
from ihmmgp_ros.traffic.tracks import NANOSECONDS
from ihmmgp_ros.traffic.validation.validator import CLUTTER_LIFETIME

JUNCTION_RADIUS = 20.0
"""m. Crossings this near each other make one junction."""

_CELL = 4.0  # m; about a lane's width
# Noise hides the direction below a speed in m/s, and below so many times the one that it alone could give.
_LEAST_SPEED, _NOISE_MARGIN = 3.0, 2.0
_DISAGREEMENT = 0.5  # of the speed, by which a step may miss its velocity: more is a ghost or a swapped id
_MARKS = np.linspace(0.0, 1.0, 8, endpoint=False)  # along a step, to find the cells that it passes
_STEP = np.dtype([("key", "i8"), ("stamp_ns", "i8"), ("start", "c16"), ("end", "c16"), ("velocity", "c16")])

_AXES = 12  # directions in half a turn, since oncoming traffic does not cross
_APART = np.abs((np.arange(_AXES)[:, None] - np.arange(_AXES) + _AXES // 2) % _AXES - _AXES // 2)
_IS_ACROSS = _APART > _AXES // 4  # by more than 45 degrees
_LEAST_SHARE = 0.05  # of a cell's traffic; less than that across it is a stray U-turn

_LEAST_CROSSINGS = 3
_BLOCK = 16  # cells along its side
_SPAN = _CELL * np.arange(-JUNCTION_RADIUS // _CELL - 1, JUNCTION_RADIUS // _CELL + 2)
_SQUARE = (_SPAN[:, None] + 1j * _SPAN).ravel()


class Crossings(Stateful):
    """Counts the vehicles that pass through each cell of a grid, by their direction.

    A track's steps count only once it has outlasted any clutter, since a few false ones would found a site.
    """

    STATE = {"": Part("_grid"), "waiting": Table("_waiting", _STEP, transient=True)}

    def __init__(self) -> None:
        self._grid = CountGrid(_CELL, _BLOCK, layers=_AXES)
        self._waiting: Records = np.zeros(0, _STEP)

    def observe(self, frame: Frame, history: TrackHistory) -> Points:
        """Count the vehicles' steps into the latest frame, and return the crossings that they pass."""
        steps, users = join(self._waiting, _steps(frame, history)), frame.road_users
        has_lasted = np.isin(steps["key"], users["key"][users["age"] >= CLUTTER_LIFETIME])
        is_recent = np.abs(frame.end_ns - steps["stamp_ns"]) < CLUTTER_LIFETIME * NANOSECONDS
        self._waiting = steps.compress(is_recent & ~has_lasted)
        starts, ends, directions = (steps[name][has_lasted] for name in ("start", "end", "velocity"))
        marks = (starts[:, None] + (ends - starts)[:, None] * _MARKS).ravel()
        axes = np.rint(np.angle(directions) * _AXES / np.pi).astype(np.int64) % _AXES
        self._grid.add(marks, axes.repeat(len(_MARKS)), frame.end_ns)
        return self._among(marks)

    def clear(self, centre: complex) -> None:
        """Forget the traffic around a junction."""
        self._grid.clear(self._grid.centres(np.array([centre])) + _SQUARE)

    def merge(self, other: Crossings) -> None:
        """Add another's counts."""
        self._grid.merge(other._grid)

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

    def _among(self, points: Points) -> Points:
        """Return the middles of the crossings that points lie in."""
        return self._grid.centres(points[_is_crossing(self._grid.counts(points))])

    def _around(self, point: complex) -> Points:
        """Return the crossings within a junction's radius."""
        crossings = self._among(self._grid.centres(np.array([point])) + _SQUARE)
        return crossings[np.abs(crossings - point) <= JUNCTION_RADIUS]


def _steps(frame: Frame, history: TrackHistory) -> Records:
    """Return each step that is fast, and agrees with its mean velocity."""
    before, now = history.previous_samples(frame), frame.road_users.compress(frame.observed)
    _, rows, earlier_rows = np.intersect1d(now["key"], before.ids, return_indices=True)
    now, before = now.take(rows), before[earlier_rows]
    starts, seconds = as_points(before.positions), (now["stamp_ns"] - before.stamps_ns) / NANOSECONDS
    velocities = (now["motion"][:, 0] + as_points(before.velocities)) / 2
    speeds, errors = np.abs(velocities), np.abs(now["position"] - starts - velocities * seconds)
    has_direction = speeds > np.maximum(_LEAST_SPEED, _NOISE_MARGIN * noise_speeds(now))
    is_usable = has_direction & (errors < _DISAGREEMENT * speeds * seconds)
    return make_records(
        _STEP,
        key=now["key"],
        stamp_ns=now["stamp_ns"],
        start=starts,
        end=now["position"],
        velocity=velocities,
    ).compress(is_usable)


def _is_crossing(counts: Counts) -> Bools:
    """Return whether enough of each cell's (..., _AXES) traffic goes across some other part of it."""
    along = counts.astype(float)
    lesser = np.minimum(along, along @ _IS_ACROSS).max(axis=-1)
    return np.asarray(lesser > _LEAST_SHARE * along.sum(axis=-1))
