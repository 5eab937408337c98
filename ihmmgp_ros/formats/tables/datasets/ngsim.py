"""NGSIM's trajectory tables: the original text files, the data portal's CSV, and copies of both."""

import logging
import unicodedata
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.options import DEGREES, METRES, ReadOptions
from ihmmgp_ros.formats.tables.columns import HEADINGS as USUAL_HEADINGS
from ihmmgp_ros.formats.tables.datasets.ngsim_motion import local_unit, size_unit, velocities_of
from ihmmgp_ros.formats.tables.header import Header, key, split_line
from ihmmgp_ros.formats.tables.optional_columns import possible_values, with_optional_checked
from ihmmgp_ros.formats.tables.rows import TrackRows, choose_period, count_drops, to_stamps_ns, usable_rows
from ihmmgp_ros.formats.tables.values.cells import CellReader, TextColumn
from ihmmgp_ros.formats.tables.values.units import si_factor, split_heading

_START = (
    *("Vehicle_ID", "Frame_ID", "Total_Frames", "Global_Time", "Local_X", "Local_Y", "Global_X", "Global_Y"),
    *("v_Length", "v_Width", "v_Class", "v_Vel", "v_Acc", "Lane_ID"),
)
_ARTERIAL = ("O_Zone", "D_Zone", "Int_ID", "Section_ID", "Direction", "Movement")
_END = ("Preceding", "Following", "Space_Headway", "Time_Headway")
HEADINGS = (*_START, *_ARTERIAL, *_END, "Location")

_REQUIRED = ("Vehicle_ID", "Frame_ID", "Local_X", "Local_Y")
_OPTIONAL = (
    "Total_Frames",
    "Global_Time",
    "Global_X",
    "Global_Y",
    "v_Length",
    "v_Vel",
    "Int_ID",
    "Direction",
)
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

_Columns = dict[str, Floats]

_logger = logging.getLogger(__name__)


def is_ngsim(header: Header, options: ReadOptions) -> bool:
    """Whether the table is NGSIM's, and no option requires it to be read as a plain table."""
    is_overruled = (
        options.columns.keys() - _REPLACEABLE.keys()
        or any(header.find(heading) is None for heading in options.columns.values())
        or options.length_unit == DEGREES
        or any((options.time_unit, options.frame_rate, options.vehicle_classes))
    )
    is_plain = all(header.find(name) is not None for name in ("t", "x", "y"))
    if is_overruled or is_plain or any(header.find(name) is None for name in _REQUIRED):
        return False
    if header.find("Global_Time") is not None:
        return True
    has_only_its_headings = set(map(key, header.headings)) <= {"", *map(key, HEADINGS)}
    has_own_clock = header.find(*USUAL_HEADINGS["t"]) is not None
    return not has_own_clock and (has_only_its_headings or header.find(*_DISTINCTIVE) is not None)


def implied_header(header: Header, first_line: str) -> Header:
    """Name the columns of a table that has no header, which only NGSIM's may lack."""
    cells = split_line(first_line.rstrip(f" \t{header.separator}"), header.separator)
    headings = {18: (*_START, *_END), 24: HEADINGS[:-1], 25: HEADINGS}.get(len(cells))
    if headings is None or cells[_START.index("v_Class")][:2].rstrip(".,") not in ("1", "2", "3"):
        raise InputError(
            f"its {len(cells)} columns have no header and are not NGSIM's 18 or 24; "
            "add a header such as t,id,x,y,vx,vy"
        )
    return replace(header, headings=headings)


def read_ngsim(cells: CellReader, header: Header, options: ReadOptions, dropped: Counter[str]) -> TrackRows:
    """Return the usable rows of one site and period, ordered by track and then time."""
    if header.find("Global_Time", *_DISTINCTIVE) is None and not (
        options.site or options.length_unit == "ft"
    ):
        raise InputError(
            "it states no units; give --length-unit ft if it is NGSIM's, at 10 Hz, "
            "and otherwise --frame-rate and --length-unit"
        )
    theirs = {_REPLACEABLE[name]: heading for name, heading in options.columns.items()}
    found = header.find_each({name: name for name in (*_REQUIRED, *_OPTIONAL)} | theirs)
    keys = list(map(key, header.headings))
    widths = {"v_Width": keys.index("vwidth")} if "vwidth" in keys else {}
    columns, texts = cells.read(found, header.find_each({"Location": "Location"}), dropped, widths)
    _select(columns, _site_rows(texts.get("Location"), options.site, dropped))
    is_finite = np.isfinite(columns["Vehicle_ID"]) & np.isfinite(columns["Frame_ID"])
    _select(columns, count_drops(is_finite, "not finite", dropped))
    if not len(columns["Frame_ID"]):
        raise InputError("no row has a Vehicle_ID and a Frame_ID; check those columns")
    first_frame_ms = _select_period(columns, options.period, dropped)

    tracks, numbers = pd.factorize(columns["Vehicle_ID"], sort=True)
    ids = np.array([str(number).removesuffix(".0") for number in numbers.tolist()])
    stamps_ns = to_stamps_ns(first_frame_ms / 1e3 + columns["Frame_ID"] * (_STEP_MS / 1e3))
    local = np.column_stack([columns.pop("Local_X"), columns.pop("Local_Y")])
    heading = header.headings[found["Local_X"]]
    is_stated = options.length_unit or split_heading("x", heading)[1]
    metres = si_factor("x", heading, options) if is_stated else METRES[local_unit(tracks, local, columns)]
    length, width = (
        possible_values(name, columns[name] * METRES[size_unit(columns)]) if name in columns else None
        for name in ("v_Length", "v_Width")
    )
    rows = TrackRows(stamps_ns, tracks, ids, local * metres, length=length, width=width)

    rows, usable = usable_rows(rows, np.ones(len(rows), dtype=bool), dropped)
    columns = {name: columns[name][usable] for name in ("v_Vel", "Direction", "Int_ID") if name in columns}
    velocities = velocities_of(rows, columns)
    wanted = count_drops(np.isfinite(velocities[:, 0]), "too brief for a velocity", dropped)
    if not wanted.any():
        raise InputError("no vehicle has two samples within a second, so none has a velocity")
    if options.intersection is not None:
        wanted &= _around(options.intersection, rows.positions, columns.get("Int_ID"))
    return with_optional_checked(replace(rows, velocities=velocities), options)[wanted]


def _select(columns: _Columns, rows: Bools) -> None:
    """Keep these rows, a column at a time to save memory."""
    if rows.all():
        return
    for name in columns:
        columns[name] = columns[name][rows]


def _site_rows(locations: TextColumn | None, site: str | None, dropped: Counter[str]) -> Bools:
    names = np.array([_site_name(text) for text in locations.texts] if locations else [""])
    codes = locations.codes if locations else np.zeros(1, dtype=np.int64)
    unnamed = np.isin(names, ["", "location"])  # joined files repeat their header
    sites = sorted(set(names[~unnamed].tolist()))
    if not sites:
        if site is not None:
            _logger.warning("the table names no Location, so all of it is taken to be %s", site)
        return np.ones(len(codes), dtype=bool)
    if site is None and len(sites) == 1:
        return np.ones(len(codes), dtype=bool)
    if site is None or _site_name(site) not in sites:
        raise InputError(f"choose a site with --site, from {', '.join(sites[:12])}")
    count_drops(~unnamed[codes], "no Location", dropped)
    chosen: Bools = (names == _site_name(site))[codes]
    return chosen


def _site_name(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _select_period(columns: _Columns, period: int | None, dropped: Counter[str]) -> float:
    """Keep one period's rows, and return the time of its Frame_ID 0, which identifies the period."""
    if "Global_Time" not in columns or not _follows_frames(columns):
        _refuse_other_rates(columns)
        _refuse_joined_periods(columns)
        choose_period(1, lambda _: "the whole table", period)
        _logger.warning(
            "Global_Time is missing or has lost its digits, so time is Frame_ID / 10, in one period"
        )
        return 0.0

    _select(columns, count_drops(np.isfinite(columns["Global_Time"]), "not finite", dropped))
    offsets = np.rint(columns["Global_Time"] - _STEP_MS * columns["Frame_ID"])
    starts, counts = np.unique(offsets, return_counts=True)
    is_period = (counts >= 10) | (counts > max(1, counts.max() / 10)) | (counts == counts.max())
    if outliers := int(counts[~is_period].sum()):
        dropped["impossible time"] += outliers
    starts = starts[is_period]
    start = starts[
        choose_period(len(starts), lambda index: _describe(columns, offsets == starts[index]), period)
    ]
    _select(columns, offsets == start)
    return float(start)


def _follows_frames(columns: _Columns) -> bool:
    """Whether Global_Time mostly advances by 100 ms a frame, as it does until a spreadsheet rounds it."""
    sample = slice(None, None, max(1, len(columns["Frame_ID"]) // 50_000))
    frames, times = columns["Frame_ID"][sample], columns["Global_Time"][sample]
    offsets = (times - _STEP_MS * frames)[np.isfinite(times)]
    # A rounded time gives nearly every frame an offset of its own.
    return 0 < len(np.unique(offsets)) <= max(1, len(np.unique(frames)) / 2) and _is_precise(times, frames)


def _is_precise(times: Floats, frames: Floats) -> bool:
    return bool(np.mean(times % 1000 == 0) < 0.9 or len(np.unique(frames % 10)) == 1)


def _refuse_other_rates(columns: _Columns) -> None:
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


def _refuse_joined_periods(columns: _Columns) -> None:
    """Refuse joined periods, in which one Vehicle_ID has two Total_Frames or two places at once."""
    order: Ints = np.lexsort((columns["Frame_ID"], columns["Vehicle_ID"]))

    def steps(name: str) -> Floats:
        return np.abs(np.diff(columns[name][order]))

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


def _describe(columns: _Columns, rows: Bools) -> str:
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
