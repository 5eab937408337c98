"""A site's one alignment of the present with its past frames, and the patterns' forecast by k-NN on it."""

from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, replace_values
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import Forecast
from ihmmgp_ros.traffic.signals.cycle import Cycle

TIME_SCALES = np.array([0.5, 3.0, 15.0, 90.0])
"""s. From the current pattern alone, through its age and its predecessor, to a whole signal cycle."""

_SPAN = 3600.0  # s
_LEAST_FRAMES, _MOST_FRAMES = 1024, 32_768
_MISMATCH_COSTS = np.array([2.0, 1.0, 3.0, 12.0])  # log weight that a full mismatch costs, by time scale
_BESIDE_LANES = 0.35  # of that, where the lanes' evidence already tells much the same
_MEMORY = 8.0  # s in which the lanes' evidence fades
_DRIFT = 0.2  # 1/s; the chance of gaining a frame on the past, or of losing one
_JUMP = 0.002  # 1/s; the chance of going on from any other frame
_NEIGHBOURS = 256


class PatternHistory(Stateful):
    """The last hour that was learned from, indexed by lag: 0 is its newest frame.

    A mismatch is the Hamming distance between the patterns before a past frame and those before the
    present, with weights that decay over a time scale. A flicker between
    patterns barely moves it, whereas it would reset a pattern's age.

    The lanes' evidence is weighed by the forward algorithm of an HMM, whose states are the lags.

    Attributes:
        pattern_ids: (m,) by lag; -1 where none is known.
        mismatches: (len(TIME_SCALES), m) by lag, from 0 to 1.
        frame_count: How many frames were ever learned from.
    """

    STATE = {
        "frame_count": Array("frame_count", np.int64, least=0),
        "pattern_ids": Array("pattern_ids", np.int64, (...,), least=-1, used="frame_count"),
        "episodes": Array("_episodes", np.int64, (...,), used="frame_count"),
        "mismatches": Array("mismatches", float, (...,), used="frame_count", transient=True),
        "lane_fits": Array("_lane_fits", float, (...,), used="frame_count", optional=True, transient=True),
        "is_unbroken": Array("_is_unbroken", bool, transient=True),
    }

    def __init__(self, frame_duration: float) -> None:
        length = min(max(round(_SPAN / frame_duration), _LEAST_FRAMES), _MOST_FRAMES)
        self.pattern_ids: Ints = np.full(length, -1)
        self.mismatches: Floats = np.ones((len(TIME_SCALES), length))
        self.frame_count = 0
        self._episodes: Ints = np.zeros(length, dtype=np.int64)
        self._lane_fits: Floats = np.zeros(length)  # log odds by lag
        self._is_unbroken = False
        self._frame_duration = frame_duration
        self._decay = np.exp(-frame_duration / TIME_SCALES)[:, None]

    def add(self, pattern_id: int, *, starts_episode: bool, learn: bool) -> None:
        """Move the present on by one frame."""
        if starts_episode:
            self.forget_present()
        if learn:
            self.frame_count += 1
            episode = self._episodes[0] + (starts_episode or not self._is_unbroken)
            for column, newest in ((self._episodes, episode), (self.pattern_ids, pattern_id)):
                filled = column[: self.frame_count]
                filled[1:], filled[0] = filled[:-1], newest
        else:  # The history stands still, so each comparison moves on to a newer frame.
            self.mismatches[:, :-1] = self.mismatches[:, 1:]
            self.mismatches[:, -1] = 1.0
            self._lane_fits[:-1] = self._lane_fits[1:]
        self._is_unbroken = learn
        self._lane_fits *= np.exp(self._frame_duration / -_MEMORY)
        mismatches = self.mismatches[:, : self.frame_count]
        mismatches *= self._decay
        mismatches += (1 - self._decay) * (
            (self.pattern_ids[: self.frame_count] != pattern_id) | (pattern_id < 0)
        )

    def forget_present(self) -> None:
        """End a visit. At the next, the lights may be in any state."""
        self.mismatches[:], self._lane_fits[:] = 1.0, 0.0

    def align(self, log_likelihoods: Floats) -> Floats:
        """Take those of what the lanes show, under each of the newest frames. Return their weights."""
        fits = self._lane_fits[: len(log_likelihoods)]
        drift, jump = (min(rate * self._frame_duration, 1 / 3) for rate in (_DRIFT, _JUMP))
        odds = np.convolve(np.exp(fits), [drift, 1 - 2 * drift, drift])[1:-1]
        fits[:] = np.log(odds / odds.mean() + jump) + log_likelihoods
        return np.asarray(np.exp(-self.distances(len(fits))))

    def distances(self, count: int) -> Floats:
        """Return the negative log weights of the newest frames, by lag."""
        costs = _MISMATCH_COSTS * (_BESIDE_LANES if self._lane_fits[:count].any() else 1)
        return np.asarray(costs @ self.mismatches[:, :count] - self._lane_fits[:count])

    def following(self, lags: Ints, leads: Ints) -> Ints:
        """Return the (h, g) patterns that came (h,) frames after the (g,) lags, or -1 if that is unknown."""
        later = lags - leads[:, None]
        is_known: Bools = (later >= 0) & (self._episodes.take(later, mode="clip") == self._episodes[lags])
        return np.where(is_known, self.pattern_ids.take(later, mode="clip"), -1)

    def rename(self, new_ids: Mapping[int, int]) -> None:
        """Give patterns' frames to other ids, or to -1."""
        self.pattern_ids = replace_values(self.pattern_ids, new_ids)


class Forecaster:
    """The past frames that are most like the present vote for what followed them.

    Where the signal has a fixed cycle, a periodic forecast is mixed in.
    """

    def __init__(self, parameters: Parameters, history: PatternHistory, cycle: Cycle) -> None:
        self._horizons = np.array(parameters.forecast_horizons)
        self._leads = np.maximum(np.rint(self._horizons / parameters.frame_duration), 1).astype(np.int64)
        self._history, self._cycle = history, cycle

    def predict(self, current_id: int, pattern_ids: Ints, transition_matrix: Floats) -> Forecast:
        """Forecast from the history's present, given the (k,) patterns and their (k, k + 1) transitions."""
        pattern_ids = np.asarray(pattern_ids, dtype=np.int64)
        # The prior weighs as much as the nearest neighbour.
        votes = self._prior(current_id, pattern_ids, transition_matrix)
        votes[:, :-1] += self._votes(pattern_ids)
        votes /= votes.sum(axis=1, keepdims=True)
        if self._cycle.period:
            periodic = self._cycle.pattern_votes(self._horizons, pattern_ids)
            periodic *= self._cycle.share(1 - votes.max(axis=1, keepdims=True))
            votes *= 1 - periodic.sum(axis=1, keepdims=True)
            votes[:, :-1] += periodic
        return Forecast(self._horizons, pattern_ids, votes[:, :-1], votes[:, -1])

    def _votes(self, pattern_ids: Ints) -> Floats:
        """(h, k) the weight of the similar frames that each pattern followed."""
        distances = self._history.distances(self._history.frame_count + _NEIGHBOURS + 1)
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
