"""Tables that name their columns: the plain format, every `Form`, and any that --column maps."""

import logging
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.misreading import LONGEST_STEP
from ihmmgp_ros.formats.reading.options import SECONDS, ReadOptions
from ihmmgp_ros.formats.tables.columns import find_columns, likely_velocities
from ihmmgp_ros.formats.tables.datasets.forms import Columns, Form, form_of
from ihmmgp_ros.formats.tables.datasets.levelx import classes_beside, frame_rate_beside
from ihmmgp_ros.formats.tables.files.sources import Source
from ihmmgp_ros.formats.tables.header import Header, key
from ihmmgp_ros.formats.tables.optional_columns import (
    OPTIONAL_HEADINGS,
    find_optional_columns,
    possible_values,
    with_optional_checked,
)
from ihmmgp_ros.formats.tables.rows import (
    LATEST_SECOND,
    TrackRows,
    choose_period,
    count_drops,
    to_stamps_ns,
    usable_rows,
)
from ihmmgp_ros.formats.tables.runs import CASE_HEADING, RUN_HEADINGS, chosen_run, refuse_unnamed_runs
from ihmmgp_ros.formats.tables.values.cells import CellReader, TextColumn
from ihmmgp_ros.formats.tables.values.classes import likeliest_classes, probability_columns, road_user_classes
from ihmmgp_ros.formats.tables.values.ids import read_ids, tracked_rows
from ihmmgp_ros.formats.tables.values.projection import project, project_yaws
from ihmmgp_ros.formats.tables.values.times import (
    counts_frames,
    is_written_out,
    seconds_of,
    seconds_of_numbers,
)
from ihmmgp_ros.formats.tables.values.units import is_in_degrees, si_factor
from ihmmgp_ros.traffic.intake.velocities import velocity_warning

_FLAG_HEADINGS = ("valid", "is_valid", "valid_flag")
_FALSE = re.compile(r"0+([.,]0*)?|f|false|n|no", re.IGNORECASE)

_logger = logging.getLogger(__name__)


def read_named_columns(
    cells: CellReader, header: Header, source: Source, options: ReadOptions, dropped: Counter[str]
) -> TrackRows:
    """Return the usable rows, ordered by track and then time."""
    options.refuse("a table that is not read as NGSIM's", "site", "intersection")
    form = form_of(header)
    places = find_columns(header, form, options)
    has_named_velocities = "vx" in places
    places = places if has_named_velocities else places | likely_velocities(header, options)
    if "run" not in places and (run := header.find(*RUN_HEADINGS)) is not None and run not in places.values():
        places["run"] = run
    headings = {
        name: header.headings[place] for name, place in places.items() if name not in OPTIONAL_HEADINGS
    }
    is_counted = counts_frames(headings["t"]) and not (options.frame_rate or options.time_unit)
    if is_counted and form.has_meta_files and (rate := frame_rate_beside(source)):
        options, is_counted = replace(options, frame_rate=rate), False

    columns = _read(cells, header, form, places, options, dropped)
    if any(header.find(form.headings.get(name, headings[name])) != places[name] for name in "xy"):
        form = Form(has_meta_files=form.has_meta_files)  # its conventions hold only for its own positions
    form.complete(columns)
    _check_values(columns.numbers, headings, options, is_counted=is_counted)
    has_run = _keep_one_run(columns, headings, cells, options)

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
    rows = TrackRows(
        stamps_ns, tracks, ids, positions, velocities, kinds, projection, headings=headings, **optional
    )

    is_tracked = tracked_rows(rows, has_id, dropped)
    known = has_id & np.isfinite(numbers["t"]) & has_run
    rows, _ = usable_rows(rows[is_tracked], known[is_tracked], dropped)
    if dropped["repeated id and time"] > len(rows) / 100:
        refuse_unnamed_runs(source, header, cells.style.decimal, places)
    rows = with_optional_checked(rows, options)
    if not (has_named_velocities or options.ego):  # seen from a vehicle, positions move otherwise
        rows = _with_velocities_checked(rows, headings)
    return form.centred(rows)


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
    as_text = {"id", "class", "run", "t"} if is_written else {"id", "class", "run"}
    factors = {
        name: si_factor(name, header.headings[place], options)
        for name, place in places.items()
        if name not in as_text and name not in OPTIONAL_HEADINGS
    }
    optional = find_optional_columns(header, form, places, options)
    probabilities = {} if "class" in options.columns else probability_columns(header)
    more_texts = header.find_each({"day": "date", **form.texts})
    if (flag := header.find(*_FLAG_HEADINGS)) is not None:
        more_texts["flag"] = flag
    numbers, texts = cells.read(
        {name: places[name] for name in factors} | header.find_each(form.numbers) | probabilities,
        {name: places[name] for name in as_text & places.keys()} | more_texts,
        dropped,
        {name: column for name, (column, _) in optional.items()},
    )
    factors |= {name: factor for name, (_, factor) in optional.items()}
    for name in factors.keys() - {"t"}:
        numbers[name] *= factors[name]
    if probabilities:
        texts.setdefault("class", likeliest_classes({name: numbers.pop(name) for name in probabilities}))
    columns = Columns(numbers, texts, dropped)
    if flag is not None:
        columns.keep(
            count_drops(_is_set(texts.pop("flag")), f"marked false in {header.headings[flag]}", dropped)
        )
    numbers, texts, heading = columns.numbers, columns.texts, header.headings[places["t"]]
    days = texts.pop("day", None)
    numbers["t"] = (
        seconds_of(texts.pop("t"), days)
        if is_written
        else seconds_of_numbers(
            numbers["t"], heading, options, texts["id"].codes, numbers["x"] + 1j * numbers["y"], days
        )
    )
    return columns


def _is_set(flags: TextColumn) -> Bools:
    return np.array([not _FALSE.fullmatch(text) for text in flags.texts])[flags.codes]


def _check_values(
    numbers: dict[str, Floats], headings: dict[str, str], options: ReadOptions, *, is_counted: bool
) -> None:
    times = numbers["t"]
    if not len(times):
        raise InputError("no row holds a road user")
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
        instants = np.unique(times[np.isfinite(times)]) / si_factor("t", headings["t"], options)
        raise InputError(f"times such as {np.median(instants):.0f} are not seconds; {_unit_advice(instants)}")


def _unit_advice(instants: Floats) -> str:
    """Advise the largest unit in which the distinct times fit a stamp, and are at most seconds apart."""
    step = np.median(np.diff(instants)) if len(instants) > 1 else 0.0
    for unit, factor in SECONDS.items():
        if abs(np.median(instants)) * factor <= LATEST_SECOND and step * factor < LONGEST_STEP:
            return f"give --time-unit {unit}"
    return "write seconds, or 2024-01-31T12:00:00.5Z"


def _velocities(numbers: dict[str, Floats]) -> Floats | None:
    if "vx" in numbers and np.isfinite(numbers["vx"]).any():
        return np.column_stack([numbers["vx"], numbers["vy"]])
    _logger.warning(
        "the table has no vx and vy, so velocities come from its positions; "
        "if they have other headings, give --column vx=HEADING --column vy=HEADING"
    )
    return None


def _with_velocities_checked(rows: TrackRows, headings: dict[str, str]) -> TrackRows:
    """Discard velocities from an angle or from unusual headings, if the positions contradict them."""
    if rows.velocities is None or not velocity_warning(rows.some_tracks().as_samples()):
        return rows
    source = f"{headings['vx']} and {headings['vy']}" if "vx" in headings else "the angles"
    _logger.warning("%s are not those of the motion, so velocities come from the positions", source)
    return replace(rows, velocities=None)


def _keep_one_run(
    columns: Columns, headings: dict[str, str], cells: CellReader, options: ReadOptions
) -> Bools:
    """Leave out the other runs. Return (m,) False for the rows that name none, to be counted as dropped."""
    if "run" not in headings:
        choose_period(1, lambda _: "the whole table", options.period)
        return np.ones(len(columns.numbers["t"]), bool)
    heading, runs, times = headings["run"], columns.texts.pop("run"), columns.numbers["t"]
    is_certain = "run" in options.columns or key(heading) == key(CASE_HEADING)
    kept, has_run = chosen_run(runs, heading, times, cells.style, options.period, is_certain=is_certain)
    columns.keep(kept)
    return has_run[kept]
