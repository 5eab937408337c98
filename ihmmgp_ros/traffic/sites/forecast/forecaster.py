"""Which pattern will hold some seconds from now, judged by what followed similar moments."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import Forecast
from ihmmgp_ros.traffic.sites.forecast.cycle import CycleEstimator
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory

_STRICTNESS = np.array([2.0, 1.0, 3.0, 12.0])  # log weight that a full mismatch costs, by time scale
_VOTERS = 256
_CONTESTED = 10.0  # s ahead


class Forecaster:
    """Lets the past frames whose run-up most resembles the present's vote for what followed them.

    Where the signal has a fixed cycle, its clock takes over as much of the say as it deserves.
    """

    def __init__(self, parameters: Parameters, history: PatternHistory, clock: CycleEstimator) -> None:
        self._horizons = np.array(parameters.forecast_horizons)
        self._leads = np.maximum(np.rint(self._horizons / parameters.frame_duration), 1).astype(np.int64)
        self._history, self._clock = history, clock

    def predict(self, current_id: int, pattern_ids: Ints, transition_matrix: Floats) -> Forecast:
        """Forecast from the history's present, given the (k,) patterns and their (k, k + 1) transitions."""
        pattern_ids = np.asarray(pattern_ids, dtype=np.int64)
        votes = self._by_analogy(current_id, pattern_ids, transition_matrix)
        foretold = self._clock.foretell(self._horizons, pattern_ids)
        votes *= (1 - foretold.sum(axis=1, keepdims=True)) / votes.sum(axis=1, keepdims=True)
        votes[:, :-1] += foretold
        return Forecast(self._horizons, pattern_ids, votes[:, :-1], votes[:, -1])

    def challenge_clock(self, current_id: int, pattern_ids: Ints, transition_matrix: Floats) -> None:
        """Set the forecast by analogy against the clock's. Call it once a frame, while a cycle holds."""
        row = np.abs(self._horizons - _CONTESTED).argmin()
        votes = self._by_analogy(current_id, pattern_ids, transition_matrix)[row, :-1]
        self._clock.challenge(self._horizons[row], pattern_ids, pattern_ids[votes.argmax()])

    def _by_analogy(self, current_id: int, pattern_ids: Ints, transition_matrix: Floats) -> Floats:
        # The prior has as much say as the best voter.
        votes = self._prior(current_id, pattern_ids, transition_matrix)
        votes[:, :-1] += self._votes(pattern_ids)
        return votes

    def _votes(self, pattern_ids: Ints) -> Floats:
        """(h, k) the weight of the similar frames that each pattern followed."""
        unlikeness = _STRICTNESS @ self._history.mismatches
        lags = np.argpartition(unlikeness, _VOTERS)[:_VOTERS]
        followers = self._history.following(lags, self._leads)
        weights = np.exp(-unlikeness[lags]) * (followers >= 0)
        weights /= weights.max(axis=1, keepdims=True) + np.finfo(float).tiny
        votes: Floats = ((followers[:, None] == pattern_ids[:, None]) @ weights[..., None])[..., 0]
        return votes

    def _prior(self, current_id: int, pattern_ids: Ints, transition_matrix: Floats) -> Floats:
        """(h, k + 1) the current pattern lasts, or else gives way as the transition matrix says."""
        is_current = np.append(pattern_ids == current_id, False)
        if not is_current.any():
            return np.full((len(self._leads), len(is_current)), 1 / len(is_current))
        row: Floats = transition_matrix[is_current.argmax()]
        lasts = row[is_current] ** self._leads[:, None]
        successors = row / max(row[~is_current].sum(), np.finfo(float).tiny)
        return np.asarray(np.where(is_current, lasts, (1 - lasts) * successors))
