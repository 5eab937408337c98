"""NGSIM's trajectory tables: the original text files, the data portal's CSV, and copies of both."""

import logging
import unicodedata
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.read_options import DEGREES, METRES, ReadOptions
from ihmmgp_ros.formats.tables import headings as usual
from ihmmgp_ros.formats.tables.rows import (
    TrackRows,
    choose_period,
    count_drops,
    jumps,
    possible_values,
    to_stamps_ns,
    usable_rows,
    with_optional_checked,
)
from ihmmgp_ros.formats.tables.table import Columns, Table, keep, key, without_blank_end
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_START = (
    *("Vehicle_ID", "Frame_ID", "Total_Frames", "Global_Time", "Local_X", "Local_Y", "Global_X", "Global_Y"),
    *("v_Length", "v_Width", "v_Class", "v_Vel", "v_Acc", "Lane_ID"),
)
_ARTERIAL = ("O_Zone", "D_Zone", "Int_ID", "Section_ID", "Direction", "Movement")
_END = ("Preceding", "Following", "Space_Headway", "Time_Headway")
HEADINGS = (*_START, *_ARTERIAL, *_END, "Location")

_REQUIRED = ("Vehicle_ID", "Frame_ID", "Local_X", "Local_Y")
_COMPARED = ("Total_Frames", "Global_Time", "Global_X", "Global_Y")
_OPTIONAL = (*_COMPARED, "v_Length", "v_Vel", "Int_ID", "Direction", "Location")
_DISTINCTIVE = (
    "Total_Frames",
    "Global_X",
    "v_Length",
    "v_Class",
    "v_Vel",
    "v_Acc",
    "Int_ID",
    "Space_Headway",
)
_REPLACEABLE = {"id": "Vehicle_ID", "x": "Local_X", "y": "Local_Y"}
_STEP_MS = 100
_APPROACH = 30.0
"""m. Kept around an intersection, so that its queues are in view."""
_FOOT = METRES["ft"]
_HALF_WINDOW_NS = 700_000_000
"""The velocity comes from 15 samples, at 10 Hz."""
_LONGEST_STEP_NS = NANOSECONDS
_JITTER_SPEED = 0.2
"""m/s. Standing cars seem to move sideways this fast."""
_JITTER_SPEED_AT_REST = 1.0
"""m/s. The higher threshold for samples whose v_Vel is 0."""
_LONGEST_CAR_IN_METRES = 7.0
"""A typical car's v_Length is 15 in feet, and 4.5 in metres."""
_DIRECTIONS = {1: (1.0, 0.0), 2: (0.0, 1.0), 3: (-1.0, 0.0), 4: (0.0, -1.0)}  # east, north, west, south

_logger = logging.getLogger(__name__)


def is_ngsim(table: Table, options: ReadOptions) -> bool:
    """Whether the table is NGSIM's, and no option requires it to be read as a plain table."""
    is_overruled = (
        options.columns.keys() - _REPLACEABLE.keys()
        or not all(map(table.find, options.columns.values()))
        or options.length_unit == DEGREES
        or any((options.time_unit, options.frame_rate, options.vehicle_classes))
    )
    is_plain = all(map(table.find, "txy"))
    if is_overruled or is_plain or not all(map(table.find, _REQUIRED)):
        return False
    if table.find("Global_Time") is not None:
        return True
    has_only_its_headings = set(map(key, table.headings)) <= {"", *map(key, HEADINGS)}
    has_own_clock = table.find(*usual.HEADINGS["t"]) is not None
    return not has_own_clock and (has_only_its_headings or table.find(*_DISTINCTIVE) is not None)


def implied_headings(first_row: list[str]) -> list[str]:
    """Name the columns of a table that has no header, which only NGSIM's may lack."""
    cells = without_blank_end(first_row)
    headings = {18: (*_START, *_END), 24: HEADINGS[:-1], 25: HEADINGS}.get(len(cells))
    if headings is None or cells[_START.index("v_Class")][:2].rstrip(".,") not in ("1", "2", "3"):
        raise InputError(
            f"its {len(cells)} columns have no header and are not NGSIM's 18 or 24; "
            "add a header such as t,id,x,y,vx,vy"
        )
    return list(headings)


def read_ngsim(table: Table, options: ReadOptions, dropped: Counter[str]) -> TrackRows:
    """Return the usable rows of one site and period, ordered by track and then time."""
    if not (table.find("Global_Time", *_DISTINCTIVE) or options.site or options.length_unit == "ft"):
        raise InputError(
            "it states no units; give --length-unit ft if it is NGSIM's, at 10 Hz, "
            "and otherwise --frame-rate and --length-unit"
        )
    theirs = {_REPLACEABLE[name]: heading for name, heading in options.columns.items()}
    found = table.find_each({name: name for name in (*_REQUIRED, *_OPTIONAL)} | theirs)
    if widths := [heading for heading in table.headings if key(heading) == "vwidth"]:
        found["v_Width"] = widths[0]
    columns = table.read(found, dropped, texts=["Location"], optional=["v_Width"])
    _select_site(columns, options.site, dropped)
    is_finite = np.isfinite(columns["Vehicle_ID"]) & np.isfinite(columns["Frame_ID"])
    keep(columns, count_drops(is_finite, "not finite", dropped))
    if not len(columns["Frame_ID"]):
        raise InputError("no row has a Vehicle_ID and a Frame_ID; check those columns")
    first_frame_ms = _select_period(columns, options.period, dropped)

    tracks, numbers = pd.factorize(columns["Vehicle_ID"], sort=True)
    ids = np.array([str(number).removesuffix(".0") for number in numbers.tolist()])
    stamps_ns = to_stamps_ns(first_frame_ms / 1e3 + columns["Frame_ID"] * (_STEP_MS / 1e3))
    local = np.column_stack([columns.pop("Local_X"), columns.pop("Local_Y")])
    heading = found["Local_X"]
    is_stated = options.length_unit or usual.split_heading("x", heading)[1]
    metres = (
        usual.si_factor("x", heading, options) if is_stated else METRES[_local_unit(tracks, local, columns)]
    )
    length, width = (
        possible_values(name, columns[name] * METRES[_size_unit(columns)]) if name in columns else None
        for name in ("v_Length", "v_Width")
    )
    rows = TrackRows(stamps_ns, tracks, ids, local * metres, length=length, width=width)

    rows, usable = usable_rows(rows, np.ones(len(rows), dtype=bool), dropped)
    columns = {name: columns[name][usable] for name in ("v_Vel", "Direction", "Int_ID") if name in columns}
    velocities = _velocities_of(rows, columns)
    wanted = count_drops(np.isfinite(velocities[:, 0]), "too brief for a velocity", dropped)
    if not wanted.any():
        raise InputError("no vehicle has two samples within a second, so none has a velocity")
    if options.intersection is not None:
        wanted &= _around(options.intersection, rows.positions, columns.get("Int_ID"))
    return with_optional_checked(replace(rows, velocities=velocities), options)[wanted]


def _select_site(columns: Columns, site: str | None, dropped: Counter[str]) -> None:
    locations = columns.pop("Location", pd.Categorical([]))
    names = np.array([_site_name(text) for text in locations.categories], dtype=str)
    unnamed = np.isin(names, ["", "location"])  # joined files repeat their header
    sites = sorted(set(names[~unnamed].tolist()))
    if site is not None and not sites:
        _logger.warning("the table names no Location, so all of it is taken to be %s", site)
    elif site is not None or len(sites) > 1:
        if site is None or _site_name(site) not in sites:
            raise InputError(f"choose a site with --site, from {', '.join(sites[:12])}")
        count_drops(~unnamed[locations.codes], "no Location", dropped)
        keep(columns, (names == _site_name(site))[locations.codes])


def _site_name(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _select_period(columns: Columns, period: int | None, dropped: Counter[str]) -> float:
    """Keep one period's rows, and return the time of its Frame_ID 0, which identifies the period."""
    if "Global_Time" not in columns or not _follows_frames(columns):
        _refuse_other_rates(columns)
        _refuse_joined_periods(columns)
        choose_period(1, lambda _: "the whole table", period)
        _logger.warning(
            "Global_Time is missing or has lost its digits, so time is Frame_ID / 10, in one period"
        )
        return 0.0

    keep(columns, count_drops(np.isfinite(columns["Global_Time"]), "not finite", dropped))
    offsets = np.rint(columns["Global_Time"] - _STEP_MS * columns["Frame_ID"])
    starts, counts = np.unique(offsets, return_counts=True)
    is_period = (counts >= 10) | (counts > max(1, counts.max() / 10)) | (counts == counts.max())
    if outliers := int(counts[~is_period].sum()):
        dropped["impossible time"] += outliers
    starts = starts[is_period]
    start = starts[
        choose_period(len(starts), lambda index: _describe(columns, offsets == starts[index]), period)
    ]
    keep(columns, offsets == start)
    return float(start)


def _follows_frames(columns: Columns) -> bool:
    """Whether Global_Time mostly advances by 100 ms a frame, as it does until a spreadsheet rounds it."""
    sample = slice(None, None, max(1, len(columns["Frame_ID"]) // 50_000))
    frames, times = columns["Frame_ID"][sample], columns["Global_Time"][sample]
    offsets = (times - _STEP_MS * frames)[np.isfinite(times)]
    # A rounded time gives nearly every frame an offset of its own.
    return 0 < len(np.unique(offsets)) <= max(1, len(np.unique(frames)) / 2) and _is_precise(times, frames)


def _is_precise(times: Floats, frames: Floats) -> bool:
    return bool(np.mean(times % 1000 == 0) < 0.9 or len(np.unique(frames % 10)) == 1)


def _refuse_other_rates(columns: Columns) -> None:
    """Refuse an unrounded Global_Time, in milliseconds or seconds, whose rate is not 10 Hz."""
    if "Global_Time" not in columns:
        return
    order = np.lexsort((columns["Frame_ID"], columns["Vehicle_ID"]))
    steps, frames = np.diff(columns["Global_Time"][order]), np.diff(columns["Frame_ID"][order])
    step = np.nanmedian(steps[frames > 0] / frames[frames > 0]) if np.any((steps > 0) & (frames > 0)) else 0
    if step and not np.isclose(step, [_STEP_MS, _STEP_MS / 1e3], rtol=0.02).any():
        raise InputError(
            f"Global_Time advances by {step:.3g} a frame, which is not NGSIM's 100 ms; "
            "give --time-unit or --frame-rate, and --length-unit"
        )


def _refuse_joined_periods(columns: Columns) -> None:
    """Refuse joined periods, in which one Vehicle_ID has two Total_Frames or two places at once."""
    order: Ints = np.lexsort((columns["Frame_ID"], columns["Vehicle_ID"]))

    def steps(name: str) -> Floats:
        return np.abs(np.diff(np.asarray(columns[name])[order]))

    clashes = (steps("Frame_ID") == 0) & (steps("Local_Y") > 0)
    if np.sum(clashes & (steps("Vehicle_ID") == 0)) < 10:  # a few are repeats, which are dropped later
        clashes[:] = False
    if "Total_Frames" in columns:
        clashes |= steps("Total_Frames") > 0
    if (clashes := clashes & (steps("Vehicle_ID") == 0)).any():
        raise InputError(
            f"Vehicle_ID {columns['Vehicle_ID'][order][clashes.argmax()]:.0f} is two vehicles, and "
            "Global_Time is too rounded to tell their periods apart; use a copy that no spreadsheet has saved"
        )


def _describe(columns: Columns, rows: Bools) -> str:
    times = columns["Global_Time"][rows] / 1e3
    vehicles = len(np.unique(columns["Vehicle_ID"][rows]))
    return f"{len(times):,} rows of {vehicles:,} vehicles, {np.ptp(times):.1f} s from {times.min():.1f}"


def _around(intersection: int, positions: Floats, int_ids: Floats | None) -> Bools:
    """Return (m,) which rows lie in or near an intersection. Int_ID is 0 on the roads between them."""
    present = [] if int_ids is None else np.unique(int_ids[int_ids > 0]).tolist()
    if intersection not in present:
        others = ", ".join(f"{number:g}" for number in present[:12])
        advice = f"choose from {others}" if present else "no row is in any, so leave out --intersection"
        raise InputError(f"there is no Int_ID {intersection}; {advice}")
    # Percentiles, since a few rows carry the wrong Int_ID.
    low, high = np.percentile(positions[int_ids == intersection], [0.5, 99.5], axis=0)
    near: Bools = ((positions >= low - _APPROACH) & (positions <= high + _APPROACH)).all(axis=1)
    return near


def _local_unit(tracks: Ints, local: Floats, columns: Columns) -> str:
    """Return "ft", or "m" where someone has converted Local_X and Local_Y but not Global_X and Global_Y."""
    ratio = _global_per_local(tracks, local, columns)
    if ratio and abs(ratio * _FOOT - 1) < 0.2:
        _logger.warning("Local_X and Local_Y move 0.3 times as far as Global_X and Global_Y: reading metres")
        return "m"
    if ratio and abs(ratio / _FOOT - 1) < 0.2:
        return "ft"
    if ratio and abs(ratio - 1) >= 0.2:
        raise InputError(
            f"the Global coordinates move {ratio:.2g} times as far as the Local ones; "
            "give the unit of Local_X and Local_Y with --length-unit"
        )
    if _size_unit(columns) == "m":
        raise InputError(
            "v_Length seems to be in metres, not NGSIM's feet; "
            "give the unit of Local_X and Local_Y with --length-unit m or ft"
        )
    return "ft"


def _size_unit(columns: Columns) -> str:
    """Return "ft", or "m" where someone has converted v_Length."""
    lengths = columns.get("v_Length", np.zeros(0))
    return "m" if (lengths > 0).any() and np.median(lengths[lengths > 0]) < _LONGEST_CAR_IN_METRES else "ft"


def _velocities_of(rows: TrackRows, columns: Columns) -> Floats:
    """Return (m, 2) in m/s for rows ordered by track and then time; NaN where nothing gives a direction."""
    velocities = _smoothed_slopes(rows)
    reported = columns.get("v_Vel", np.full(len(rows), np.nan)) * _FOOT
    if "Direction" in columns:
        lone = np.isnan(velocities[:, 0]) & (np.abs(reported) < 50)
        for code, direction in _DIRECTIONS.items():
            chosen = lone & (columns["Direction"] == code)
            velocities[chosen] = np.outer(reported[chosen], direction)
    jitter = np.where(reported == 0, _JITTER_SPEED_AT_REST, _JITTER_SPEED)
    velocities[np.hypot(*velocities.T) < jitter] = 0.0
    return velocities


def _smoothed_slopes(rows: TrackRows) -> Floats:
    """Divide the Savitzky-Golay derivative of position by that of time, which allows for missing samples."""
    steps_ns = np.diff(rows.stamps_ns)
    joined = (rows.tracks[1:] == rows.tracks[:-1]) & (steps_ns <= _LONGEST_STEP_NS) & ~jumps(rows)
    usual_step_ns = np.median(steps_ns[joined]) if joined.any() else _LONGEST_STEP_NS
    half = max(1, round(_HALF_WINDOW_NS / usual_step_ns))

    # Each unbroken stretch is padded with its own first and last sample, so that one pass serves them all.
    before, after = half * np.r_[True, ~joined], half * np.r_[~joined, True]
    copies = before + 1 + after
    places = np.cumsum(copies) - 1 - after
    seconds, x, y = (
        np.correlate(np.repeat(values, copies), np.arange(-half, half + 1.0))[places - half]
        for values in ((rows.stamps_ns - rows.stamps_ns.min()) / NANOSECONDS, *rows.positions.T)
    )
    seconds[(before > 0) & (after > 0)] = np.nan
    return np.column_stack([x / seconds, y / seconds])


def _global_per_local(tracks: Ints, local: Floats, columns: Columns) -> float | None:
    """Compare how far each vehicle gets in the two coordinate systems. None if either shows no motion."""
    if "Global_X" not in columns or "Global_Y" not in columns:
        return None
    sample = slice(None, None, max(1, len(tracks) // 100_000))
    points = np.column_stack([local[sample], columns["Global_X"][sample], columns["Global_Y"][sample]])
    valid = (np.abs(points) < 1e9).all(axis=1)
    order = np.argsort(tracks[sample][valid], kind="stable")
    points, owners = points[valid][order], tracks[sample][valid][order]
    _, first, owner = np.unique(owners, return_index=True, return_inverse=True)
    moves = points - points[first[owner]]
    local_moves, global_moves = np.hypot(*moves[:, :2].T), np.hypot(*moves[:, 2:].T)
    far = local_moves > 5.0
    ratio = float(np.median(global_moves[far] / local_moves[far])) if far.any() else 0.0
    return ratio or None
