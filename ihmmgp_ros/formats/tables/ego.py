"""The poses of the vehicle that saw a table's tracks, from a second table."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import naming
from ihmmgp_ros.formats.messages.object_lists import yaws_of
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.formats.tables.columns import project, read_columns
from ihmmgp_ros.formats.tables.headings import (
    HEADINGS,
    OPTIONAL_HEADINGS,
    find_column,
    find_required,
    is_in_degrees,
    si_factor,
    split_heading,
)
from ihmmgp_ros.formats.tables.kinds import chosen_source, open_table
from ihmmgp_ros.formats.tables.rows import LATEST_SECOND, count_drops, to_stamps_ns
from ihmmgp_ros.formats.tables.table import Columns, Table
from ihmmgp_ros.formats.tables.times import is_written_out
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE, describe_drops
from ihmmgp_ros.traffic.intake.tree import KEPT_NS
from ihmmgp_ros.traffic.tracks import NANOSECONDS, Transform

_HEADINGS = {name: HEADINGS[name] for name in "txy"} | {"yaw": OPTIONAL_HEADINGS["yaw"]}
_QUATERNIONS = ("q{}", "quat_{}", "quaternion_{}", "orientation_{}", "rotation_{}")
_KNOWN_HEADINGS = (
    *chain(*_HEADINGS.values()),
    *(each.format(axis) for each in _QUATERNIONS for axis in "xyzw"),
)
_DRIVING_SPEED = 3.0  # m/s; faster than this, a vehicle mostly goes where it points
_LEAST_ALIGNMENT = 0.9  # the median cosine between its yaw and its direction of travel

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class EgoPoses:
    """m poses, in order of time.

    Attributes:
        stamps_ns: (m,) on the tracks' clock.
        points: (m,) x + iy, in map coordinates.
        yaws: (m,) in radians, anticlockwise from x.
        projection: The map projection, if the points came from degrees.
    """

    stamps_ns: Ints
    points: Points
    yaws: Floats
    projection: str

    def transforms(
        self, instants_ns: Ints, parent: str, child: str, origin: tuple[float, float]
    ) -> Iterator[list[Transform]]:
        """Yield, for each of the ascending instants, the new poses that are needed to interpolate at it."""
        points = self.points - complex(*origin)
        stops = np.minimum(np.searchsorted(self.stamps_ns, instants_ns) + 1, len(points)).tolist()
        first = int(np.searchsorted(self.stamps_ns, instants_ns[0] - KEPT_NS))
        for start, stop in zip([first, *stops[:-1]], stops, strict=True):
            columns = (column[start:stop].tolist() for column in (self.stamps_ns, points, self.yaws))
            yield [
                Transform.level(stamp_ns, parent, child, point.real, point.imag, yaw)
                for stamp_ns, point, yaw in zip(*columns, strict=True)
            ]


def read_ego(path: Path, options: ReadOptions, track_headings: Mapping[str, str]) -> EgoPoses:
    """Read t, x, y and a yaw or quaternion, in the options' units unless a heading names its own."""
    dropped: Counter[str] = Counter()
    with naming(path), np.errstate(all="ignore"):  # what is not finite is counted
        poses = _usable(*_read_columns(path, options, track_headings, dropped), dropped)
        _check_yaws(poses)
    if dropped:
        _logger.warning("dropped poses of %s: %s", path, describe_drops(dropped))
    return poses


def _read_columns(
    path: Path, options: ReadOptions, track_headings: Mapping[str, str], dropped: Counter[str]
) -> tuple[Columns, str]:
    """Return the columns in SI units, and any projection."""
    table = open_table(chosen_source(path), _KNOWN_HEADINGS, options.decimal)
    headings = _find_columns(table, options)
    for name in "x" if is_written_out(table.first_cells(headings["t"])) else "tx":
        options = _own_unit(name, headings[name], track_headings.get(name, name), options)
    columns = read_columns(table, headings, options, dropped)
    if "yaw" not in columns:
        parts = np.column_stack([columns[f"q{axis}"] for axis in "xyzw"])
        yaws = yaws_of(parts, np.isfinite(parts).all(axis=1))
        columns["yaw"] = np.zeros(len(parts)) if yaws is None else yaws
    return columns, project(columns, options.projection) if is_in_degrees(headings["x"], options) else ""


def _find_columns(table: Table, options: ReadOptions) -> dict[str, str]:
    """Return the headings of t, x and y, and of yaw or else of qx, qy, qz and qw."""
    choices = {name: (*usual, options.columns.get(name, name)) for name, usual in _HEADINGS.items()}
    parts = (table.find_each({f"q{axis}": each.format(axis) for axis in "xyzw"}) for each in _QUATERNIONS)
    has_yaw = find_column(table, "yaw", _HEADINGS["yaw"])
    if quaternion := {} if has_yaw else next((each for each in parts if len(each) == 4), {}):
        del choices["yaw"]
    advice = "--ego takes a table of t, x, y, and yaw or qx, qy, qz, qw"
    return find_required(table, choices, advice) | quaternion


def _own_unit(name: str, heading: str, track_heading: str, options: ReadOptions) -> ReadOptions:
    """Return the options without the tracks' unit, if the heading of t or x states another."""
    own, theirs = (split_heading(name, each)[1] for each in (heading, track_heading))
    if own and own != theirs:
        return (
            replace(options, time_unit=None, frame_rate=None)
            if name == "t"
            else replace(options, length_unit=None)
        )
    if not own and si_factor(name, track_heading, options) != si_factor(name, heading, options):
        option = "--time-unit" if name == "t" else "--length-unit"
        raise InputError(
            f"{heading} may or may not have the unit of the tracks' {track_heading}; "
            f"if it has, give {option}, and otherwise write its unit in brackets"
        )
    return options


def _usable(columns: Columns, projection: str, dropped: Counter[str]) -> EgoPoses:
    seconds, points, yaws = columns["t"], columns["x"] + 1j * columns["y"], columns["yaw"]
    is_possible = (np.abs(seconds) <= LATEST_SECOND) & (np.abs(points) <= MAX_COORDINATE) & np.isfinite(yaws)
    rows = np.flatnonzero(count_drops(is_possible, "missing or impossible value", dropped))
    if not len(rows):
        raise InputError("no row is usable; check the columns and their units")
    stamps_ns, firsts = np.unique(to_stamps_ns(seconds[rows]), return_index=True)
    dropped += Counter({"repeated time": len(rows) - len(firsts)})
    return EgoPoses(stamps_ns, points[rows[firsts]], yaws[rows[firsts]], projection)


def _check_yaws(poses: EgoPoses) -> None:
    """Refuse yaws in degrees or compass bearings, which would rotate every vehicle-relative track."""
    later = np.searchsorted(poses.stamps_ns, poses.stamps_ns + NANOSECONDS // 2).clip(max=len(poses.yaws) - 1)
    steps = poses.points[later] - poses.points
    seconds = (poses.stamps_ns[later] - poses.stamps_ns) / NANOSECONDS
    errors = (np.angle(steps) - poses.yaws)[np.abs(steps) > _DRIVING_SPEED * seconds]
    if len(errors) and np.median(np.cos(errors)) < _LEAST_ALIGNMENT:
        raise InputError(
            "yaw does not point where the vehicle goes; give it anticlockwise from x, "
            "in radians or under the heading 'yaw (deg)'"
        )
