"""Times that are written as dates, as times of day, or as counts of frames."""

import re

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Floats, Ints, Points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.options import PACKED, ReadOptions
from ihmmgp_ros.formats.tables.values.cells import CellReader, TextColumn
from ihmmgp_ros.formats.tables.values.packed_times import as_iso, past_midnight, unpacked_times_of_day
from ihmmgp_ros.formats.tables.values.units import si_factor, split_heading

_ISO_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"(\d{1,3}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)\s*(am|pm|z)?", re.IGNORECASE)
_COUNT = re.compile(r".*(frame|step|tick)s?(id|no|nr|num|number|idx|index|count)?")


def counts_frames(heading: str) -> bool:
    """Whether a time's heading is such as "frame" or "frameNum"."""
    title, unit = split_heading("t", heading)
    return bool(_COUNT.fullmatch(unit or title))


def is_written_out(cells: CellReader, column: int) -> bool:
    """Whether a column's times are dates or times of day, and not numbers."""
    times = [as_iso(row[column]) for row in cells.first_rows if len(row) > column]
    if 2 * sum(bool(_ISO_TIME.match(time) or _TIME_OF_DAY.fullmatch(time)) for time in times) > len(times):
        return True
    if 2 * len(others := [time for time in times if ":" in time or "/" in time]) > len(times):
        raise InputError(
            f"the time {others[0][:40]} is unclear; write seconds, 12:00:00.5 or 2024-01-31T12:00:00.5Z"
        )
    return False


def seconds_of(times: TextColumn, days: TextColumn | None = None) -> Floats:
    """Return seconds since 1970 or, for times of day with no column of days, since midnight."""
    texts = list(map(as_iso, times.texts))
    if 2 * sum(bool(_ISO_TIME.match(text)) for text in texts) >= sum(map(bool, texts)):
        return _since_1970(texts)[times.codes]
    return _on_days(np.array([_since_midnight(text) for text in texts])[times.codes], days)


def seconds_of_numbers(
    values: Floats,
    heading: str,
    options: ReadOptions,
    tracks: Ints,
    points: Points,
    days: TextColumn | None = None,
) -> Floats:
    """Return seconds, given (m,) numbers in the unit of the options or the heading, or packed as HHMMSS."""
    unit = options.time_unit or split_heading("t", heading)[1]
    is_certain = options.frame_rate or options.time_unit == "s" or (counts_frames(heading) and unit != PACKED)
    if not is_certain and (seconds := unpacked_times_of_day(values, tracks, points, unit)) is not None:
        return _on_days(seconds, days)
    return values * si_factor("t", heading, options)


def _on_days(seconds: Floats, days: TextColumn | None) -> Floats:
    midnights = _since_1970([f"{day} 00:00" for day in days.texts]) if days else np.zeros(0)
    if days and np.isfinite(midnights).any():
        return np.asarray(midnights[days.codes] + seconds)
    if days and len(others := [day for day in days.texts if re.search(r"\d", day)]) > 1:
        raise InputError(f"the date {others[0][:40]} is unclear; write dates as 2024-01-31")
    return past_midnight(seconds)


def _since_1970(texts: list[str]) -> Floats:
    """A time that names no zone is UTC."""
    texts = [
        text.upper().replace(",", ".").removesuffix(" UTC") if _ISO_TIME.match(text) else "" for text in texts
    ]
    times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    return np.asarray((times - pd.Timestamp(0, tz="UTC")).total_seconds())


def _since_midnight(text: str) -> float:
    if not (match := _TIME_OF_DAY.fullmatch(text)):
        return np.nan
    hours, half = int(match[1]), (match[4] or "").lower()
    if half in ("am", "pm"):
        hours = hours % 12 + 12 * (half == "pm")
    return 3600 * hours + 60 * int(match[2]) + float(match[3].replace(",", "."))
