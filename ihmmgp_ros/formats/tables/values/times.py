"""Times that are written as dates, as times of day, or as counts of frames."""

import re

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.tables.values.cells import CellReader, TextColumn
from ihmmgp_ros.formats.tables.values.units import split_heading

_ISO_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d", re.IGNORECASE)
_TIME_OF_DAY = re.compile(r"(\d{1,3}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)\s*(am|pm|z)?", re.IGNORECASE)
_COUNT = re.compile(r".*(frame|step|tick)s?(id|no|nr|num|number|idx|index|count)?")
_DAY = 86_400.0


def counts_frames(heading: str) -> bool:
    """Whether a time's heading is such as "frame" or "frameNum"."""
    title, unit = split_heading("t", heading)
    return bool(_COUNT.fullmatch(unit or title))


def is_written_out(cells: CellReader, column: int) -> bool:
    """Whether a column's times are dates or times of day, and not numbers."""
    times = [row[column] for row in cells.first_rows if len(row) > column]
    if 2 * sum(bool(_ISO_TIME.match(time) or _TIME_OF_DAY.fullmatch(time)) for time in times) > len(times):
        return True
    if 2 * len(others := [time for time in times if ":" in time or "/" in time]) > len(times):
        raise InputError(
            f"the time {others[0][:40]} is unclear; write seconds, 12:00:00.5 or 2024-01-31T12:00:00.5Z"
        )
    return False


def seconds_of(times: TextColumn, days: TextColumn | None = None) -> Floats:
    """Return seconds since 1970 or, for times of day with no column of days, since midnight."""
    if 2 * sum(bool(_ISO_TIME.match(text)) for text in times.texts) >= sum(map(bool, times.texts)):
        return _since_1970(times.texts)[times.codes]
    seconds = np.array([_since_midnight(text) for text in times.texts])
    midnights = _since_1970([f"{day} 00:00" for day in days.texts]) if days else np.zeros(0)
    if days and np.isfinite(midnights).any():
        return np.asarray(midnights[days.codes] + seconds[times.codes])
    if days and len(others := [day for day in days.texts if re.search(r"\d", day)]) > 1:
        raise InputError(f"the date {others[0][:40]} is unclear; write dates as 2024-01-31")
    return _past_midnight(seconds)[times.codes]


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


def _past_midnight(seconds: Floats) -> Floats:
    """Unwrap times of day: a gap of over half a day means that the recording ran past midnight."""
    known = np.unique(seconds[np.isfinite(seconds)])
    gaps = np.diff(known)
    if gaps.max(initial=0.0) <= _DAY / 2 or known[-1] >= _DAY:
        return seconds
    return np.where(seconds <= known[gaps.argmax()], seconds + _DAY, seconds)
