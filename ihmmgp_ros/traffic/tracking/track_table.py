"""The road users of one topic, and the step that updates them with a batch."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ihmmgp_ros.arrays import Records, join, make_records, raw
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.frames import ROAD_USER
from ihmmgp_ros.traffic.intake.plausibility import MAX_SPEED, MAX_TRACKS
from ihmmgp_ros.traffic.tracking.association import UNMATCHED, Association
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracking.motion import (
    PRIOR,
    Noise,
    add_to_blocks,
    checked_velocities,
    update_motion,
    update_position,
)
from ihmmgp_ros.traffic.tracks import NANOSECONDS, RoadUserClass

USUAL_SIZES = np.array([(4.5, 1.8), (1.8, 0.6), (0.5, 0.5)])
"""m. The length and width of each class, where the input gives none."""

_TOP_SPEEDS = (3.0, 10.0)  # m/s, of a pedestrian and of a cyclist
_GROUND_CLEARANCE = 0.12  # m; a car drives over anything lower
_SLOPE_RANGE = 15.0  # m of travel over which the slope is averaged


@dataclass
class TrackTable(Stateful):
    """The road users that a topic has shown lately, the last seen first. An update makes a new table."""

    STATE = {
        "topic": Array("topic", str),
        "noise": Part("noise"),
        "users": Table("users", ROAD_USER, transient=True),
    }

    topic: str = ""
    noise: Noise = field(default_factory=Noise)
    users: Records = field(default_factory=lambda: np.zeros(0, ROAD_USER))


class TableUpdate:
    """Associates a batch's tracks with a table's road users, and filters their motion.

    Attributes:
        users: (n,) the road user of each track, however bad its sample, as it is after this batch.
        id_changes: How many of them have just changed their id.
    """

    def __init__(self, table: TrackTable, measured: Measurements, scale: float, max_gap_ns: int) -> None:
        self._earlier, self.measured, self._scale = table, measured, scale
        is_recent = np.abs(table.users["stamp_ns"] - measured.stamp_ns) <= max_gap_ns
        self._known = table.users if is_recent.all() else table.users.compress(is_recent)
        self._association = association = Association(self._known, measured, table.noise, scale)
        self.id_changes = association.id_changes

        self.users = users = self._as_last_seen()
        self._seconds = seconds = np.maximum(measured.stamp_ns - users["stamp_ns"], 0) / NANOSECONDS
        update_attributes(users, measured, scale)
        velocities = checked_velocities(users, seconds, measured, table.noise, scale)
        is_measured = measured.has_velocity
        if not is_measured.all():
            derived = (measured.positions - users["position"]) / np.maximum(seconds, 1e-9)
            is_usable = (seconds > 0) & ~association.has_shifted & (np.abs(derived) <= MAX_SPEED)
            velocities, is_measured = np.where(is_measured, velocities, derived), is_measured | is_usable
        users["track_key"], users["stamp_ns"] = measured.track_keys, measured.stamp_ns
        update_slope(users, measured)
        update_motion(users, seconds, velocities, is_measured, table.noise, scale)
        update_position(users, seconds, measured, table.noise, scale)

    @cached_property
    def table(self) -> TrackTable:
        """The table after this batch. It is made on demand, so that no answer waits for it."""
        rows, is_new = self._association.rows, self._association.rows == UNMATCHED
        is_update = self.measured.has_position & (is_new | (self._seconds > 0))
        seen = self.users.compress(is_update)
        add_to_blocks(seen, self._seconds[is_update])
        is_unseen = np.ones(len(self._known), bool)
        is_unseen[rows[is_update & ~is_new]] = False
        is_valid = is_update & self.measured.is_valid
        innovations = self._association.innovations[is_valid]
        noise = self._earlier.noise.updated(
            seen.compress(is_valid[is_update]), innovations[~np.isnan(innovations)], self._scale
        )
        users = join(seen, self._known.compress(is_unseen))[: 2 * MAX_TRACKS]
        return TrackTable(self._earlier.topic, noise, users)

    def _as_last_seen(self) -> Records:
        rows, measured = self._association.rows, self.measured
        is_known = rows != UNMATCHED
        if is_known.all():
            return self._known.take(rows)
        users = make_records(
            ROAD_USER,
            key=measured.track_keys ^ measured.stamp_ns,
            stamp_ns=measured.stamp_ns,
            position=measured.positions,
            stop_position=measured.positions,
            covariance=PRIOR * self._scale**2,
            is_initial=not len(self._earlier.users),
        )
        raw(users)[is_known] = raw(self._known)[rows[is_known]]
        return users


def update_attributes(users: Records, measured: Measurements, scale: float) -> None:
    """Take (n,) classes and sizes from a batch, in place. An unknown class follows from the top speed."""
    classes = measured.classes
    if (is_other := classes == RoadUserClass.OTHER.value).any():
        by_speed = RoadUserClass.PEDESTRIAN.value - np.digitize(users["top_speed"] / scale, _TOP_SPEEDS)
        classes = np.where(is_other, by_speed * ~measured.is_vehicle, classes)
    users["class"], users["is_vehicle"] = classes, measured.is_vehicle
    users["is_labelled"], users["height"] = ~is_other, measured.heights
    is_flat = is_other & (measured.heights > 0) & (measured.heights < _GROUND_CLEARANCE * scale)
    users["is_solid"], users["position_std"] = measured.is_solid & ~is_flat, measured.position_stds
    users["size"] = np.where(measured.sizes > 0, measured.sizes, scale * USUAL_SIZES[classes])


def update_slope(users: Records, measured: Measurements) -> None:
    """Add each one's latest step to its fading sums of rise and run. Call it before the position moves on."""
    is_usable = users["is_moving"] & (measured.z != 0) & (users["z"] != 0)  # 0 stands for an unknown height
    runs = np.abs(measured.positions - users["position"]) * is_usable
    kept = np.exp(runs / -_SLOPE_RANGE)
    users["rise"] = kept * users["rise"] + (measured.z - users["z"]) * is_usable
    users["run"], users["z"] = kept * users["run"] + runs, measured.z
