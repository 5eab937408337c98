"""Clock times whose digits are packed into one number, such as 153012.2 or 20200714153012200."""

import logging
import re

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.misreading import LONGEST_STEP
from ihmmgp_ros.formats.reading.options import PACKED
from ihmmgp_ros.formats.tables.values.numbers import tidied

_LONG_NUMBER = re.compile(  # of 14 digits or more: plain, grouped in thousands, or scientific
    r"\d{8}[_-]?\d{6}[\d.,]*|\d{1,3}(\D\d{3}){4}[\d.,' ]*|\d[.,]\d+e\+(1[3-9]|2[0-2])", re.IGNORECASE
)
_DATE_AND_TIME = re.compile(
    r"(199\d|20[0-4]\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-3])([0-5]\d)([0-5]\d)(\d*)"
)
_HOUR, _DAY = 3600.0, 86_400.0
_SHORTEST_STEP = 1e-3  # s; no tracker is faster
_FRACTION_DIGITS = range(10)
_PROBED_VALUES = 1000
_LEAST_VALID_SHARE = 0.95

_logger = logging.getLogger(__name__)


def as_iso(text: str) -> str:
    """Rewrite YYYYMMDDHHMMSS and any further digits in ISO 8601. Other text stays as it is."""
    if not _LONG_NUMBER.fullmatch(plain := tidied(text)):
        return text
    match = _DATE_AND_TIME.fullmatch(re.sub(r"[eE].*|\D", "", plain).ljust(15, "0"))
    return match.expand(r"\1-\2-\3T\4:\5:\6.\7") if match else text


def unpacked_times_of_day(values: Floats, tracks: Ints, points: Points, unit: str) -> Floats | None:
    """Return (m,) seconds since midnight if the values are HHMMSS and any further digits, or else None.

    Gaps from 60 to 100 prove nothing, since clips may lie 100 s apart. Tracks that drive across them do.

    Args:
        values: (m,) as written.
        tracks: (m,) the track of each.
        points: (m,) their positions, in any unit.
        unit: What an option or the heading says, or "".
    """
    probed = values[:: len(values) // _PROBED_VALUES + 1]
    probed = probed[np.isfinite(probed)]
    for digits in _FRACTION_DIGITS if len(probed) else ():
        if digits and (probed % 1).any():
            break
        some = _since_midnight(probed / 10**digits)
        if np.isfinite(some).mean() < _LEAST_VALID_SHARE:
            continue
        seconds = _since_midnight(values / 10**digits)
        if unit == PACKED:
            return seconds
        if len(np.unique(some[np.isfinite(some)] // 60)) < 2:  # within a minute, both readings are alike
            continue
        step, is_proven = _crossings(_unwrapped(seconds), tracks, points)
        if is_proven:
            _logger.warning("reading times such as %.15g as HHMMSS%s", probed[0], "f" * digits)
            return seconds
        # Numbers that start near 0 count from the start of a recording.
        if not unit and _SHORTEST_STEP <= step <= LONGEST_STEP and np.nanmin(some) >= _HOUR:
            raise InputError(
                f"times such as {probed[0]:.15g} may be times of day, or plain numbers with gaps; "
                f"give --time-unit {PACKED}, or --time-unit s or another unit"
            )
    if unit == PACKED:
        raise InputError("the times are not HHMMSS and any further digits; check --time-unit")
    return None


def past_midnight(seconds: Floats) -> Floats:
    """Put (m,) times of day in order, or refuse them if they may or may not run past midnight."""
    known = np.unique(seconds[np.isfinite(seconds)])
    gaps = np.diff(known)
    if gaps.max(initial=0.0) <= _HOUR or known[-1] >= _DAY:
        return seconds
    at, over_midnight = int(gaps.argmax()), known[0] + _DAY - known[-1]
    if gaps[at] > _DAY / 2 and over_midnight <= _HOUR:
        return _unwrapped(seconds)
    early, late = np.flatnonzero(seconds <= known[at]), np.flatnonzero(seconds > known[at])
    is_stray = at in (0, len(gaps) - 1)
    if gaps[at] <= over_midnight or is_stray or early[-1] < late[0]:
        return seconds
    raise InputError("the times of day may run past midnight; write them as 2024-01-31T12:00:00.5")


def _unwrapped(seconds: Floats) -> Floats:
    """Take times of day that are over half a day before the latest to be on the next day."""
    return np.where(seconds < np.nanmax(seconds) - _DAY / 2, seconds + _DAY, seconds)


def _since_midnight(packed: Floats) -> Floats:
    hours, minutes, seconds = packed // 10_000, packed // 100 % 100, packed % 100
    is_valid = (packed >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)
    return np.where(is_valid, 3600 * hours + 60 * minutes + seconds, np.nan)


def _crossings(seconds: Floats, tracks: Ints, points: Points) -> tuple[float, bool]:
    """Return a track's usual step, and whether tracks move into the next minute as they do within one."""
    order = np.lexsort((seconds, tracks))
    steps, minutes, moves = (np.diff(each[order]) for each in (seconds, seconds // 60, points))
    is_step = (np.diff(tracks[order]) == 0) & (steps > 0) & np.isfinite(moves)
    within, across = is_step & (minutes == 0), is_step & (minutes == 1)
    if within.sum() <= across.sum() or (step := np.median(steps[within])) > LONGEST_STEP:  # as 0, 50, 100 ms
        return np.nan, False
    across &= steps <= 3 * step
    fast = np.percentile(np.abs(moves[within]) / steps[within], 90)
    speeds = np.abs(moves[across]) / steps[across]
    # One that stands proves nothing, and one that jumps is another under the same id.
    return float(step), bool(np.sum(speeds > fast / 3) > 2 * np.sum(speeds > 3 * fast))
