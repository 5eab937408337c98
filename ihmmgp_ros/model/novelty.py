"""Novelty detection: how far a frame's worst-explained point is from anything known."""

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.outliers import OutlierMemory
from ihmmgp_ros.model.solvers.fields import Fields, Observation
from ihmmgp_ros.model.usage import UsageCounter

# A point's score is a squared distance: its residual in noise_std, or the distance to an earlier outlier.
_OUTLIER_SCORE = 2.5**2
_OTHER_PATTERN_PENALTY = 3.0**2
_SLOW = 1 / 3  # of noise_std; a smaller value shows no direction
_MOST_LOOKUPS = 256
_OUTLIER_DELAY = 120  # frames before an outlier explains others
_ESTABLISHED_FRAMES = 20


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
