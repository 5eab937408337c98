"""How far the strangest point of a frame is from anything known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, NamedArrays
from ihmmgp_ros.model.precedents import Precedents
from ihmmgp_ros.model.solvers.fields import Fields, Observation
from ihmmgp_ros.model.usage import Ledger

# Surprises are squared distances. A residual is measured in noise_std; the distance between two points
# in sixteenths of length_scale, to tell lanes apart, and two thirds of noise_std.
_PLACE_UNIT, _VALUE_UNIT = 1 / 16, 2 / 3
_CRAWL = 1 / 3
_ORDINARY = 2.5**2
_OTHER_PATTERN = 3.0**2
_MOST_LOOKUPS = 256
_SETTLING_FRAMES = 120
_ESTABLISHED_FRAMES = 20


class Novelty:
    """A point is no surprise if its pattern's field predicts it, or if its like was seen before.

    A smooth field misses much ordinary traffic: lanes side by side, the tail of a queue, a late
    turn. So the latest points that it missed are kept as precedents. They count only once they
    have settled, or a wrong-way driver would vouch for itself in the next frame.
    """

    def __init__(self, fields: Fields, ledger: Ledger) -> None:
        self._fields = fields
        self._ledger = ledger
        self._precedents = Precedents(np.empty(0))

    def measure(self, frame: Observation, residuals: Floats, row: int, *, learn: bool) -> float:
        """Return a frame's novelty in [0, 1], from its (n, d) residuals under the pattern in this row."""
        # 4 standard deviations for two outputs, and about as rare for any other number of them.
        alarming = 12.0 + 2 * residuals.shape[1]
        surprises = np.square(residuals / self._fields.noise_std).sum(axis=1)
        missed = (surprises > _ORDINARY).nonzero()[0][:_MOST_LOOKUPS]
        if len(missed) and (learn or len(self._precedents)):
            points = np.concatenate([frame.locations, frame.plain_values], axis=1)[missed]
            surprises[missed] = self._excused(points, surprises[missed], row, alarming, learn=learn)
        worst = min(float(surprises.max()) / alarming, 1e9)
        if learn and self._ledger.frames[row] < _ESTABLISHED_FRAMES:
            # A young pattern fits whatever founded it, which makes that no more familiar.
            worst += 2
        return worst**2 / (worst**2 + 1)

    def rename(self, gone_id: int, kept_id: int) -> None:
        """Hand one pattern's precedents to another."""
        self._precedents.pattern_ids[self._precedents.pattern_ids == gone_id] = kept_id

    def to_arrays(self) -> NamedArrays:
        """Return copies of the precedents."""
        return (self._precedents or self._no_precedents()).to_arrays()

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Take back the precedents."""
        self._precedents = self._no_precedents()
        self._precedents.load_arrays(arrays)

    def _excused(
        self, points: Floats, surprises: Floats, row: int, alarming: float, *, learn: bool
    ) -> Floats:
        """Return the surprises that remain after looking for precedents, and remember the points."""
        known = self._precedents = self._precedents or self._no_precedents()
        pattern_id, clock, count = self._ledger.ids[row], self._ledger.clock, len(known)
        settled = known.times[:count].searchsorted(clock - _SETTLING_FRAMES) if learn else count
        distances = known.distances(points, self._slack(points[:, self._fields.inputs :]))
        distances += _OTHER_PATTERN * (known.pattern_ids[:count] != pattern_id)
        distances[:, :settled] += known.doubts[:settled]
        remaining: Floats = np.minimum(surprises, distances[:, :settled].min(axis=1, initial=np.inf))
        if learn:
            fresh = distances[:, settled:].min(axis=1, initial=np.inf) > 1
            # What raised an alarm has to recur a few times before it passes for ordinary.
            doubts = np.where(remaining > alarming, remaining / 2, 0)
            known.add(points[fresh], pattern_id, clock, doubts[fresh])
        return remaining

    def _slack(self, values: Floats) -> Floats:
        """Where values can be velocities, let a precedent lie further off along the lane than across it."""
        if self._fields.inputs != self._fields.outputs:
            return values[:, :0]
        crawl = _CRAWL * self._fields.noise_std
        slack: Floats = values / np.sqrt(np.square(values).sum(axis=1, keepdims=True) + crawl**2)
        return slack

    def _no_precedents(self) -> Precedents:
        fields = self._fields
        place, value = _PLACE_UNIT * fields.kernel.length_scale, _VALUE_UNIT * fields.noise_std
        return Precedents(np.array([place] * fields.inputs + [value] * fields.outputs))
