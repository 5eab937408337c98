"""A bounded memory of the points that their pattern's field did not predict."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.model.solvers.fields import Fields
from ihmmgp_ros.state import Array, DamagedStateError, Stateful

CAPACITY = 4096
_KEPT_WHEN_FULL = CAPACITY * 3 // 4
# A distance of 1, in length_scale and in noise_std. The first is small enough to tell lanes apart.
_PLACE_UNIT, _VALUE_UNIT = 1 / 16, 2 / 3


class OutlierMemory(Stateful):
    """The latest m outliers, oldest first.

    Attributes:
        points: (m, p + d) the location and value of each.
        pattern_ids: (m,) the pattern of its frame.
        times: (m,) that frame's number.
        penalties: (m,) what it adds to the distance of a point that it explains.
    """

    STATE = {
        "points": Array("points", float, ("m", "width")),
        "pattern_ids": Array("pattern_ids", np.int64, ("m",)),
        "times": Array("times", np.int64, ("m",)),
        "doubts": Array("penalties", float, ("m",)),
    }

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self.points: Floats = np.zeros((0, 0))
        self.pattern_ids: Ints = np.zeros(0, np.int64)
        self.times: Ints = np.zeros(0, np.int64)
        self.penalties: Floats = np.zeros(0)

    def __len__(self) -> int:
        return len(self.points)

    def distances(self, points: Floats, slack: Floats) -> Floats:
        """Return the (n, m) squared distances from (n, p + d) points.

        Each point has a vector in (n, v) `slack`, of length below 1, in its first v coordinates.
        The part of a distance that lies along that vector is taken off, in proportion to its length.
        """
        if not len(self):
            return np.zeros((len(points), 0))
        scaled = self._scale(points)
        distances: Floats = (-2 * scaled) @ self._scaled
        distances += self._squares
        distances += np.square(scaled).sum(axis=1, keepdims=True)
        along = slack @ self._scaled[: slack.shape[1]]
        along -= (slack * scaled[:, : slack.shape[1]]).sum(axis=1, keepdims=True)
        distances -= np.square(along, out=along)
        return distances

    def add(self, points: Floats, pattern_id: int, time: int, penalties: Floats) -> None:
        """Remember one frame's outliers. The oldest make room."""
        if not len(points):
            return
        kept = slice(-_KEPT_WHEN_FULL if len(self) + len(points) > CAPACITY else 0, None)
        indexed = 0 if kept.start else len(self)
        self.points = np.concatenate([self.points[kept].reshape(-1, points.shape[1]), points])
        self.pattern_ids = np.concatenate([self.pattern_ids[kept], np.full(len(points), pattern_id)])
        self.times = np.concatenate([self.times[kept], np.full(len(points), time)])
        self.penalties = np.concatenate([self.penalties[kept], penalties])
        self._index_from(indexed)

    def after_decode(self) -> None:
        """See `Stateful`."""
        if len(self):
            if self.points.shape[1] != self._fields.inputs + self._fields.outputs:
                raise DamagedStateError("its outliers do not have the fields' dimensions")
            self._index_from(0)

    def _index_from(self, first: int) -> None:
        scaled = self._scale(self.points[first:])
        squares = np.square(scaled).sum(axis=1)
        self._scaled: Floats = np.concatenate([self._scaled, scaled.T], axis=1) if first else scaled.T.copy()
        self._squares: Floats = np.concatenate([self._squares, squares]) if first else squares

    def _scale(self, points: Floats) -> Floats:
        """Measure from the oldest point, so that |a|^2 - 2ab + |b|^2 keeps its precision."""
        fields = self._fields
        place, value = _PLACE_UNIT * fields.kernel.length_scale, _VALUE_UNIT * fields.noise_std
        return np.asarray((points - self.points[0]) / ([place] * fields.inputs + [value] * fields.outputs))
