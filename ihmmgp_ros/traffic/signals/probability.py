"""The probability of go: a forecast that may be wrong, updated by what the traffic shows now.

Any green may end at any moment, so go is sure only for a few seconds after a vehicle has shown it, and for
fewer with less *trust* in the forecast, from 0 to 1. With none, go is never sure.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, join, make_records
from ihmmgp_ros.state import Array, Stateful, Table
from ihmmgp_ros.traffic.signals.evidence import Evidence
from ihmmgp_ros.traffic.signals.labels import SHORTEST_RED
from ihmmgp_ros.traffic.signals.timeline import Timeline

BOUNDS = (0.04, 0.86)
"""Of the probability of go, without evidence from now."""

_LINE = np.dtype([("log_odds", "f8"), ("age", "f8")])  # the age is the seconds since its green was shown
_HOLD = 4.0  # s. The last vehicle may pass 2 s into an amber of 3 s, which leaves 3 s on red at worst
_BORNE_OUT = 0.1  # with less, a lane may have an arrow that has ended, and stray tracks
_UNTRUSTED = 0.55  # the upper bound, for a forecast with no trust
_SHOWN = (1.85, 3.0)  # the log odds that a vehicle gives by going: with no trust, and with all
_MEMORY = 4.0  # s in which those fade
_DOUBT_RATE = 0.3  # log odds a second, while a vehicle of the group halts
# The log likelihood that noise may cost a frame, and what it takes beyond that to lose all credit.
_NOISE, _SHOCK = 0.5, 5.0
_RECOVERY = 90.0  # s in which that is made good, if the traffic fits the forecast


class Belief(Stateful):
    """What the latest traffic says of m lines' lights, and of the forecast.

    Attributes:
        credit: From 0 to 1: how well the forecast has fitted the traffic of late.
    """

    STATE = {"": Table("_lines", _LINE, transient=True), "credit": Array("credit", least=0)}

    def __init__(self, frame_duration: float) -> None:
        self.credit = 0.0
        self._frame_duration = frame_duration
        self._lines: Records = np.zeros(0, _LINE)

    def __len__(self) -> int:
        return len(self._lines)

    def select(self, kept: Ints, added: int) -> None:
        """Keep some lines, and add others."""
        self._lines = join(self._lines.take(kept), make_records(_LINE, age=np.full(added, SHORTEST_RED)))

    def score(self, log_likelihood: float) -> None:
        """Take that of a frame's evidence under the forecast, against chance."""
        gain = min(max(log_likelihood / _SHOCK, 0), self._frame_duration / _RECOVERY)
        loss = max(-log_likelihood - _NOISE, 0) / _SHOCK
        self.credit = min(max(self.credit + gain - loss, 0.0), 1.0)

    def observe(self, evidence: Ints, timeline: Timeline, vouches: Bools, shown: Floats) -> None:
        """Take in a frame's (m,) evidence.

        `vouches` is (m, m) whether the first line has shared the second one's green under the present plan.
        `shown` is the (m,) share of the forecast's go that each lane's own vehicles have borne out.
        """
        lines, goes = self._lines, evidence >= Evidence.PASSING.value
        waits, brakes = evidence == Evidence.WAITING.value, evidence == Evidence.BRAKING.value
        is_held, is_cut_off = timeline.peers @ waits, timeline.rivals @ (evidence == Evidence.PASSING.value)
        lends = vouches & goes & (~is_held & (shown > _BORNE_OUT))[:, None]
        log_odds = lines["log_odds"] * np.exp(self._frame_duration / -_MEMORY)
        log_odds -= _DOUBT_RATE * self._frame_duration * (timeline.peers @ (waits | brakes))
        log_odds[is_cut_off & (log_odds > 0)] = 0
        log_odds[goes | lends.any(axis=1)] = _SHOWN[1]
        lines["log_odds"] = np.where(waits, -_SHOWN[1], log_odds)

        # A vehicle that goes while its group waits may be turning on red.
        is_belied = is_held | ((is_cut_off | (shown <= _BORNE_OUT)) & ~goes)
        halts = (evidence > Evidence.NOTHING.value) & ~goes
        ages = np.where(is_belied | halts, SHORTEST_RED, lines["age"] + self._frame_duration)
        # Any green may begin a new phasing, so a peer only keeps one sure, unless the traffic rules that out.
        lends &= (ages < SHORTEST_RED)[:, None] | timeline.inseparable(waits)
        lines["age"] = np.where((goes | lends.any(axis=1)) & ~is_belied, 0, ages)

    def go(self, forecast: Floats, confidence: float) -> Floats:
        """Return (m,) probabilities, given their forecast, and the confidence that there is a signal."""
        trust = min(confidence, self.credit) * np.minimum(2 * forecast, 1) ** 2
        # The present evidence has already had its say in the forecast, so a doubtful one gets little more.
        ceilings = (
            0.5 + (np.interp(trust, (0, 1), (_UNTRUSTED, BOUNDS[1])) - 0.5) * np.abs(2 * forecast - 1) ** 1.5
        )
        prior, log_odds = np.maximum(np.minimum(forecast, ceilings), BOUNDS[0]), self._lines["log_odds"]
        log_odds = np.minimum(log_odds, log_odds * np.interp(trust, (0, 1), _SHOWN) / _SHOWN[1])
        go: Floats = expit(logit(prior) + log_odds)
        return np.where(self._lines["age"] <= _HOLD, go, np.minimum(go, BOUNDS[1]))
