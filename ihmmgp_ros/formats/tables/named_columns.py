"""Tables that name their columns: the plain format, every `Form`, and any that --column maps."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.options import ReadOptions
from ihmmgp_ros.formats.tables.columns import find_columns
from ihmmgp_ros.formats.tables.datasets.forms import Columns, Form, form_of
from ihmmgp_ros.formats.tables.datasets.levelx import classes_beside, frame_rate_beside
from ihmmgp_ros.formats.tables.files.sources import Source
from ihmmgp_ros.formats.tables.header import Header
from ihmmgp_ros.formats.tables.optional_columns import (
    OPTIONAL_HEADINGS,
    find_optional_columns,
    possible_values,
    with_optional_checked,
)
from ihmmgp_ros.formats.tables.rows import LATEST_SECOND, TrackRows, choose_period, to_stamps_ns, usable_rows
from ihmmgp_ros.formats.tables.values.cells import CellReader
from ihmmgp_ros.formats.tables.values.classes import likeliest_classes, probability_columns, road_user_classes
from ihmmgp_ros.formats.tables.values.ids import read_ids, tracked_rows
from ihmmgp_ros.formats.tables.values.projection import project, project_yaws
from ihmmgp_ros.formats.tables.values.times import counts_frames, is_written_out, seconds_of
from ihmmgp_ros.formats.tables.values.units import is_in_degrees, si_factor
from ihmmgp_ros.traffic.intake.velocities import velocity_warning

_logger = logging.getLogger(__name__)


def read_named_columns(
    cells: CellReader, header: Header, source: Source, options: ReadOptions, dropped: Counter[str]
) -> TrackRows:
    """Return the usable rows, ordered by track and then time."""
    options.refuse("a table that is not read as NGSIM's", "site", "intersection")
    form = form_of(header)
    places = find_columns(header, form, options)
    headings = {
        name: header.headings[place] for name, place in places.items() if name not in OPTIONAL_HEADINGS
    }
    is_counted = counts_frames(headings["t"]) and not (options.frame_rate or options.time_unit)
    if is_counted and form.has_meta_files and (rate := frame_rate_beside(source)):
        options, is_counted = replace(options, frame_rate=rate), False

    columns = _read(cells, header, form, places, options, dropped)
    if all(header.find(form.headings.get(name, headings[name])) == places[name] for name in "xy"):
        form.complete(columns)
    _check_values(columns.numbers, headings, is_counted=is_counted)
    columns.keep(_chosen_case(columns, options.period))

    numbers, texts = columns.numbers, columns.texts
    ids, tracks, has_id = read_ids(texts["id"], cells.style)
    classes = texts.get("class")
    if classes is None and form.has_meta_files:
        classes = classes_beside(source, ids, tracks)
    positions = np.column_stack([numbers["x"], numbers["y"]])
    velocities, projection = _velocities(numbers), ""
    optional = {name: possible_values(name, numbers.get(name)) for name in OPTIONAL_HEADINGS}
    if is_in_degrees(headings["x"], options):
        if optional["yaw"] is not None:
            optional["yaw"] = project_yaws(positions, optional["yaw"], options.projection)
        positions, velocities, projection = project(positions, velocities, options.projection)
    stamps_ns = to_stamps_ns(np.nan_to_num(numbers["t"]))
    kinds = road_user_classes(classes, options.vehicle_classes)
    rows = TrackRows(stamps_ns, tracks, ids, positions, velocities, kinds, projection, **optional)

    is_tracked = tracked_rows(rows, has_id, dropped)
    known = has_id & np.isfinite(numbers["t"]) & np.isfinite(numbers.get("case", 0.0))
    rows, _ = usable_rows(rows[is_tracked], known[is_tracked], dropped)
    rows = with_optional_checked(rows, options)
    return _with_angles_checked(rows) if "angle" in numbers and "vx" not in places else rows


def _read(
    cells: CellReader,
    header: Header,
    form: Form,
    places: dict[str, int],
    options: ReadOptions,
    dropped: Counter[str],
) -> Columns:
    """Read the columns that were found, and the further ones that the table has."""
    is_written = is_written_out(cells, places["t"])
    as_text = {"id", "class", "t"} if is_written else {"id", "class"}
    factors = {
        name: si_factor(name, header.headings[place], options)
        for name, place in places.items()
        if name not in as_text and name not in OPTIONAL_HEADINGS
    }
    optional = find_optional_columns(header, form, places, options)
    probabilities = {} if "class" in options.columns else probability_columns(header)
    more_numbers = header.find_each({"case": "case_id", **form.numbers})
    more_texts = header.find_each({"day": "date", **form.texts} if is_written else form.texts)
    numbers, texts = cells.read(
        {name: places[name] for name in factors} | more_numbers | probabilities,
        {name: places[name] for name in as_text & places.keys()} | more_texts,
        dropped,
        {name: column for name, (column, _) in optional.items()},
    )
    factors |= {name: factor for name, (_, factor) in optional.items()}
    for name, factor in factors.items():
        numbers[name] *= factor
    if is_written:
        numbers["t"] = seconds_of(texts.pop("t"), texts.pop("day", None))
    if probabilities:
        texts.setdefault("class", likeliest_classes({name: numbers.pop(name) for name in probabilities}))
    return Columns(numbers, texts, dropped)


def _check_values(numbers: dict[str, Floats], headings: dict[str, str], *, is_counted: bool) -> None:
    times = numbers["t"]
    if not len(times):
        raise InputError("no row holds a road user")
    headings = headings | {"case": "case_id"}
    empty = [name for name in headings if name in numbers and not np.isfinite(numbers[name]).any()]
    if empty and set(empty) != {"vx", "vy"}:
        raise InputError(f"the column {headings[empty[0]]} holds no values; fill it in")
    if is_counted and not np.any(times % 1 > 0):
        # No rate would help a tracker's output that has its positions only in the image.
        x, y = (np.unique(numbers[axis][np.isfinite(numbers[axis])]) for axis in "xy")
        if len(times) > len(x) == len(y) == 1:
            raise InputError(
                f"nothing moves: every position is ({x[0]:g}, {y[0]:g}); "
                "name the positions on the ground with --column x=HEADING --column y=HEADING"
            )
        raise InputError(f"{headings['t']} counts frames, not seconds; give their rate with --frame-rate HZ")
    if 2 * np.sum(np.abs(times) > LATEST_SECOND) > len(times):
        raise InputError(f"times such as {np.nanmedian(times):.0f} are not seconds; give --time-unit")


def _velocities(numbers: dict[str, Floats]) -> Floats | None:
    if "vx" in numbers and np.isfinite(numbers["vx"]).any():
        return np.column_stack([numbers["vx"], numbers["vy"]])
    _logger.warning("the table has no vx and vy, so velocities come from its positions")
    return None


def _with_angles_checked(rows: TrackRows) -> TrackRows:
    """Discard velocities computed from an angle if they disagree with the motion of the positions."""
    if rows.velocities is None or not velocity_warning(rows.some_tracks().as_samples()):
        return rows
    _logger.warning("the angles are not those of the motion, so velocities come from the positions")
    return replace(rows, velocities=None)


def _chosen_case(columns: Columns, period: int | None) -> Bools:
    """Treat INTERACTION's cases as periods. Rows with no case stay, to be counted as dropped."""
    if (cases := columns.numbers.get("case")) is None:
        choose_period(1, lambda _: "the whole table", period)
        return np.ones(len(columns.numbers["t"]), bool)
    numbers, counts = np.unique(cases[np.isfinite(cases)], return_counts=True)
    index = choose_period(len(numbers), lambda i: f"case_id {numbers[i]:g}, {counts[i]:,} rows", period)
    chosen: Bools = (cases == numbers[index]) | ~np.isfinite(cases)
    return chosen
