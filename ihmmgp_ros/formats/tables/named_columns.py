"""Tables that name their columns: the plain format, DLR-UT's, INTERACTION's, and any that --column maps."""

import logging
import re
from collections import Counter

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Bools, Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.formats.tables.cells import CellReader, TextColumn
from ihmmgp_ros.formats.tables.classes import PROBABILITY_PREFIX, vehicles_by_name, vehicles_by_probability
from ihmmgp_ros.formats.tables.columns import find_columns, si_factor
from ihmmgp_ros.formats.tables.header import Header, key
from ihmmgp_ros.formats.tables.ids import read_ids
from ihmmgp_ros.formats.tables.rows import LATEST_SECOND, TrackRows, choose_period, to_stamps_ns, usable_rows
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_ISO_TIME = re.compile(r"\d{4}-?\d\d-?\d\d[T ]\d\d:?\d\d", re.IGNORECASE)
_SLOWEST_SAMPLING = 10.0
"""s. Tracks with longer steps more likely have their times in milliseconds."""

_logger = logging.getLogger(__name__)


def read_named_columns(
    cells: CellReader, header: Header, options: ReadOptions, dropped: Counter[str]
) -> TrackRows:
    """Return the usable rows, ordered by track and then time."""
    options.refuse("a table that is not NGSIM's", "site", "intersection")
    columns = find_columns(header, options)
    if (cases := header.find("case_id")) is not None:
        columns["case"] = cases
    probabilities = _probability_columns(header) if "class" not in columns else {}
    as_text = {"id", "class", "t"} if has_dates(cells, columns["t"]) else {"id", "class"}
    factors = {
        name: si_factor(name, header.headings[column], options)
        for name, column in columns.items()
        if name not in as_text | {"case"}
    }
    numbers, texts = cells.read(
        {name: column for name, column in (columns | probabilities).items() if name not in as_text},
        {name: column for name, column in columns.items() if name in as_text},
        dropped,
    )
    numbers |= {name: numbers[name] * factor for name, factor in factors.items()}

    seconds = seconds_of_dates(texts["t"]) if "t" in texts else numbers["t"]
    _check_values(
        numbers | {"t": seconds}, {name: header.headings[column] for name, column in columns.items()}
    )
    ids, tracks, has_id = read_ids(texts["id"], cells.style)
    is_vehicle = vehicles_by_name(texts["class"]) if "class" in texts else None
    if probabilities:
        is_vehicle = vehicles_by_probability({name: numbers[name] for name in probabilities})
    positions = np.column_stack([numbers["x"], numbers["y"]])
    rows = TrackRows(
        to_stamps_ns(np.nan_to_num(seconds)), tracks, ids, positions, _velocities(numbers), is_vehicle
    )

    known = has_id & np.isfinite(seconds)
    if "case" in numbers:
        known &= np.isfinite(numbers["case"])
        chosen = _chosen_case(numbers["case"], options.period)
        rows, known = rows[chosen], known[chosen]
    else:
        choose_period(1, lambda _: "the whole table", options.period)
    rows, _ = usable_rows(rows, known, dropped)
    _check_sampling(rows)
    return rows


def _probability_columns(header: Header) -> dict[str, int]:
    keys = [key(heading) for heading in header.headings]
    return {
        name.removeprefix(PROBABILITY_PREFIX): column
        for column, name in enumerate(keys)
        if name.startswith(PROBABILITY_PREFIX) and name != PROBABILITY_PREFIX
    }


def has_dates(cells: CellReader, column: int) -> bool:
    """Whether a column's times are ISO dates, and not numbers."""
    times = [row[column] for row in cells.first_rows if len(row) > column]
    if 2 * sum(bool(_ISO_TIME.match(time)) for time in times) > len(times):
        return True
    if 2 * len(others := [time for time in times if ":" in time or "/" in time]) > len(times):
        raise InputError(f"the time {others[0][:40]} is unclear; write seconds, or 2024-01-31T12:00:00.5Z")
    return False


def seconds_of_dates(dates: TextColumn) -> Floats:
    """Return epoch seconds. A time that names no zone is UTC."""
    texts = [
        text.upper().replace(",", ".").removesuffix(" UTC") if _ISO_TIME.match(text) else ""
        for text in dates.texts
    ]
    times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    seconds: Floats = (times - pd.Timestamp(0, tz="UTC")).total_seconds().to_numpy()[dates.codes]
    return seconds


def _check_values(numbers: dict[str, Floats], headings: dict[str, str]) -> None:
    empty = [
        name
        for name in ("t", "x", "y", "vx", "vy", "case")
        if name in numbers and not np.isfinite(numbers[name]).any()
    ]
    if empty and empty != ["vx", "vy"]:
        raise InputError(f"the column {headings[empty[0]]} holds no values; fill it in")
    if 2 * np.sum(np.abs(numbers["t"]) > LATEST_SECOND) > len(numbers["t"]):
        raise InputError(f"times such as {np.nanmedian(numbers['t']):.0f} are not seconds; give --time-unit")


def _velocities(numbers: dict[str, Floats]) -> Floats | None:
    if "vx" in numbers and np.isfinite(numbers["vx"]).any():
        return np.column_stack([numbers["vx"], numbers["vy"]])
    _logger.warning("the table has no vx and vy, so velocities come from its positions")
    return None


def _chosen_case(cases: Floats, period: int | None) -> Bools:
    """Treat INTERACTION's cases as periods. Rows with no case stay, to be counted as dropped."""
    numbers, counts = np.unique(cases[np.isfinite(cases)], return_counts=True)
    index = choose_period(len(numbers), lambda i: f"case_id {numbers[i]:g}, {counts[i]:,} rows", period)
    chosen: Bools = (cases == numbers[index]) | ~np.isfinite(cases)
    return chosen


def _check_sampling(rows: TrackRows) -> None:
    steps_ns = np.diff(rows.stamps_ns)[rows.tracks[1:] == rows.tracks[:-1]]
    if len(steps_ns) and (step := np.median(steps_ns) / NANOSECONDS) >= _SLOWEST_SAMPLING:
        _logger.warning("a track's samples are %g s apart; if times are not seconds, give --time-unit", step)
