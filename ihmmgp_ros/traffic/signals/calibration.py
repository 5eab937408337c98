"""Calibrates the countdowns' ranges against the greens that then begin, by adaptive conformal inference."""

import math

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Records, join
from ihmmgp_ros.state import Array, Stateful, Table
from ihmmgp_ros.traffic.signals.evidence import Evidence
from ihmmgp_ros.traffic.signals.labels import START

_WAIT = np.dtype([("is_open", "?"), ("earliest", "f8"), ("latest", "f8"), ("last_seen", "f8")])
_MISSES = 0.13
_GAIN = 0.15
_MOST_NARROWING = 0.05  # a margin is a share of the countdown
_LOG_MARGINS = (-5.0, -0.7)
_LEAD = 10.0  # s that are added to a countdown, since one that is nearly over may still be wrong
_RESOLUTION = 0.5  # s; no range ends nearer to the expected time


class RangeCalibration(Stateful):
    """Notes the range at the start of each wait, and widens or narrows all ranges by how that wait ends.

    Nobody shows when exactly a green ends, so the ranges until stop are widened alike, but never narrowed.
    """

    STATE = {"log_margin": Array("_log_margin"), "waits": Table("_waits", _WAIT, transient=True)}

    def __init__(self) -> None:
        self._log_margin = math.log(2 * _MOST_NARROWING)
        self._waits: Records = np.zeros(0, _WAIT)

    def __len__(self) -> int:
        return len(self._waits)

    def reset(self, lines: int) -> None:
        """Start a visit."""
        self._waits = np.zeros(lines, _WAIT)

    def select(self, kept: Ints, added: int) -> None:
        """Keep some lines, and add others."""
        self._waits = join(self._waits.take(kept), np.zeros(added, _WAIT))

    def calibrated(self, until_go: Floats, until_stop: Floats) -> tuple[Floats, Floats]:
        """Apply the margin to (m, 3) expected, earliest and latest seconds."""
        margin = math.exp(self._log_margin) - _MOST_NARROWING
        return _widened(until_go, margin), _widened(until_stop, max(margin, 0))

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
