"""A table's samples as arrays, and the removal of the rows and columns that cannot be traffic."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings, as_points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.read_options import METRES, ReadOptions
from ihmmgp_ros.formats.reader import ENOUGH_SAMPLES
from ihmmgp_ros.formats.tables.headings import split_heading
from ihmmgp_ros.traffic.intake.plausibility import (
    MAX_COORDINATE,
    MAX_SPEED,
    plausible_rows,
    velocities_from_positions,
)
from ihmmgp_ros.traffic.tracks import NANOSECONDS, RoadUserClass, TrackSamples

LATEST_SECOND = 2**31 - 1
"""The largest time that a ROS stamp can hold."""

OPTIONAL_ARRAYS = ("velocities", "classes", "z", "yaw", "length", "width")
"""Those of `TrackRows` that a `TrackBatch` takes under the same names."""

_PER_ROW = ("stamps_ns", "tracks", "positions", *OPTIONAL_ARRAYS)
_ISOLATION_NS = 3600 * NANOSECONDS
_JUMP_ALLOWANCE = 20.0
"""m. A tracker may jump this far on top of any possible motion."""
_LEAST_SPEED = 0.5  # m/s; below it, or below a third of the fast samples' speed, jitter hides the direction
_LEAST_ALIGNMENT = 0.9  # the cosine between a yaw and the direction of travel
_TOLERATED_SHARE = 0.3  # a mirrored yaw shows in about half of the traffic
_STEEPEST_SLOPE = 0.5
# Metres, of the median. A car is 15 by 6 in feet, so only its width tells it from a bus.
_SHORTEST, _LONGEST, _LONGEST_WITHOUT_WIDTH, _WIDEST = 0.15, 30.0, 12.0, 4.0

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrackRows:
    """Samples, one per row. Ids are held as codes, which sort and compare faster than text.

    Attributes:
        stamps_ns: (m,) on the table's clock.
        tracks: (m,) indices into `ids`.
        ids: (k,) the distinct track ids.
        positions: (m, 2) in metres.
        velocities: (m, 2) in m/s, or None if the table has none.
        classes: (m,) each one's `RoadUserClass`, or None if the table gives no class.
        projection: The map projection, if the positions came from degrees.
        z: (m,) in metres, or None. It and the next three are NaN where a row has no value.
        yaw: (m,) in radians, anticlockwise from x.
        length: (m,) in metres.
        width: (m,) in metres.
        headings: The table's own, by their names in `COLUMN_NAMES`.
    """

    stamps_ns: Ints
    tracks: Ints
    ids: Strings
    positions: Floats
    velocities: Floats | None = None
    classes: Ints | None = None
    projection: str = ""
    z: Floats | None = None
    yaw: Floats | None = None
    length: Floats | None = None
    width: Floats | None = None
    headings: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_vehicle(self) -> Bools:
        """(m,) which rows are motor vehicles. With no classes, all are."""
        return (
            np.ones(len(self), bool) if self.classes is None else self.classes == RoadUserClass.VEHICLE.value
        )

    def __len__(self) -> int:
        return len(self.stamps_ns)

    def __getitem__(self, rows: Ints | Bools) -> TrackRows:
        if rows.dtype == bool and rows.all():
            return self
        indices = np.flatnonzero(rows) if rows.dtype == bool else rows
        arrays = {name: getattr(self, name) for name in _PER_ROW}
        # `take` is several times faster than indexing, for (m, 2) arrays.
        return replace(
            self, **{name: array.take(indices, axis=0) for name, array in arrays.items() if array is not None}
        )

    def by_time(self) -> TrackRows:
        """Return them in order of time, and otherwise as they are."""
        return self[np.argsort(self.stamps_ns, kind="stable")]

    def some_tracks(self) -> TrackRows:
        """Return an even subsample of whole tracks, large enough for motion statistics."""
        numbers = np.cumsum(np.r_[False, self.tracks[1:] != self.tracks[:-1]])
        return self[numbers % (len(self) // ENOUGH_SAMPLES + 1) == 0]

    def as_samples(self) -> TrackSamples:
        """Return them with their ids as text, and with zeros where there are no velocities."""
        velocities = np.zeros_like(self.positions) if self.velocities is None else self.velocities
        return TrackSamples(
            self.stamps_ns, self.ids[self.tracks], self.positions, velocities, self.is_vehicle
        )


def to_stamps_ns(seconds: Floats) -> Ints:
    """Round to the microsecond, which undoes float error even in epoch seconds. Times must be finite."""
    limited = np.clip(seconds, -2.0 * LATEST_SECOND, 2.0 * LATEST_SECOND)
    return np.rint(limited * 1e6).astype(np.int64) * 1000


def usable_rows(rows: TrackRows, known: Bools, dropped: Counter[str]) -> tuple[TrackRows, Ints]:
    """Return the plausible rows, ordered by track and then time, and their indices in `rows`.

    Args:
        rows: All rows of the table.
        known: (m,) False where a row's time or id is missing.
        dropped: Where the other rows are counted, by cause.
    """
    has_valid_time = count_drops(known, "not finite", dropped).copy()
    has_valid_time[known] = count_drops(_possible_times(rows.stamps_ns[known]), "impossible time", dropped)
    part = rows[has_valid_time]
    plausible = plausible_rows(part.stamps_ns, part.tracks, part.positions, part.velocities, dropped)
    part = part[plausible]
    is_inlier = count_drops(~(_spikes(part) | _padding(part)), "impossible position", dropped)
    if not is_inlier.any():
        raise InputError("no row is usable; check the columns and their units")
    if dropped["repeated id and time"] > len(rows) / 10:
        _logger.warning("many rows repeat an id and time: are times rounded, or several recordings joined?")
    return part[is_inlier], np.flatnonzero(has_valid_time)[plausible][is_inlier]


def possible_values(name: str, values: Floats | None) -> Floats | None:
    """Return a column with NaN in place of impossible values, or None if it has no other."""
    if values is None:
        return None
    is_possible = (np.abs(values) <= MAX_COORDINATE) & ((values > 0) | (name in ("z", "yaw")))
    return np.where(is_possible, values, np.nan) if is_possible.any() else None


def with_optional_checked(rows: TrackRows, options: ReadOptions) -> TrackRows:
    """Leave out the columns that do not fit road traffic. The rows are ordered by track and then time."""
    some = rows.some_tracks()
    if problem := _size_problem(some):
        _refuse_feet(some, options)
        _logger.warning("leaving out length and width: %s", problem)
        rows = replace(rows, length=None, width=None)
    if problem := _yaw_problem(some, options):
        _logger.warning("leaving out yaw: %s", problem)
        rows = replace(rows, yaw=None)
    if problem := _z_problem(some, options):
        _logger.warning("leaving out z: %s", problem)
        rows = replace(rows, z=None)
    return rows


def count_drops(wanted: Bools, cause: str, dropped: Counter[str]) -> Bools:
    """Count the unwanted rows under this cause, and return `wanted`."""
    if count := int(np.sum(~wanted)):
        dropped[cause] += count
    return wanted


def jumps(rows: TrackRows, step: int = 1) -> Bools:
    """Return (m - step,) whether a track cannot have moved from each row to the one `step` later."""
    seconds = (rows.stamps_ns[step:] - rows.stamps_ns[:-step]) / NANOSECONDS
    x, y = (rows.positions[step:] - rows.positions[:-step]).T
    too_far: Bools = x * x + y * y > (MAX_SPEED * seconds + _JUMP_ALLOWANCE) ** 2
    too_far &= rows.tracks[step:] == rows.tracks[:-step]
    return too_far


def choose_period(count: int, describe: Callable[[int], str], period: int | None) -> int:
    """Return the index of the period asked for. Periods reuse ids, so they are never read together."""
    if period is None and count == 1:
        return 0
    if period is None or not 1 <= period <= count:
        listing = "; ".join(f"{index + 1}: {describe(index)}" for index in range(min(count, 12)))
        raise InputError(f"choose a period with --period, from {count} ({listing})")
    return period - 1


def _possible_times(stamps_ns: Ints) -> Bools:
    """Rule out times past a ROS stamp's range, and a few instants that lie far from all others."""
    possible: Bools = np.abs(stamps_ns) <= LATEST_SECOND * NANOSECONDS
    if not possible.any() or np.ptp(stamps_ns[possible]) <= _ISOLATION_NS:
        return possible
    instants = np.unique(stamps_ns[possible])
    apart = np.r_[True, np.diff(instants) > _ISOLATION_NS, True]
    isolated = instants[apart[:-1] & apart[1:]]
    if len(isolated) < len(instants) / 2:
        possible &= ~np.isin(stamps_ns, isolated)
    return possible


def _padding(rows: TrackRows) -> Bools:
    """Find placeholders such as (-1, -1): a point with equal x and y, which tracks jump to or from."""
    x, y = rows.positions.T
    if not (is_diagonal := x == y).any():
        return np.zeros(len(rows), dtype=bool)
    jump = np.pad(jumps(rows), 1)
    values, counts = np.unique(x[is_diagonal & (jump[:-1] | jump[1:])], return_counts=True)
    return np.asarray(is_diagonal & np.isin(x, values[counts > 1]))


def _spikes(rows: TrackRows) -> Bools:
    """Find single samples far off their track, among rows ordered by track and then time."""
    jump = np.pad(jumps(rows), 2)
    if not jump.any():
        return np.zeros(len(rows), dtype=bool)
    joined = np.pad(rows.tracks[1:] == rows.tracks[:-1], 2)
    smooth = joined & ~jump
    # For each row: the link before last, the link to it, the link from it, and the link after that.
    earlier, before, after, later = (slice(start, start + len(rows)) for start in range(4))
    inside = jump[before] & jump[after] & ~np.pad(jumps(rows, 2), 1)[: len(rows)]
    first = ~joined[before] & jump[after] & smooth[later]
    last = ~joined[after] & jump[before] & smooth[earlier]
    spikes: Bools = inside | first | last
    return spikes


def _refuse_feet(rows: TrackRows, options: ReadOptions) -> None:
    """Sizes that are a car's only in feet suggest that positions without a unit are in feet too."""
    if rows.length is None or rows.width is None or rows.projection or options.length_unit:
        return
    is_unstated = "x" in rows.headings and not split_heading("x", rows.headings["x"])[1]
    length, width = _median(rows.length), _median(rows.width)
    if is_unstated and _WIDEST < width < _WIDEST / METRES["ft"]:
        raise InputError(
            f"the median road user would be {length:.3g} by {width:.3g} m, so the positions may not be "
            "in metres either; give --length-unit ft or m"
        )


def _size_problem(rows: TrackRows) -> str:
    if rows.length is None:
        return "" if rows.width is None else "a width without a length may be that of a box in an image"
    length, width = _median(rows.length), np.nan if rows.width is None else _median(rows.width)
    if length < _SHORTEST or length > (_LONGEST if width > 0 else _LONGEST_WITHOUT_WIDTH) or width > _WIDEST:
        size = f"{length:.3g} by {width:.3g} m" if width > 0 else f"{length:.3g} m long"
        return f"the median road user would be {size}; write the unit as in 'length (ft)'"
    return ""


def _yaw_problem(rows: TrackRows, options: ReadOptions) -> str:
    if rows.yaw is None:
        return ""
    # Seen from a vehicle, the positions need not move in the direction of travel.
    is_stated = options.ego and rows.velocities is not None
    samples = rows.as_samples()
    velocities = as_points(samples.velocities if is_stated else velocities_from_positions(samples))
    errors = (np.angle(velocities) - rows.yaw)[_is_moving(np.abs(velocities)) & np.isfinite(rows.yaw)]
    if np.sum(np.cos(errors) < _LEAST_ALIGNMENT) <= _TOLERATED_SHARE * len(errors):
        return ""
    return (
        "it does not point where the road users go; give it anticlockwise from x, "
        "in radians or under the heading 'yaw (deg)'"
    )


def _z_problem(rows: TrackRows, options: ReadOptions) -> str:
    if rows.z is None:
        return ""
    if options.ego:
        return "the poses of --ego have no height to match it"
    samples = rows.as_samples()
    speeds = np.abs(as_points(velocities_from_positions(samples)))
    climbs = velocities_from_positions(replace(samples, positions=rows.z[:, None]))[:, 0]
    if _median(np.abs(climbs / speeds)[_is_moving(speeds)]) > _STEEPEST_SLOPE:
        return "it changes too fast for the height of a road; write its unit as in 'z (cm)'"
    return ""


def _is_moving(speeds: Floats) -> Bools:
    fast = speeds[speeds > _LEAST_SPEED]
    return speeds > max(_LEAST_SPEED, np.percentile(fast, 95) / 3 if len(fast) else 0.0)


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
