"""The probability of go: the forecast, updated by what a group's own lanes show, and capped for caution."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.signals.control import SignalTest
from ihmmgp_ros.traffic.signals.evidence import Evidence
from ihmmgp_ros.traffic.signals.timeline import Timeline

_LEAST_PROBABILITY = 0.002
_LOG_ODDS = {Evidence.PASSING: 2.0, Evidence.WAITING: -2.5, Evidence.BRAKING: -1.5}  # the first that shows
_MEMORY = 2.5  # s in which those fade
_CALL_TIME = 30.0  # s

# The terms of the floor on the probability of stop.
_FEW_CYCLES_WEIGHT = 0.7  # divided by the square of the number of cycles seen
_VIOLATION_WEIGHT = 1.3  # times the lowest violation rate among the group's lines
_DEFICIT_WEIGHT = 0.3  # times the signal test's score deficit
_HIGHEST_FLOOR = 0.4


class OwnEvidence(Stateful):
    """The log odds of go that the latest traffic of each of m lines' groups adds to the forecast."""

    STATE = {
        "log_odds": Array("_log_odds", float, ("m",), transient=True),
        "occupied": Array("_occupied", float, ("m",), transient=True),
    }

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._log_odds: Floats = np.zeros(0)
        self._occupied: Floats = np.zeros(0)  # seconds until its group counts as empty

    def __len__(self) -> int:
        return len(self._log_odds)

    @property
    def is_empty(self) -> Bools:
        """(m,) whether each line's group has had no vehicle for a while."""
        return self._occupied <= 0

    def reset(self, lines: int) -> None:
        """Start a visit."""
        self._log_odds, self._occupied = np.zeros((2, lines))

    def select(self, kept: Ints, added: int) -> None:
        """Keep some lines, and add others."""
        self._log_odds, self._occupied = (
            np.pad(each[kept], (0, added)) for each in (self._log_odds, self._occupied)
        )

    def update(self, forecast: Floats, shows: Bools) -> Floats:
        """Return (m,) probabilities of go, given their forecast, and the Evidence that each group shows."""
        has_vehicle = shows[:, Evidence.NOTHING + 1 :].any(axis=1)
        self._occupied = np.where(has_vehicle, _CALL_TIME, self._occupied - self._frame_duration)
        log_odds = self._log_odds * np.exp(self._frame_duration / -_MEMORY)
        log_odds[shows[:, Evidence.CREEPING] & (log_odds < 0)] = 0  # it may be setting off, or may not
        for kind, value in reversed(_LOG_ODDS.items()):
            log_odds[shows[:, kind]] = value
        self._log_odds = log_odds
        prior = forecast.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
        return np.asarray(prior / (prior + (1 - prior) * np.exp(-log_odds)))


def stop_floors(timeline: Timeline, test: SignalTest, is_empty: Bools) -> Floats:
    """Return each line's least probability of stop, since its labels may be too few or wrong."""
    violation_rates = np.where(timeline.members, test.violation_rates, 1).min(axis=1)
    total = (
        _FEW_CYCLES_WEIGHT / np.maximum(timeline.cycles, 1) ** 2
        + _VIOLATION_WEIGHT * violation_rates
        + _DEFICIT_WEIGHT * test.score_deficit
    )
    may_be_skipped = timeline.may_need_call[timeline.groups] & is_empty
    return np.where(may_be_skipped, _HIGHEST_FLOOR, np.minimum(total[timeline.groups], _HIGHEST_FLOOR))
