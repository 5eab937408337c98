"""Times that are written as dates, as times of day, as counts of frames, or packed into one number."""

import logging
import re
from collections.abc import Sequence
from typing import Any
from warnings import catch_warnings, simplefilter

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Floats, Ints, Points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.misreading import LONGEST_STEP
from ihmmgp_ros.formats.read_options import PACKED, ReadOptions
from ihmmgp_ros.formats.tables.headings import si_factor, split_heading
from ihmmgp_ros.formats.tables.table import Columns, text_column, tidied

_COUNT = re.compile(r".*(frame|step|tick)s?(id|no|nr|num|number|idx|index|count)?")
_DATE = re.compile(r"\d{8}|(\w+\W+){1,2}\w+\W+\d+")
_WRITTEN = re.compile(  # without a day, 15:30 may as well be minutes and seconds
    r"(?:(?=\d+:\d+:)|(.+?)[T_, ]+)(\d{1,3})(:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M)? ?(?:UTC|(Z|[-+][\d:]+))?",
    re.IGNORECASE,
)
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


def counts_frames(heading: str) -> bool:
    """Whether a time's heading is such as "frame" or "frameNum"."""
    title, unit = split_heading("t", heading)
    return bool(_COUNT.fullmatch(unit or title))


def is_written_out(times: Sequence[str]) -> bool:
    """Whether these are mostly dates or times of day, and not numbers."""
    return 2 * sum(":" in time or "/" in time for time in map(_unpacked, times)) > len(times)


def seconds_of(columns: Columns, heading: str, options: ReadOptions) -> Floats:
    """Return the column t in seconds: since 1970 if it or a column "day" has dates, or since midnight."""
    times, days = columns["t"], columns.get("day")
    if isinstance(times, np.ndarray):
        unit = options.time_unit or split_heading("t", heading)[1]
        is_plain = (
            options.frame_rate or options.time_unit == "s" or (counts_frames(heading) and unit != PACKED)
        )
        if is_plain or "x" not in columns or (seconds := _packed_times_of_day(columns, unit)) is None:
            return times * si_factor("t", heading, options)
    else:
        seconds, is_dated = _written_times(times.categories.tolist())
        seconds = seconds[times.codes]
        if 2 * np.isfinite(seconds).sum() < np.sum(times != ""):
            example = times[np.isnan(seconds) & (times != "")][0][:40]
            raise InputError(
                f"the time {example} is unclear; write seconds, 12:00:00.5 or 2024-01-31T12:00:00.5Z"
            )
        if is_dated:
            return np.asarray(seconds)
    written = [] if days is None else [day for day in days.categories if re.search(r"\d", day)]
    try:
        if days is not None and written:
            return np.asarray(_midnights(days.categories.tolist())[days.codes] + seconds)
    except InputError as error:
        if len(written) > 1:
            raise
        _logger.warning("leaving out the date, so times count from midnight: %s", error)
    return _past_midnight(seconds)


def _written_times(texts: list[str]) -> tuple[Floats, bool]:
    """Return seconds or NaN, and whether they count from 1970. A time that names no zone is UTC."""
    texts = [text if text.count(":") > 1 else _unpacked(text) for text in texts]
    if re.match(r"\d{4}-", max(texts[:9], key=len)):  # ISO 8601 is read faster in one piece
        seconds = _since_1970([text * (":" in text) for text in texts], format="ISO8601")
        if np.isfinite(seconds).sum() == sum(":" in text for text in texts):
            return seconds, True
    dates, days, clocks = zip(*map(_split_time, texts), strict=True)
    seconds = np.multiply(days, _DAY) + _since_1970(list(clocks), format="ISO8601")
    if 2 * sum(map(bool, dates)) <= np.isfinite(seconds).sum():
        return seconds, False
    column = text_column(dates, np.arange(len(dates)))
    return seconds + _midnights(column.categories.tolist())[column.codes], True


def _split_time(text: str) -> tuple[str, int, str]:
    """Return its date or "", the whole days in its hours, and its time of day on 1970-01-01."""
    if not (match := _WRITTEN.fullmatch(text)):
        return "", 0, ""
    date, hours, rest, half, zone = match.groups("")
    days, hour = divmod(int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours), 24)
    return date, days, f"1970-01-01 {hour:02}{rest.replace(',', '.')}{zone.upper()}"


def _midnights(texts: list[str]) -> Floats:
    """Return the start of each day, if the dates have one meaning in any order of day, month and year."""
    dates = [date if _DATE.fullmatch(date := re.sub(r"[T ]00:00:00$", "", text)) else "" for text in texts]
    first = next(filter(None, dates), "")
    if re.match(r"\d{4}", first):
        orders = ["yearfirst"]
    elif re.fullmatch(r"\d+\. ?\d+\. ?\d+", first):
        orders = ["dayfirst"]
    else:
        orders = ["yearfirst", "dayfirst", "monthfirst"]
    readings = [
        _since_1970(dates, dayfirst=each == "dayfirst", yearfirst=each == "yearfirst") for each in orders
    ]
    most = max(np.isfinite(each).sum() for each in readings)
    best, *others = (each for each in readings if np.isfinite(each).sum() == most)
    if not most or any(not np.array_equal(best, each, equal_nan=True) for each in others):
        raise InputError(
            f"the date {(first or max(texts, key=len))[:40]} is unclear; write dates as 2024-01-31"
        )
    return best


def _since_1970(texts: list[str], **style: Any) -> Floats:
    with catch_warnings():
        simplefilter("ignore")  # they are about the format that it infers
        times = pd.to_datetime(texts, utc=True, errors="coerce", **style)
    return np.asarray((times - pd.Timestamp(0, tz="UTC")).total_seconds())


def _unpacked(text: str) -> str:
    """Put the separators into a date and HHMMSS with any further digits. Other text stays as it is."""
    if not _LONG_NUMBER.fullmatch(plain := tidied(text)):
        return re.sub(r"^([\d-]{8,10}[T ]\d\d)(\d\d)(\d\d)", r"\1:\2:\3", plain)
    match = _DATE_AND_TIME.fullmatch(re.sub(r"[eE].*|\D", "", plain).ljust(15, "0"))
    return match.expand(r"\1-\2-\3T\4:\5:\6.\7") if match else text


def _packed_times_of_day(columns: Columns, unit: str) -> Floats | None:
    """Return seconds since midnight if t is HHMMSS and any further digits, or else None.

    Gaps from 60 to 100 prove nothing, since clips may lie 100 s apart. Tracks that drive across them do.
    `unit` is what an option or the heading says, or "".
    """
    values = columns["t"]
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
        tracks = columns["id"].codes if "id" in columns else np.zeros(len(values), int)
        step, is_proven = _crossings(_unwrapped(seconds), tracks, columns["x"] + 1j * columns["y"])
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


def _past_midnight(seconds: Floats) -> Floats:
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
