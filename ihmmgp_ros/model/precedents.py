"""A bounded memory of points, searched by distance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints, NamedArrays
from ihmmgp_ros.model.checks import stored

CAPACITY = 4096
_DROPPED_WHEN_FULL = CAPACITY // 4


class Precedents:
    """The latest m points, oldest first, each with a pattern id, a time and a doubt in the first m places.

    Args:
        units: (w,) what counts as a distance of 1 along each of the points' coordinates.
    """

    def __init__(self, units: Floats) -> None:
        self._units = units
        self._count = 0
        self._points: Floats = np.zeros((CAPACITY, len(units)))
        self.pattern_ids: Ints = np.zeros(CAPACITY, dtype=np.int64)
        self.times: Ints = np.zeros(CAPACITY, dtype=np.int64)
        self.doubts: Floats = np.zeros(CAPACITY)
        # Points are measured from the oldest, so that |a|^2 - 2ab + |b|^2 keeps its precision.
        self._scaled: Floats = np.zeros((len(units), CAPACITY))
        self._squares: Floats = np.zeros(CAPACITY)

    def __len__(self) -> int:
        return self._count

    def distances(self, points: Floats, slack: Floats) -> Floats:
        """Return the (n, m) squared distances from (n, w) points.

        Each point has a vector in (n, v) `slack`, of length below 1, in its first v coordinates.
        The part of a distance that lies along that vector is taken off, in proportion to its length.
        """
        scaled, known = (points - self._points[0]) / self._units, self._scaled[:, : self._count]
        distances: Floats = (-2 * scaled) @ known
        distances += self._squares[: self._count]
        distances += np.square(scaled).sum(axis=1, keepdims=True)
        along = slack @ known[: slack.shape[1]]
        along -= (slack * scaled[:, : slack.shape[1]]).sum(axis=1, keepdims=True)
        distances -= np.square(along, out=along)
        return distances

    def add(self, points: Floats, pattern_ids: int | Ints, times: int | Ints, doubts: Floats) -> None:
        """Remember at most CAPACITY points. The oldest make room."""
        while self._count + len(points) > CAPACITY:
            self._drop_oldest()
        places = slice(self._count, self._count + len(points))
        self._points[places], self.pattern_ids[places] = points, pattern_ids
        self.times[places], self.doubts[places] = times, doubts
        self._count = places.stop
        self._scale(places)

    def to_arrays(self) -> NamedArrays:
        """Return copies of what is remembered."""
        return {name: column[: self._count].copy() for name, column in self._columns().items()}

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Take back what was remembered."""
        count = len(stored(arrays, "times", (None,)))
        saved = [
            stored(arrays, name, (count, *column.shape[1:]), column.dtype.type)[-CAPACITY:]
            for name, column in self._columns().items()
        ]
        self.add(*saved)

    def _columns(self) -> NamedArrays:
        return {
            "points": self._points,
            "pattern_ids": self.pattern_ids,
            "times": self.times,
            "doubts": self.doubts,
        }

    def _drop_oldest(self) -> None:
        for column in self._columns().values():
            column[:-_DROPPED_WHEN_FULL] = column[_DROPPED_WHEN_FULL:]
        self._count = max(self._count - _DROPPED_WHEN_FULL, 0)
        self._scale(slice(self._count))

    def _scale(self, places: slice) -> None:
        scaled = (self._points[places] - self._points[0]) / self._units
        self._scaled[:, places], self._squares[places] = scaled.T, np.square(scaled).sum(axis=1)
