"""The probability of go: a forecast that may be wrong, updated by what the traffic shows now.

The forecast alone never reaches SURE, so go is sure only for some seconds after a vehicle has shown the
green. How many depends on the forecast's *trust*, from 0 to 1. With none, go is never sure.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logit

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.signals.evidence import Evidence

BOUNDS = (0.04, 0.86)
"""Of the probability of go, without evidence from now."""

_UNTRUSTED = 0.55  # the upper bound, for a forecast with no trust
_SHOWN = (1.85, 3.0)  # the log odds that a vehicle gives by going: with no trust, and with all
# s in which those fade. A change of stage would show sooner while all conflicting lanes have a queue.
_MEMORIES = (3.3, 8.0)
_UNTIMED = 0.4  # the share of that gain that holds without a cycle
_DOUBT_RATE = 0.3  # log odds a second, while a vehicle of the group halts
# The log likelihood that noise may cost a frame, and what it takes beyond that to lose all credit.
_NOISE, _SHOCK = 0.5, 5.0
_RECOVERY = 90.0  # s in which that is made good, if the traffic fits the forecast


class Belief(Stateful):
    """What the latest traffic says of m lines' lights, and of the forecast.

    Attributes:
        credit: From 0 to 1: how well the forecast has fitted the traffic of late.
    """

    STATE = {
        "log_odds": Array("_log_odds", float, ("m",), transient=True),
        "credit": Array("credit", least=0, optional=True),
    }

    def __init__(self, frame_duration: float) -> None:
        self.credit = 0.0
        self._frame_duration = frame_duration
        self._log_odds: Floats = np.zeros(0)

    def __len__(self) -> int:
        return len(self._log_odds)

    def select(self, kept: Ints, added: int) -> None:
        """Keep some lines, and add others."""
        self._log_odds = np.pad(self._log_odds[kept], (0, added))

    def score(self, log_likelihood: float) -> None:
        """Take that of a frame's evidence under the forecast, against chance."""
        gain = min(max(log_likelihood / _SHOCK, 0), self._frame_duration / _RECOVERY)
        loss = max(-log_likelihood - _NOISE, 0) / _SHOCK
        self.credit = min(max(self.credit + gain - loss, 0.0), 1.0)

    def observe(self, evidence: Ints, peers: Bools, rivals: Bools, vouches: Bools, timed: float) -> None:
        """Take in a frame's (m,) evidence. Any peer or rival can show stop, but only some lines show go.

        Args:
            evidence: Of Evidence.
            peers: (m, m) which lines are of one group.
            rivals: (m, m) which are never green together.
            vouches: (m, m) whether the second line's vehicles show the first one's green.
            timed: The cycle's weight in the forecast. Without one, a green may end at any moment.
        """
        goes, waits = evidence >= Evidence.PASSING.value, evidence == Evidence.WAITING.value
        is_held, is_braking = peers @ waits, peers @ (evidence == Evidence.BRAKING.value)
        queued = (rivals & is_held).sum(axis=1) / np.maximum(rivals.sum(axis=1), 1)
        memories = np.interp(max(timed, _UNTIMED) * queued * (self._log_odds > 0), (0, 1), _MEMORIES)
        log_odds = self._log_odds * np.exp(-self._frame_duration / memories)
        log_odds -= _DOUBT_RATE * self._frame_duration * (is_held | is_braking)
        log_odds[(rivals @ goes) & (log_odds > 0)] = 0
        log_odds[goes | (vouches @ goes & ~is_held)] = _SHOWN[1]
        log_odds[waits] = -_SHOWN[1]
        self._log_odds = log_odds

    def go(self, forecast: Floats, support: Floats) -> Floats:
        """Return (m,) probabilities, given their forecast, and how well the past supports that, up to 1."""
        trust = np.minimum(support, self.credit) * np.minimum(2 * forecast, 1) ** 2
        # The present evidence has already had its say in the forecast, so a doubtful one gets little more.
        ceilings = (
            0.5 + (np.interp(trust, (0, 1), (_UNTRUSTED, BOUNDS[1])) - 0.5) * np.abs(2 * forecast - 1) ** 1.5
        )
        prior = np.maximum(np.minimum(forecast, ceilings), BOUNDS[0])
        log_odds = np.minimum(self._log_odds, self._log_odds * np.interp(trust, (0, 1), _SHOWN) / _SHOWN[1])
        return np.asarray(expit(logit(prior) + log_odds))
