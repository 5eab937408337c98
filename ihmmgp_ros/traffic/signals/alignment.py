"""Aligns the present with the past, by the forward algorithm of an HMM whose states are the past frames.

What followed the likely frames forecasts the lights. A fixed plan's cycle profile competes with them.
"""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.signals.evidence import Evidence
from ihmmgp_ros.traffic.signals.timeline import Timeline

HORIZONS = np.arange(180.0)
"""s."""

# Evidence lasts for many frames, so each second of it counts only as so many observations.
_PASSING_RATE, _WAITING_RATE = 2.0, 0.5
_PATTERN_RATE = 0.3  # log likelihood for each second in the same pattern
_MEMORY = 12.0  # s in which evidence fades
_DRIFT = 0.2  # 1/s; the chance of gaining a frame on the past, or of losing one
_JUMP = 0.002  # 1/s; the chance of going on from any other frame
_SAMPLES = (np.arange(32) + 0.5) / 32
_PROFILE_MEMORY = 120.0  # s
_PROFILE_ODDS, _MOST_PROFILE_ODDS = 1.0, 6.0  # log odds, at first and either way


class Alignment(Stateful):
    """A probability for each past frame that the lights are now as they were then."""

    STATE = {
        "weights": Array("_weights", float, ("n",), least=0, transient=True),
        "profile_score": Array("_profile_score"),
    }

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._leads = np.rint(HORIZONS / frame_duration).astype(np.int64)
        self._weights: Floats = np.zeros(0)
        self._profile_score = 0.0

    def reset(self) -> None:
        """Start a visit, at which the lights may be in any state."""
        self._weights = np.zeros(0)

    def drop(self, count: int) -> None:
        """Forget the oldest frames."""
        self._weights = self._weights[count:]

    def step(self, timeline: Timeline, end: float, shows: Bools, is_alike: Bools) -> Floats:
        """Go on by one frame, and return the (2, g, h) votes for go and for stop at the HORIZONS.

        Args:
            timeline: The past.
            end: The frame's, in seconds.
            shows: (g, len(Evidence)) what any lane of each group shows.
            is_alike: (n,) which past frames have the present pattern.
        """
        passes = shows[:, Evidence.PASSING]
        waits = (shows[:, Evidence.WAITING] | shows[:, Evidence.BRAKING]) & ~passes
        counts = self._frame_duration * np.concatenate([_PASSING_RATE * passes, _WAITING_RATE * waits])
        weights = self._predicted(timeline.prior) * np.exp(counts @ timeline.log_likelihoods)
        log_likelihood = np.log(weights.sum())
        weights[is_alike] *= np.exp(_PATTERN_RATE * self._frame_duration)
        self._weights = weights / weights.sum()
        votes = self._following(timeline)

        if (profile := timeline.profile) and profile.valid[0] <= end <= profile.valid[1]:
            phases = profile.phases(end + HORIZONS)
            score = self._profile_score * np.exp(self._frame_duration / -_PROFILE_MEMORY)
            score += counts @ profile.log_likelihoods[:, phases[0]] - log_likelihood
            self._profile_score = min(max(float(score), -_MOST_PROFILE_ODDS), _MOST_PROFILE_ODDS)
            votes += (profile.votes[phases] - votes) / (1 + np.exp(-self._profile_score - _PROFILE_ODDS))
        return votes.transpose(1, 2, 0)

    def _predicted(self, prior: Floats) -> Floats:
        known = self._weights[: len(prior)]
        if not known.any():
            return prior
        drift, jump = (min(rate * self._frame_duration, 1 / 3) for rate in (_DRIFT, _JUMP))
        moved = np.convolve(known, [drift, 1 - 2 * drift, drift])[: len(prior)]
        moved **= np.exp(self._frame_duration / -_MEMORY)
        weights = jump * prior
        weights[: len(moved)] += moved * ((1 - jump) / moved.sum())
        return weights

    def _following(self, timeline: Timeline) -> Floats:
        """Return the (h, 2, g) mean votes after frames that are drawn by systematic resampling."""
        weights = self._weights
        rows: Ints = np.minimum(np.searchsorted(weights.cumsum(), _SAMPLES), len(weights) - 1)[:, None]
        later = rows + self._leads
        later[later >= timeline.visit_ends[rows]] = len(weights)
        past = timeline.votes.reshape(len(weights) + 1, -1)
        votes = past.take(later, axis=0).sum(axis=0) / len(_SAMPLES)
        votes[0] = weights @ past[:-1]
        return np.asarray(votes.reshape(len(HORIZONS), 2, -1))
