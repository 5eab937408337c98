"""What the signal estimator sees of a frame, and where that lies in a lane."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Points, Records, join, make_records
from ihmmgp_ros.traffic.frames import Frame, TrackStatus
from ihmmgp_ros.traffic.tracking.motion import STANDING_SPEEDS, noise_speeds
from ihmmgp_ros.traffic.tracks import NANOSECONDS, RoadUserClass

VEHICLE = np.dtype(
    [
        ("position", "c16"),  # that of a usual car's centre, if its front bumper were in the same place
        ("heading", "c16"),
        ("z", "f8"),
        ("speed", "f8"),  # 0 unless it is more than noise
        ("acceleration", "f8"),
        ("stop_duration", "f8"),
        ("noise_speed", "f8"),  # below which its tracker cannot tell moving from standing
        ("gives_evidence", "?"),  # if not, it only takes up room
    ]
)

HALF_LANE = 1.6
"""m."""

_CAR_LENGTH = 4.5  # m
_ACCELERATION = 1.5  # m/s^2, from rest
_SETTLED = 2.0  # s of standing
_DIVERGENCE = 0.04  # rad by which a lane may bend, or its heading be wrong
_ALIGNED = 0.8  # the least cosine between two headings in one lane


@dataclass(frozen=True)
class Traffic:
    """The vehicles of one frame.

    Attributes:
        end: The frame's, in seconds.
        vehicles: The n observed ones, and then the ego, if there is one.
    """

    end: float
    vehicles: Records

    @staticmethod
    def of(frame: Frame) -> Traffic:
        """Take a validated frame. The ego gives no evidence, or acting on an estimate would confirm it."""
        users = frame.road_users.compress(frame.observed)
        headings = users["heading"]
        speeds, accelerations = (users["motion"][:, :2].T * headings.conj()).real
        overhangs = (users["size"][:, 0] - _CAR_LENGTH) / 2
        vehicles = make_records(
            VEHICLE,
            position=users["position"] - users["jitter"] + overhangs * headings,
            heading=headings,
            z=users["z"],
            speed=np.abs(speeds) * users["is_moving"],
            acceleration=accelerations,
            stop_duration=users["stop_duration"],
            noise_speed=noise_speeds(users),
            gives_evidence=frame.statuses[frame.observed] == TrackStatus.CONFIRMED.value,
        )
        if (ego := frame.ego) and ego.has_moved:
            own = (ego.position, ego.heading, ego.height, abs(ego.speed), 0.0, 0.0, 0.0, False)
            vehicles = join(vehicles, np.array([own], VEHICLE))
        return Traffic(frame.end_ns / NANOSECONDS, vehicles)

    @property
    def lag(self) -> float:
        """Seconds by which the tracker's noise hides that a vehicle has set off."""
        noise = self.vehicles["noise_speed"].compress(self.vehicles["stop_duration"] > _SETTLED)
        excess = noise.sum() / max(len(noise), 1) - STANDING_SPEEDS[RoadUserClass.VEHICLE]
        return max(float(excess), 0.0) / _ACCELERATION

    def __getitem__(self, rows: Bools) -> Traffic:
        """Keep some of the (n,) observed vehicles, and the ego."""
        return replace(self, vehicles=self.vehicles.compress(np.append(rows, True)[: len(self.vehicles)]))


def relative_poses(origins: Records, others: Records) -> tuple[Points, Points]:
    """Return the (m, n) positions and headings of others, as seen from each origin. Real is ahead."""
    to_own_axes = origins["heading"].conj()[:, None]
    offsets = (others["position"] - origins["position"][:, None]) * to_own_axes
    return offsets, others["heading"] * to_own_axes


def is_in_lane(offsets: Points, turns: Points) -> Bools:
    """Return which relative poses are in the origin's lane, ahead of it or behind."""
    widths = HALF_LANE + _DIVERGENCE * np.abs(offsets.real)
    return np.asarray((np.abs(offsets.imag) < widths) & is_aligned(turns))


def are_abreast(lines: Records, *, lanes: int) -> Bools:
    """Return which (m, m) pairs of lines are of one approach, and at most so many lanes apart."""
    offsets, turns = relative_poses(lines, lines)
    is_near = (np.abs(offsets.real) < _CAR_LENGTH) & (np.abs(offsets.imag) < (2 * lanes + 1) * HALF_LANE)
    return np.asarray(is_near & is_aligned(turns))


def is_aligned(turns: Points) -> Bools:
    """Return which relative headings are the origin's."""
    return np.asarray(turns.real > _ALIGNED)
