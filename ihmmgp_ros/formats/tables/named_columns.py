"""Tables that name their columns: the plain format, every `Form`, and any that --column maps."""

import logging
import shlex
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.misreading import LONGEST_STEP
from ihmmgp_ros.formats.read_options import SECONDS, ReadOptions
from ihmmgp_ros.formats.tables.columns import project, read_columns, read_ids
from ihmmgp_ros.formats.tables.datasets.forms import Form, classes_beside, form_of, frame_rate_beside
from ihmmgp_ros.formats.tables.headings import (
    OPTIONAL_HEADINGS,
    find_column,
    find_columns,
    is_in_degrees,
    likely_velocities,
    optional_factor,
    si_factor,
    split_heading,
)
from ihmmgp_ros.formats.tables.rows import (
    LATEST_SECOND,
    TrackRows,
    choose_period,
    count_drops,
    possible_values,
    to_stamps_ns,
    usable_rows,
    with_optional_checked,
)
from ihmmgp_ros.formats.tables.table import Columns, Table, keep, key, split_unit, text_column
from ihmmgp_ros.formats.tables.times import counts_frames
from ihmmgp_ros.formats.vehicle_classes import class_named, class_problem
from ihmmgp_ros.traffic.intake.plausibility import velocity_warning

_CASE_HEADING = "case_id"
"""INTERACTION's. Its cases are separate even if their times do not overlap."""

_RUNS = ("run", "recording", "trial", "episode")
_RUN_HEADINGS = (
    _CASE_HEADING,
    *(
        f"{word}_{ending}"
        for word in (*_RUNS, "scenario", "scene", "sequence", "clip")
        for ending in ("id", "index", "idx", "no", "number", "token")
    ),
    *_RUNS,
)
_MOST_RUNS_AT_TOP = 20  # among a table's first rows; a column with more values holds measurements
_FEWEST_REPEATS = 10
_TOLERATED_SHARE = 0.1  # of the repeats, which a column may leave unexplained
_PROBABILITY_PREFIX = "classifications"  # DLR-UT has a column for each class, such as classifications_car

_logger = logging.getLogger(__name__)


def read_named_columns(table: Table, options: ReadOptions, dropped: Counter[str]) -> TrackRows:
    """Return the usable rows, ordered by track and then time."""
    options.refuse("a table that is not read as NGSIM's", "site", "intersection")
    form = form_of(table)
    headings = find_columns(table, form.headings, options)
    has_named_velocities = "vx" in headings
    headings |= {} if has_named_velocities else likely_velocities(table, options)
    if "run" not in headings and (run := table.find(*_RUN_HEADINGS)) and run not in headings.values():
        headings["run"] = run
    is_counted = counts_frames(headings["t"]) and not (options.frame_rate or options.time_unit)
    if is_counted and form.has_meta_files and (rate := frame_rate_beside(table.source)):
        options, is_counted = replace(options, frame_rate=rate), False

    columns = _read(table, form, headings, options, dropped)
    if any(table.find(form.headings.get(name, headings[name])) != headings[name] for name in "xy"):
        form = Form(has_meta_files=form.has_meta_files)  # its conventions hold only for its own positions
    form.complete(columns, dropped)
    _check_values(columns, headings, options, is_counted=is_counted)
    has_run = _keep_one_run(columns, table, headings.get("run", ""), options)
    rows = _rows_of(columns, table, form, headings, options)

    is_tracked = _is_tracked(rows, dropped)
    known = (rows.ids != "")[rows.tracks] & np.isfinite(columns["t"]) & has_run
    columns.clear()
    rows, _ = usable_rows(rows[is_tracked], known[is_tracked], dropped)
    if dropped["repeated id and time"] > len(rows) / 100:
        _refuse_unnamed_runs(table, headings)
    rows = with_optional_checked(rows, options)
    if not (has_named_velocities or options.ego):  # seen from a vehicle, positions move otherwise
        rows = _with_velocities_checked(rows, headings)
    return form.centred(rows)


def _read(
    table: Table, form: Form, headings: dict[str, str], options: ReadOptions, dropped: Counter[str]
) -> Columns:
    """Read the columns that were found, and the further ones that the table has."""
    wanted = {name: heading for name, heading in headings.items() if name not in OPTIONAL_HEADINGS}
    factors = {}
    for name, usual in OPTIONAL_HEADINGS.items():
        own = form.headings.get(name, usual[0])
        try:
            heading = headings.get(name) or find_column(table, name, (own, *usual))
            if heading and (name in headings or heading not in headings.values()):
                is_own = split_heading(name, heading) == split_heading(name, split_unit(own)[0])
                stated = own if is_own else heading  # which may add the dataset's unit
                factors[name], wanted[name] = optional_factor(name, stated, headings["x"], options), heading
        except InputError as error:
            _logger.warning("leaving out %s: %s", name, error)
    probabilities = {
        key(heading): heading
        for heading in table.headings
        if key(heading).startswith(_PROBABILITY_PREFIX)
        and key(heading) != _PROBABILITY_PREFIX
        and "class" not in headings
    }
    wanted |= table.find_each({**form.numbers, **form.texts}) | probabilities
    texts = ["id", "class", "run", *form.texts]
    columns = read_columns(table, wanted, options, dropped, texts=texts, optional=factors)
    for name, factor in factors.items():
        columns[name] *= factor
    if probabilities:
        likeliest = np.nan_to_num([columns.pop(name) for name in probabilities]).argmax(axis=0)
        names = [name.removeprefix(_PROBABILITY_PREFIX) for name in probabilities]
        columns["class"] = text_column(names, likeliest)
    return columns


def _rows_of(
    columns: Columns, table: Table, form: Form, headings: dict[str, str], options: ReadOptions
) -> TrackRows:
    ids, tracks = read_ids(columns["id"], table)
    if "class" not in columns and form.has_meta_files:
        columns["class"] = classes_beside(table.source, ids, tracks)
    projection = project(columns, options.projection) if is_in_degrees(headings["x"], options) else ""
    return TrackRows(
        to_stamps_ns(np.nan_to_num(columns["t"])),
        tracks,
        ids,
        np.column_stack([columns.pop("x"), columns.pop("y")]),
        _velocities(columns),
        _road_user_classes(columns.get("class"), options.vehicle_classes),
        projection,
        headings=headings,
        **{name: possible_values(name, columns.pop(name, None)) for name in OPTIONAL_HEADINGS},
    )


def _check_values(
    columns: Columns, headings: dict[str, str], options: ReadOptions, *, is_counted: bool
) -> None:
    times = columns["t"]
    if not len(times):
        raise InputError("no row holds a road user")
    empty = [
        name
        for name in ("t", "x", "y", "vx", "vy")
        if name in headings and not np.isfinite(columns[name]).any()
    ]
    if empty and set(empty) != {"vx", "vy"}:
        raise InputError(f"the column {headings[empty[0]]} holds no values; fill it in")
    if is_counted and not np.any(times % 1 > 0):
        # No rate would help a tracker's output that has its positions only in the image.
        x, y = (np.unique(columns[axis][np.isfinite(columns[axis])]) for axis in "xy")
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


def _velocities(columns: Columns) -> Floats | None:
    if "vx" in columns and np.isfinite(columns["vx"]).any():
        return np.column_stack([columns["vx"], columns["vy"]])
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


def _road_user_classes(classes: Any, vehicle_classes: tuple[str, ...]) -> Ints | None:
    """Return (m,) the `RoadUserClass` of each row. Unfamiliar names count as motor vehicles."""
    if classes is None:
        if vehicle_classes:
            raise InputError("--vehicle-class needs a column of classes; name it with --column class=HEADING")
        return None
    present = [classes.categories[code] for code in np.flatnonzero(np.bincount(classes.codes))]
    if problem := class_problem(present, vehicle_classes):
        if vehicle_classes:
            raise InputError(problem)
        _logger.warning(problem)
    return np.asarray(
        np.array([class_named(name, vehicle_classes) for name in classes.categories])[classes.codes]
    )


def _is_tracked(rows: TrackRows, dropped: Counter[str]) -> Bools:
    """Return (m,) False where several rows share a time and the id -1, which then means "no track"."""
    is_untracked: Bools = (rows.ids == "-1")[rows.tracks]
    if np.all(is_untracked | (rows.ids == "")[rows.tracks]):
        raise InputError(
            "no row has a track's id, so these are detections; "
            "run a tracker on them first, or name the ids with --column id=HEADING"
        )
    is_shared = len(np.unique(rows.stamps_ns[is_untracked])) < is_untracked.sum()
    return count_drops(~(is_untracked & is_shared), "not tracked", dropped)


def _keep_one_run(columns: Columns, table: Table, heading: str, options: ReadOptions) -> Bools:
    """Leave out the other runs. Return (m,) False for the rows that name none, to be counted as dropped.

    Unless it is certain that the column holds runs, those that follow one another in time are read as one.
    """
    times, is_split = columns["t"], "run" in options.columns or key(heading) == key(_CASE_HEADING)
    if heading:
        names, codes = read_ids(columns["run"], table)
        has_run = (names != "")[codes] & np.isfinite(times)
        spans = pd.Series(times[has_run]).groupby(codes[has_run]).agg(["min", "max", "size"])
        in_time = spans.sort_values("min").to_numpy()
        is_split |= bool((in_time[1:, 0] < in_time[:-1, 1]).any())
    if not is_split:
        choose_period(1, lambda _: "the whole table", options.period)
        return np.ones(len(times), bool)
    if spans.empty:
        raise InputError(f"the column {heading} holds no values; fill it in")
    order = sorted(spans.index, key=lambda code: (len(names[code]), names[code]))  # 9 comes before 10

    def describe(index: int) -> str:
        return f"{heading} {names[order[index]][:40]}, {spans['size'][order[index]]:,} rows"

    kept = (codes == order[choose_period(len(order), describe, options.period)]) | ~has_run
    keep(columns, kept)
    return np.asarray(has_run[kept])


def _refuse_unnamed_runs(table: Table, headings: dict[str, str]) -> None:
    """Read a table again, and refuse it if some column explains why its ids are in two places at once."""
    keys = [headings[name] for name in ("x", "y", "t", "id", "run") if name in headings]
    candidates = [
        heading
        for heading in table.headings[: min(map(len, table.first_rows))]
        if heading and heading not in keys and len(set(table.first_cells(heading))) <= _MOST_RUNS_AT_TOP
    ]
    wanted = {heading: heading for heading in keys + candidates}
    rows = pd.DataFrame(table.read(wanted, Counter(), texts=wanted)).drop_duplicates(keys)
    if (repeats := rows.duplicated(keys[2:]).sum()) < _FEWEST_REPEATS:
        return
    for heading in sorted(candidates, key=lambda heading: rows[heading].nunique()):
        if rows.duplicated([*keys[2:], heading]).sum() <= _TOLERATED_SHARE * repeats:
            raise InputError(
                f"{repeats:,} rows repeat an id and time, but differ in {heading}; "
                f"if that tells recordings apart, give --column {shlex.quote(f'run={heading}')} --period 1, "
                "and otherwise give each road user an id of its own"
            )
