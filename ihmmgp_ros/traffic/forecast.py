"""Which pattern will hold some seconds from now, judged by what followed similar moments."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, NamedArrays
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import Forecast

_CAPACITY = 4096


class Forecaster:
    """Remembers the latest frames' patterns and ages, and lets those like the present vote."""

    def __init__(self, parameters: Parameters) -> None:
        self._horizons = np.array(parameters.forecast_horizons)
        self._leads = np.maximum(np.rint(self._horizons / parameters.frame_duration), 1).astype(np.int64)
        self._history = np.zeros((0, 2), dtype=np.int64)
        self._now = (-1, 1)

    def observe(self, pattern_id: int, age_frames: int, *, starts_episode: bool, learn: bool) -> None:
        """Take in one frame's pattern, and the number of frames for which it has held."""
        self._now = (pattern_id, age_frames)
        if learn:
            gap = [(-1, 1)] * int(self._leads.max() if starts_episode else 0)
            self._history = np.vstack([self._history, *gap, self._now])[-_CAPACITY:]

    def predict(self, pattern_ids: Ints, transition_matrix: Floats) -> Forecast:
        """Forecast from the last frame, given the (k,) patterns and their (k, k + 1) transitions."""
        pattern_ids = np.asarray(pattern_ids, dtype=np.int64)
        pattern_id, age = self._now
        votes = np.zeros((len(self._leads), len(pattern_ids) + 1))
        is_current = pattern_ids == pattern_id
        votes[:] = transition_matrix[is_current][0] if is_current.any() else 1 / votes.shape[1]
        patterns, ages = self._history.T
        similar = np.flatnonzero((patterns == pattern_id) & (np.abs(ages - age) <= 2 + 0.1 * age))
        for row, lead in zip(votes, self._leads, strict=True):
            later = patterns[similar[similar + lead < len(patterns)] + lead]
            row[:-1] += (later[:, None] == pattern_ids).sum(axis=0)
        votes /= votes.sum(axis=1, keepdims=True)
        return Forecast(self._horizons, pattern_ids, votes[:, :-1], votes[:, -1])

    def merge(self, gone_id: int, kept_id: int) -> None:
        """Count all that was learned of one pattern toward another."""
        self._history[self._history[:, 0] == gone_id, 0] = kept_id

    def retire(self, pattern_id: int) -> None:
        """Forget a pattern."""
        self.merge(pattern_id, -1)

    def to_arrays(self) -> NamedArrays:
        """Copy what was learned."""
        return {"history": self._history.copy()}

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        if arrays["history"].shape[1:] != (2,):
            raise InputError("the forecast's history has the wrong shape")
        self._history = arrays["history"].copy()
