"""Finds intersections from the traffic alone: they are where its ways cross."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, NamedArrays, Points, as_points, nest, unnest
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.structured_arrays import Records, from_columns, make_records, to_columns
from ihmmgp_ros.traffic.tracks import NANOSECONDS, SAMPLE, track_keys

JUNCTION_RADIUS = 20.0
"""m. Crossings this near each other make one junction."""

_CELL = 4.0  # m; about a lane's width
_OFFSET = 0.318  # of a cell, so that no round coordinate lies on a border, where rounding would decide
_LEAST_SPEED = 2.0  # m/s; below it, noise hides the direction
_DISAGREEMENT = 0.5  # of the speed, by which a step may miss its velocity: more is a ghost or a swapped id
_MARKS = np.linspace(0.0, 1.0, 8, endpoint=False)  # along a step, to find the cells that it passes

_AXES = 12  # directions in half a turn, since oncoming traffic does not cross
_APART = np.abs((np.arange(_AXES)[:, None] - np.arange(_AXES) + _AXES // 2) % _AXES - _AXES // 2)
_IS_ACROSS = _APART > _AXES // 4  # by more than 45 degrees
_LEAST_SHARE = 0.05  # of a cell's traffic; less than that across it is a stray U-turn

_LEAST_CROSSINGS = 3
_BLOCK = 16  # cells along its side
_MOST_BLOCKS = 4096  # 12 MB, for about 200 km of road. The longest unused goes first
_FULL = np.iinfo(np.uint8).max


class Crossings:
    """Counts the vehicles that pass through each cell of a grid, by their direction."""

    def __init__(self) -> None:
        self._blocks: dict[tuple[int, int], NDArray[np.uint8]] = {}
        self._earlier: Records = np.zeros(0, SAMPLE)

    def observe(self, frame: Frame) -> Points:
        """Count the steps since the last frame with traffic, and return the crossings that they pass."""
        starts, ends, directions = self._steps(frame)
        marks = starts[:, None] + (ends - starts)[:, None] * _MARKS
        columns, rows = (
            np.floor(part / _CELL + _OFFSET).astype(np.int64) for part in (marks.real, marks.imag)
        )
        axes = np.rint(np.angle(directions) * _AXES / np.pi).astype(np.int64) % _AXES
        passes = zip(
            columns.ravel().tolist(), rows.ravel().tolist(), axes.repeat(len(_MARKS)).tolist(), strict=True
        )
        counts = {
            (column, row): self._count(column, row, axis) for column, row, axis in dict.fromkeys(passes)
        }
        if not counts:
            return np.empty(0, complex)
        return _centres(np.array(list(counts))[_is_crossing(np.array(list(counts.values())))])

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
        return {
            "blocks": np.array(list(self._blocks), np.int64).reshape(-1, 2),
            "counts": np.array(list(self._blocks.values()), np.uint8).reshape(-1, _BLOCK, _BLOCK, _AXES),
            **nest("earlier", to_columns(self._earlier)),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        blocks = stored(arrays, "blocks", (None, 2), np.int64).tolist()
        counts = stored(arrays, "counts", (len(blocks), _BLOCK, _BLOCK, _AXES), np.uint8)
        self._blocks = {(column, row): block for (column, row), block in zip(blocks, counts, strict=True)}
        self._earlier = from_columns(SAMPLE, unnest("earlier", arrays))

    def _steps(self, frame: Frame) -> tuple[Points, Points, Points]:
        """Return the start, end and mean velocity of each vehicle's step that is brisk and believable."""
        latest = frame.latest[frame.observed]
        now = make_records(
            SAMPLE,
            key=track_keys(latest.ids),
            stamp_ns=latest.stamps_ns,
            position=as_points(latest.positions),
            velocity=as_points(latest.velocities),
        )
        before = self._earlier[:0] if frame.starts_episode else self._earlier
        self._earlier = now if len(now) else before
        _, rows, earlier_rows = np.intersect1d(now["key"], before["key"], True, return_indices=True)
        now, before = now.take(rows), before.take(earlier_rows)
        seconds = (now["stamp_ns"] - before["stamp_ns"]) / NANOSECONDS
        velocities, steps = (now["velocity"] + before["velocity"]) / 2, now["position"] - before["position"]
        speeds = np.abs(velocities)
        counts = (speeds > _LEAST_SPEED) & (
            np.abs(steps - velocities * seconds) < _DISAGREEMENT * speeds * seconds
        )
        return before["position"][counts], now["position"][counts], velocities[counts]

    def _count(self, column: int, row: int, axis: int) -> NDArray[np.uint8]:
        """Count one pass, and return the cell's counts."""
        key = column // _BLOCK, row // _BLOCK
        block = self._blocks.pop(key, None)
        if block is None:
            block = np.zeros((_BLOCK, _BLOCK, _AXES), np.uint8)
            if len(self._blocks) >= _MOST_BLOCKS:
                del self._blocks[next(iter(self._blocks))]
        self._blocks[key] = block
        counts: NDArray[np.uint8] = block[column % _BLOCK, row % _BLOCK]
        if counts[axis] == _FULL:
            counts //= 2
        counts[axis] += 1
        return counts

    def _around(self, point: complex) -> Points:
        """Return the crossings within a junction's radius."""
        columns, rows = (
            {math.floor((middle + side * JUNCTION_RADIUS) / _CELL + _OFFSET) // _BLOCK for side in (-1, 1)}
            for middle in (point.real, point.imag)
        )
        cells = [
            np.argwhere(_is_crossing(self._blocks[key])) + _BLOCK * np.array(key)
            for key in itertools.product(sorted(columns), sorted(rows))
            if key in self._blocks
        ]
        crossings = _centres(np.concatenate([np.empty((0, 2)), *cells]))
        return crossings[np.abs(crossings - point) <= JUNCTION_RADIUS]


def _is_crossing(counts: NDArray[np.uint8]) -> Bools:
    """Return whether enough of each cell's (..., _AXES) traffic goes across some other part of it."""
    along = counts.astype(float)
    lesser = np.minimum(along, along @ _IS_ACROSS).max(axis=-1)
    return np.asarray(lesser > _LEAST_SHARE * along.sum(axis=-1))


def _centres(cells: Floats) -> Points:
    return as_points((cells + 0.5 - _OFFSET) * _CELL)
