"""Forecasts the pattern some seconds from now, by k-NN regression on the site's pattern history."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import Forecast
from ihmmgp_ros.traffic.sites.forecast.cycle import CycleEstimator
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory

_MISMATCH_COSTS = np.array([2.0, 1.0, 3.0, 12.0])  # log weight that a full mismatch costs, by time scale
_NEIGHBOURS = 256
_SCORED_HORIZON = 10.0  # s ahead


class Forecaster:
    """The past frames whose preceding patterns are most like the present's vote for what followed them.

    Where the signal has a fixed cycle, a periodic forecast is mixed in, by its own weight.
    """

    def __init__(self, parameters: Parameters, history: PatternHistory, cycle: CycleEstimator) -> None:
        self._horizons = np.array(parameters.forecast_horizons)
        self._leads = np.maximum(np.rint(self._horizons / parameters.frame_duration), 1).astype(np.int64)
        self._history, self._cycle = history, cycle

    def predict(self, current_id: int, pattern_ids: Ints, transition_matrix: Floats) -> Forecast:
        """Forecast from the history's present, given the (k,) patterns and their (k, k + 1) transitions."""
        pattern_ids = np.asarray(pattern_ids, dtype=np.int64)
        votes = self._nearest_votes(current_id, pattern_ids, transition_matrix)
        votes /= votes.sum(axis=1, keepdims=True)
        if self._cycle.period:
            periodic = self._cycle.predict(self._horizons, pattern_ids)
            votes *= 1 - periodic.sum(axis=1, keepdims=True)
            votes[:, :-1] += periodic
        return Forecast(self._horizons, pattern_ids, votes[:, :-1], votes[:, -1])

    def score_cycle(self, current_id: int, pattern_ids: Ints, transition_matrix: Floats) -> None:
        """Score the periodic forecast against the k-NN one. Call it once a frame, while a cycle holds."""
        row = np.abs(self._horizons - _SCORED_HORIZON).argmin()
        votes = self._nearest_votes(current_id, pattern_ids, transition_matrix)[row, :-1]
        self._cycle.compare(self._horizons[row], pattern_ids, pattern_ids[votes.argmax()])

    def _nearest_votes(self, current_id: int, pattern_ids: Ints, transition_matrix: Floats) -> Floats:
        # The prior weighs as much as the nearest neighbour.
        votes = self._prior(current_id, pattern_ids, transition_matrix)
        votes[:, :-1] += self._votes(pattern_ids)
        return votes

    def _votes(self, pattern_ids: Ints) -> Floats:
        """(h, k) the weight of the similar frames that each pattern followed."""
        distances = (
            _MISMATCH_COSTS @ self._history.mismatches[:, : self._history.frame_count + _NEIGHBOURS + 1]
        )
        lags = np.argpartition(distances, _NEIGHBOURS)[:_NEIGHBOURS]
        later = self._history.following(lags, self._leads)
        weights = np.exp(-distances[lags]) * (later >= 0)
        weights /= weights.max(axis=1, keepdims=True) + np.finfo(float).tiny
        votes: Floats = ((later[:, None] == pattern_ids[:, None]) @ weights[..., None])[..., 0]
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
