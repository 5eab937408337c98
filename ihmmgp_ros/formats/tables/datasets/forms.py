"""The conventions of public datasets and tools, apart from NGSIM's."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Ints, Strings, as_pairs
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import naming
from ihmmgp_ros.formats.tables.columns import read_ids
from ihmmgp_ros.formats.tables.files import Source
from ihmmgp_ros.formats.tables.headings import find_required
from ihmmgp_ros.formats.tables.kinds import open_table
from ihmmgp_ros.formats.tables.rows import TrackRows, count_drops
from ihmmgp_ros.formats.tables.table import Columns, Table, keep, text_column
from ihmmgp_ros.traffic.tracks import RoadUserClass

_SUMO_LENGTHS = {"DEFAULT_VEHTYPE": 5.0, "DEFAULT_TAXITYPE": 5.0, "DEFAULT_BIKETYPE": 1.6}  # m
_META_HEADINGS = ("trackId", "id", "class", "frameRate", "recordingId", "locationId", "numFrames")

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Form:
    """Describes the table format of one dataset or tool.

    Attributes:
        signature: The headings that identify the format.
        headings: Its headings for any of `COLUMN_NAMES`, where they differ from the usual ones.
            That of an optional column may end in its unit.
        numbers: The headings of optional numeric columns, by name.
        texts: The headings of optional text columns, by name.
        complete: Converts the columns in place to the plain format's conventions, and counts drops.
        centred: Moves positions to the centres of their boxes, once they are in metres.
        has_meta_files: Whether the frame rate and classes are in files beside it, as levelX has them.
    """

    signature: tuple[str, ...] = ()
    headings: Mapping[str, str] = field(default_factory=dict)
    numbers: Mapping[str, str] = field(default_factory=dict)
    texts: Mapping[str, str] = field(default_factory=dict)
    complete: Callable[[Columns, Counter[str]], None] = lambda *_: None
    centred: Callable[[TrackRows], TrackRows] = lambda rows: rows
    has_meta_files: bool = False


def form_of(table: Table) -> Form:
    """Return the first form whose signature the table has, or the plain one."""
    return next(form for form in FORMS if all(map(table.find, form.signature)))


def frame_rate_beside(tracks: Source) -> float | None:
    """Return the rate in levelX's NN_recordingMeta.csv, if that is there."""
    if not (meta := _read_beside(tracks, "recordingMeta", rate=("frameRate",))):
        return None
    table, columns = meta
    rate = table.number(columns["rate"][0])
    if len(set(columns["rate"])) > 1 or rate is None or not 0 < rate < np.inf:
        raise InputError(f"{table.source.name} does not give one frameRate; correct it, or give --frame-rate")
    return rate


def classes_beside(tracks: Source, ids: Strings, rows: Ints) -> Any:
    """Return the column of classes from NN_tracksMeta.csv or None, given (m,) each row's index in the ids."""
    if not (meta := _read_beside(tracks, "tracksMeta", id=("trackId", "id"), kind=("class",))):
        _logger.warning("no tracksMeta file is beside %s, so all tracks count as vehicles", tracks.name)
        return None
    table, columns = meta
    listed, indices = read_ids(columns["id"], table)
    classes = dict(zip(listed[indices].tolist(), columns["kind"], strict=True))
    return text_column([classes.get(track, f"not in {table.source.name}") for track in ids.tolist()], rows)


def _read_beside(tracks: Source, file: str, **choices: tuple[str, ...]) -> tuple[Table, Columns] | None:
    """Read some columns of a meta file as text, given the headings that each may have."""
    match = re.fullmatch(r"(.*)tracks(\..*)", tracks.name, re.IGNORECASE)
    source = match and (tracks.beside(f"{match[1]}{file}.csv") or tracks.beside(match[1] + file + match[2]))
    if not source:
        return None
    with naming(source.name):
        table = open_table(source, _META_HEADINGS, fewest=2)
        found = find_required(table, choices, "use the dataset's own file")
        return table, table.read(found, Counter(), texts=found)


def _from_image_corners(columns: Columns, _: Counter[str]) -> None:
    """HighD gives the upper left corner of a vehicle's box, with y pointing down."""
    columns["x"] += columns["box_x"] / 2
    columns["y"] = -(columns["y"] + columns["box_y"] / 2)
    columns["vy"] = -columns["vy"]


def _from_sumo_fcd(columns: Columns, dropped: Counter[str]) -> None:
    """SUMO writes a row for an empty step too, and a speed with an angle clockwise from north."""
    if "person" in columns:  # as xml2csv has them: in columns of their own
        keep(columns, count_drops(columns["person"] == "", "not a motor vehicle", dropped))
    keep(columns, (columns["id"] != "") | np.isfinite(columns["x"]))
    if "angle" in columns:
        angles = np.radians(columns["angle"])
        columns.setdefault("yaw", np.pi / 2 - angles)
        if "vx" not in columns and "speed" in columns:
            columns |= {"vx": columns["speed"] * np.sin(angles), "vy": columns["speed"] * np.cos(angles)}
    _label_persons(columns, dropped)
    if (types := columns.get("class")) is not None:
        usual = np.array([_SUMO_LENGTHS.get(name, np.nan) for name in types.categories])[types.codes]
        given = columns.get("length", usual)
        columns["length"] = np.where(given > 0, given, usual)


def _label_persons(columns: Columns, dropped: Counter[str]) -> None:
    """Label SUMO's persons, who have an edge instead of a lane, and rename any with a vehicle's id.

    A passenger is written at the vehicle's own place, and is no road user.
    """
    ids = columns["id"]
    classes = columns.get("class", text_column(["vehicle"], np.zeros_like(ids.codes)))
    is_person = classes.isin(["person", "container", "DEFAULT_PEDTYPE"])
    if {"edge", "lane"} <= columns.keys() and (columns["lane"] != "").any():
        is_person |= columns["edge"] != ""
    if not is_person.any():
        return
    columns["class"] = text_column([*classes.categories, "person"], np.where(is_person, -1, classes.codes))
    shares_id = is_person & np.isin(ids.codes, ids.codes[~is_person])
    renamed = [*ids.categories, *(f"person {text}" for text in ids.categories)]
    columns["id"] = text_column(renamed, ids.codes + len(ids.categories) * shares_id)
    places = pd.Series(is_person).groupby([columns[name] for name in "txy"], sort=False, dropna=False)
    keep(columns, count_drops(~is_person | places.transform("all").to_numpy(), "passenger", dropped))


def _from_front_bumpers(rows: TrackRows) -> TrackRows:
    """SUMO's position is the middle of the front bumper."""
    halves = np.full(len(rows), np.nan, complex)
    if rows.length is not None and rows.yaw is not None:
        halves = rows.length / 2 * np.exp(1j * rows.yaw)
    is_known = np.isfinite(halves)
    is_walker = rows.classes is not None and rows.classes == RoadUserClass.PEDESTRIAN.value
    if count := len(np.unique(rows.tracks[~(is_known | is_walker)])):
        _logger.warning(
            "SUMO's front bumpers are taken for the centres of tracks with no length or angle (%d); "
            "give each vehicle or flow a <param> named length, and run sumo with --fcd-output.params length",
            count,
        )
    return replace(rows, positions=rows.positions - as_pairs(np.where(is_known, halves, 0)))


def _sumo(time: str, prefix: str, *more_signs: str) -> Form:
    headings = {"t": time, "id": f"{prefix}id", "x": f"{prefix}x", "y": f"{prefix}y"}
    return Form(
        signature=(*headings.values(), *more_signs),
        headings=headings | {"class": f"{prefix}type"} | {name: prefix + name for name in ("z", "length")},
        numbers={name: prefix + name for name in ("speed", "angle")},
        texts={name: prefix + name for name in ("edge", "lane")}
        | ({"person": "person_id"} if prefix == "vehicle_" else {}),
        complete=_from_sumo_fcd,
        centred=_from_front_bumpers,
    )


_LEVELX = {"t": "frame", "vx": "xVelocity", "vy": "yVelocity"}

FORMS = (
    Form(  # inD, rounD and exiD
        signature=("frame", "trackId", "xCenter", "yCenter"),
        headings=_LEVELX | {"id": "trackId", "x": "xCenter", "y": "yCenter", "yaw": "heading (deg)"},
        has_meta_files=True,
    ),
    Form(  # highD
        signature=("frame", "id", "x", "y", "width", "height", "xVelocity", "yVelocity"),
        headings=_LEVELX | {"x": "x", "y": "y", "length": "width", "width": "height"},
        numbers={"box_x": "width", "box_y": "height"},
        complete=_from_image_corners,
        has_meta_files=True,
    ),
    _sumo("timestep_time", "vehicle_"),
    _sumo("timestep_time", "person_"),  # the first road user names the columns
    _sumo("time", "", "angle", "type", "speed", "pos", "slope"),  # --output.column-header plain
    Form(  # DLR-UT
        signature=("center_easting", "center_northing"),
        headings={"yaw": "yaw (deg)", "length": "dimension_length", "width": "dimension_width"},
    ),
    Form(),
)
