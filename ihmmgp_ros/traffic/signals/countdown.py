"""Reads the times until go and until stop off a forecast of the lights, and calibrates their ranges."""

from __future__ import annotations

import math

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, join
from ihmmgp_ros.state import Array, Stateful, Table
from ihmmgp_ros.traffic.signals.evidence import Evidence
from ihmmgp_ros.traffic.signals.labels import START

HORIZONS = np.arange(180.0)
"""s."""

_TAIL = 0.1  # of the forecast's peak, at which a range ends
_SURELY_GREEN = 0.97  # likewise. Vehicles also pass on amber, so a green may end sooner than it seems
_LASTING = 3  # s for which a green must last, so that the end of one is not taken for a start
_LEAST_VOTES = 1e-4
_LONGEST_GAP = 10  # s
_LEAST_PEAK = 0.1

_WAIT = np.dtype([("is_open", "?"), ("earliest", "f8"), ("latest", "f8"), ("last_seen", "f8")])
_MISSES = 0.13
_GAIN = 0.15
_MOST_NARROWING = 0.05  # a margin is a share of the countdown
_LOG_MARGINS = (-5.0, -0.7)
_LEAD = 10.0  # s that are added to a countdown, since one that is nearly over may still be wrong
_RESOLUTION = 0.5  # s; no range ends nearer to the expected time


def countdowns(votes: Floats, is_green: Bools) -> Floats:
    """Return the (2, g, 3) seconds until go and until stop: expected, earliest and latest, or NaN.

    Args:
        votes: (2, g, h) for go and for stop.
        is_green: (g,) whether each light is green now.
    """
    totals = votes[0] + votes[1]
    is_known = totals > _LEAST_VOTES
    shares = votes[0] / np.maximum(totals, _LEAST_VOTES)
    # An actuated signal's greens vary, so that no later moment is surely green. Its rise still shows.
    levels = shares / np.maximum(shares[:, _LASTING:].max(axis=1, keepdims=True), _LEAST_PEAK)
    is_stop, is_go = (levels < 0.5) & is_known, levels >= 0.5
    is_go[:, :-_LASTING] &= is_go[:, _LASTING:]

    first_stop = _first(is_stop, np.zeros(len(levels)))
    go = _first(is_go, np.where(is_green, first_stop, 0))
    stop = np.where(is_green, first_stop, _first(is_stop, go))
    # A whole green may lie in a stretch that was never seen.
    unseen = _first((~is_known).cumsum(axis=1) > _LONGEST_GAP, np.zeros(len(levels)))
    go[go > unseen] = stop[stop > unseen] = np.nan
    is_low = levels < _TAIL
    until_go = _with_range(go, is_low, levels > 1 - _TAIL)
    return np.array([until_go, _with_range(stop, levels > _SURELY_GREEN, is_low & is_known)])


def _first(is_met: Bools, earliest: Floats) -> Floats:
    """Return each row's first horizon that meets a condition, from its earliest on."""
    is_met = is_met & (earliest[:, None] <= HORIZONS)
    return np.where(is_met.any(axis=1), HORIZONS[is_met.argmax(axis=1)], np.nan)


def _with_range(change: Floats, is_before: Bools, is_after: Bools) -> Floats:
    earliest = (HORIZONS * (is_before & (change[:, None] > HORIZONS))).max(axis=1)
    latest = np.fmin(_first(is_after, change), HORIZONS[-1])
    return np.maximum(np.array([change - 0.5, earliest, latest]).T, 0)


class RangeCalibration(Stateful):
    """Widens or narrows all ranges by how each wait ends, which is adaptive conformal inference.

    Nobody shows when exactly a green ends, so the ranges until stop are widened alike, but never narrowed.
    """

    STATE = {"log_margin": Array("_log_margin"), "waits": Table("_waits", _WAIT, transient=True)}

    def __init__(self) -> None:
        self._log_margin = math.log(2 * _MOST_NARROWING)
        self._waits: Records = np.zeros(0, _WAIT)

    def __len__(self) -> int:
        return len(self._waits)

    def select(self, kept: Ints, added: int) -> None:
        """Keep some lines, and add others."""
        self._waits = join(self._waits.take(kept), np.zeros(added, _WAIT))

    def calibrated(self, until: Floats) -> Floats:
        """Apply the margin to what `countdowns` gave."""
        margin = math.exp(self._log_margin) - _MOST_NARROWING
        return np.array([_widened(until[0], margin), _widened(until[1], max(margin, 0))])

    def update(self, evidence: Ints, end: float, until_go: Floats) -> None:
        """Take a frame's (m,) evidence, and the countdowns that were given in it."""
        waits, is_waiting = self._waits, evidence == Evidence.WAITING.value
        waits["last_seen"][is_waiting] = end
        if (is_new := is_waiting & ~waits["is_open"] & (until_go[:, 0] >= 0)).any():
            waits["earliest"][is_new], waits["latest"][is_new] = end + until_go[is_new, 1:].T
            waits["is_open"] |= is_new
        if (is_over := waits["is_open"] & (evidence == Evidence.PASSING.value)).any():
            ended = waits.compress(is_over & (end - waits["last_seen"] <= START))
            misses = (ended["last_seen"] < ended["earliest"]) | (ended["last_seen"] > ended["latest"])
            step = _GAIN * (misses - _MISSES).sum()
            self._log_margin = float(np.clip(self._log_margin + step, *_LOG_MARGINS))
            waits["is_open"] &= ~is_over


def _widened(countdowns: Floats, margin: float) -> Floats:
    expected, earliest, latest = countdowns.T
    margins = margin * (expected + _LEAD)
    earliest = np.maximum(np.minimum(earliest - margins, expected - _RESOLUTION), 0)
    return np.array([expected, earliest, np.maximum(latest + margins, expected + _RESOLUTION)]).T
