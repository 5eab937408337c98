"""Novelty detection: how far a frame's worst-explained point is from anything known, or seen before."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.model.solvers.fields import Fields, Observation
from ihmmgp_ros.model.usage import UsageCounter
from ihmmgp_ros.state import Array, DamagedStateError, Stateful

CAPACITY = 4096
_KEPT_WHEN_FULL = CAPACITY * 3 // 4
# A distance of 1, in length_scale and in noise_std. The first is small enough to tell lanes apart.
_PLACE_UNIT, _VALUE_UNIT = 1 / 16, 2 / 3

# A point's score is a squared distance: its residual in noise_std, or the distance to an earlier outlier.
_OUTLIER_SCORE = 2.5**2
_OTHER_PATTERN_PENALTY = 3.0**2
_SLOW = 1 / 3  # of noise_std; a smaller value shows no direction
_MOST_LOOKUPS = 256
_OUTLIER_DELAY = 120  # frames before an outlier explains others
_ESTABLISHED_FRAMES = 20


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


class Novelty:
    """A point is not novel if its pattern's field predicts it, or if it is near an earlier outlier.

    A smooth field misses much ordinary traffic: lanes side by side, the tail of a queue, a late turn. So the
    latest outliers are kept. They count only after a delay, or a wrong-way driver would explain itself.
    """

    def __init__(self, fields: Fields, usage: UsageCounter, outliers: OutlierMemory) -> None:
        self._fields, self._usage, self._outliers = fields, usage, outliers

    def measure(self, frame: Observation, residuals: Floats, row: int, *, learn: bool) -> float:
        """Return a frame's novelty in [0, 1], from its (n, d) residuals under the pattern in this row."""
        # 4 standard deviations for two outputs, and about as rare for any other number of them.
        threshold = 12.0 + 2 * residuals.shape[1]
        scores = np.square(residuals / self._fields.noise_std).sum(axis=1)
        missed = (scores > _OUTLIER_SCORE).nonzero()[0][:_MOST_LOOKUPS]
        if len(missed) and (learn or len(self._outliers)):
            points = np.concatenate([frame.locations, frame.plain_values], axis=1)[missed]
            scores[missed] = self._rescore(points, scores[missed], row, threshold, learn=learn)
        worst = min(float(scores.max()) / threshold, 1e9)
        if learn and self._usage.frames[row] < _ESTABLISHED_FRAMES:
            # A young pattern fits whatever created it, which makes that no more familiar.
            worst += 2
        return worst**2 / (worst**2 + 1)

    def _rescore(self, points: Floats, scores: Floats, row: int, threshold: float, *, learn: bool) -> Floats:
        """Lower each score to the distance of the nearest earlier outlier, and remember the points."""
        known, pattern_id, clock = self._outliers, self._usage.ids[row], self._usage.clock
        old = known.times.searchsorted(clock - _OUTLIER_DELAY) if learn else len(known)
        distances = known.distances(points, self._slack(points[:, self._fields.inputs :]))
        distances += _OTHER_PATTERN_PENALTY * (known.pattern_ids != pattern_id)
        distances[:, :old] += known.penalties[:old]
        scores = np.minimum(scores, distances[:, :old].min(axis=1, initial=np.inf))
        if learn:
            is_new = distances[:, old:].min(axis=1, initial=np.inf) > 1
            # What raised an alarm has to recur a few times before it counts as ordinary.
            penalties = np.where(scores > threshold, scores / 2, 0)
            known.add(points[is_new], pattern_id, clock, penalties[is_new])
        return np.asarray(scores)

    def _slack(self, values: Floats) -> Floats:
        """Where values can be velocities, let an outlier lie further off along the lane than across it."""
        if self._fields.inputs != self._fields.outputs:
            return values[:, :0]
        slow = _SLOW * self._fields.noise_std
        slack: Floats = values / np.sqrt(np.square(values).sum(axis=1, keepdims=True) + slow**2)
        return slack
