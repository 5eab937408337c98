"""How far the strangest point of a frame is from anything known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints, NamedArrays
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.model.fields import Fields, Observation
from ihmmgp_ros.model.history import History

# Surprises are squared distances in units of noise_std.
_ORDINARY = 2.0**2
_OTHER_PATTERN = 3.0**2
# One such unit between two points: an eighth of length_scale, to tell lanes apart, or half of noise_std.
_PLACE_UNIT, _VALUE_UNIT = 1 / 8, 1 / 2
_CAPACITY = 4096
_SETTLING_FRAMES = 120
_ESTABLISHED_FRAMES = 20


class Novelty:
    """A point is no surprise if its pattern's field predicts it, or if its like was seen before.

    A smooth field misses much ordinary traffic: lanes side by side, the tail of a queue, a late
    turn. So the latest points that it missed are kept as precedents. They count only once they
    have settled, or a wrong-way driver would vouch for himself in the next frame.
    """

    def __init__(self, fields: Fields, history: History) -> None:
        self._fields = fields
        self._history = history
        self._points: Floats = np.empty((0, 0))  # (p + d, m), oldest first
        self._pattern_ids: Ints = np.empty(0, dtype=np.int64)
        self._times: Ints = np.empty(0, dtype=np.int64)
        self._doubts: Floats = np.empty(0)

    def measure(self, frame: Observation, residuals: Floats, row: int, *, learn: bool) -> float:
        """Return a frame's novelty in [0, 1], from its (n, d) residuals under the pattern in this row."""
        pattern_id = self._history.ids[row]
        # 4 standard deviations for two outputs, and about as rare for any other number of them.
        alarming = 12.0 + 2 * residuals.shape[1]
        surprises = np.einsum("nd,nd->n", residuals, residuals) / self._fields.noise_std**2
        if learn and self._history.frames[row] < _ESTABLISHED_FRAMES:
            # A young pattern fits whatever founded it, which makes that no more familiar.
            surprises += 2 * alarming
        missed = (surprises > _ORDINARY).nonzero()[0]
        if len(missed):
            points = np.concatenate([frame.locations, frame.values], axis=1)[missed].T
            precedent, recent = self._nearest(points, pattern_id, learn=learn)
            surprises[missed] = lowered = np.minimum(surprises[missed], precedent)
            if learn and (fresh := recent > 1).any():
                # What raised an alarm has to recur a few times before it passes for ordinary.
                doubts = lowered * (lowered > alarming) / 2
                self._remember(points[:, fresh], doubts[fresh], pattern_id)
        return 1 - 1 / (1 + min(float(surprises.max()) / alarming, 1e9) ** 2)

    def rename(self, gone_id: int, kept_id: int) -> None:
        """Hand one pattern's precedents to another."""
        self._pattern_ids[self._pattern_ids == gone_id] = kept_id

    def to_arrays(self) -> NamedArrays:
        """Return copies of the precedents."""
        width = self._fields.inputs + self._fields.outputs
        return {
            "points": self._points.T.reshape(len(self._times), width).copy(),
            "pattern_ids": self._pattern_ids.copy(),
            "times": self._times.copy(),
            "doubts": self._doubts.copy(),
        }

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Take back the precedents."""
        self._times = stored(arrays, "times", (None,), np.int64)
        count, width = len(self._times), self._fields.inputs + self._fields.outputs
        self._points = stored(arrays, "points", (count, width)).T.copy()
        self._pattern_ids = stored(arrays, "pattern_ids", (count,), np.int64)
        self._doubts = stored(arrays, "doubts", (count,), least=0)

    def _nearest(self, points: Floats, pattern_id: int, *, learn: bool) -> tuple[Floats, Floats]:
        """Return each point's squared distance to the nearest settled precedent, and unsettled one."""
        settled = (
            self._times.searchsorted(self._history.clock - _SETTLING_FRAMES) if learn else len(self._times)
        )
        fields = self._fields
        place, value = _PLACE_UNIT * fields.kernel.length_scale, _VALUE_UNIT * fields.noise_std
        weights = np.array([place**-2] * fields.inputs + [value**-2] * fields.outputs)
        known = self._points.reshape(len(points), -1)
        distances = np.array([weights @ np.square(known - point[:, None]) for point in points.T])
        distances += _OTHER_PATTERN * (self._pattern_ids != pattern_id)
        doubted = distances[:, :settled] + self._doubts[:settled]
        return doubted.min(axis=1, initial=np.inf), distances[:, settled:].min(axis=1, initial=np.inf)

    def _remember(self, points: Floats, doubts: Floats, pattern_id: int) -> None:
        count = len(doubts)
        self._points = np.concatenate([self._points.reshape(len(points), -1), points], axis=1)[:, -_CAPACITY:]
        self._pattern_ids = np.concatenate([self._pattern_ids, [pattern_id] * count])[-_CAPACITY:]
        self._times = np.concatenate([self._times, [self._history.clock] * count])[-_CAPACITY:]
        self._doubts = np.concatenate([self._doubts, doubts])[-_CAPACITY:]
