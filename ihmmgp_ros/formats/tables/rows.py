"""A table's samples as arrays, and the steps that every kind of table takes to clean them."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.overview import ENOUGH_SAMPLES
from ihmmgp_ros.traffic.intake.plausibility import MAX_SPEED, plausible_rows
from ihmmgp_ros.traffic.tracks import NANOSECONDS, RoadUserClass, TrackSamples

LATEST_SECOND = 2**31 - 1
"""The largest time that a ROS stamp can hold."""

OPTIONAL_ARRAYS = ("velocities", "classes", "z", "yaw", "length", "width")
"""Those of `TrackRows` that a `TrackBatch` takes under the same names."""

_PER_ROW = ("stamps_ns", "tracks", "positions", *OPTIONAL_ARRAYS)
_ISOLATION_NS = 3600 * NANOSECONDS
_JUMP_ALLOWANCE = 20.0
"""m. A tracker may jump this far on top of any possible motion."""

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
