"""What the signals see of a frame: its vehicles, and a virtual detector at each line, which needs no ids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, join, make_records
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
LEAST_STOP = 2.0
"""s of standing, from which a vehicle counts as waiting."""

_CAR_LENGTH = 4.5  # m; also how far from a line its first vehicle may wait
_ACCELERATION = 1.5  # m/s^2, from rest
_DIVERGENCE = 0.04  # rad by which a lane may bend, or its heading be wrong
_ALIGNED = 0.8  # the least cosine between two headings in one lane

_MID_LANE = 1.0  # m; a vehicle so near a lane's middle is surely not in the next
_BLOCKED_GAP = 10.0  # m; a vehicle with another standing so near ahead may be waiting for that one
_CREEPING_SPEED = 2.5  # m/s
_PASSING_ZONE = 6.0  # m after a line, or a frame's way if that is longer
_TURNED = 0.5  # the least cosine between a lane and a vehicle that is leaving it
_APPROACH = 30.0  # m
_BRAKING, _HARD_BRAKING = 1.0, 4.0  # m/s^2
_LEAST_EFFORT = 0.7  # of the braking that stops a vehicle at the line
_CONFLICT_RADIUS = 12.0  # m; the ground ahead that a driver needs clear. Its middle is as far from the line
_CRITICAL_GAP = 5.0  # s; a driver gives way to whoever gets there sooner


@dataclass(frozen=True)
class Traffic:
    """The vehicles of one frame.

    Attributes:
        end: The frame's, in seconds.
        vehicles: The n observed ones, then the ego, if there is one, and then others in their queues.
    """

    end: float
    vehicles: Records

    @staticmethod
    def of(frame: Frame) -> Traffic:
        """Take a validated frame. The ego gives no evidence, or acting on an estimate would confirm it."""
        is_confirmed = frame.statuses == TrackStatus.CONFIRMED.value
        vehicles = _vehicles(frame.road_users.compress(frame.observed), is_confirmed[frame.observed])
        if (ego := frame.ego) and ego.has_moved:
            own = (ego.position, ego.heading, ego.height, abs(ego.speed), 0.0, 0.0, 0.0, False)
            vehicles = join(vehicles, np.array([own], VEHICLE))
        # On a first visit, one that has stood since it came into view passes for parked.
        is_parked = frame.candidates & ~frame.observed & (frame.statuses == TrackStatus.PARKED.value)
        parked, queued = frame.road_users.compress(is_parked & ~frame.road_users["has_moved"]), vehicles
        while len(parked) and len(
            queued := queued.compress((queued["speed"] == 0) & (queued["heading"] != 0))
        ):
            offsets, _ = relative_poses(queued, parked)
            is_ahead = (offsets.real > 0) & (offsets.real < _BLOCKED_GAP) & (np.abs(offsets.imag) < _MID_LANE)
            parked["heading"] = queued["heading"][is_ahead.argmax(axis=0)]
            queued = _vehicles(parked.compress(is_ahead.any(axis=0)), gives_evidence=True)
            vehicles, parked = join(vehicles, queued), parked.compress(~is_ahead.any(axis=0))
        return Traffic(frame.end_ns / NANOSECONDS, vehicles)

    @property
    def lag(self) -> float:
        """Seconds by which the tracker's noise hides that a vehicle has set off."""
        noise = self.vehicles["noise_speed"].compress(self.vehicles["stop_duration"] > LEAST_STOP)
        excess = noise.sum() / max(len(noise), 1) - STANDING_SPEEDS[RoadUserClass.VEHICLE]
        return max(float(excess), 0.0) / _ACCELERATION

    def __getitem__(self, rows: Bools) -> Traffic:
        """Keep some of the (n,) observed vehicles, and all the others."""
        is_kept = np.pad(rows, (0, len(self.vehicles) - len(rows)), constant_values=True)
        return replace(self, vehicles=self.vehicles.compress(is_kept))


def _vehicles(users: Records, gives_evidence: Bools | bool) -> Records:
    headings = users["heading"]
    speeds, accelerations = (users["motion"][:, :2].T * headings.conj()).real
    overhangs = (users["size"][:, 0] - _CAR_LENGTH) / 2
    return make_records(
        VEHICLE,
        position=users["position"] - users["jitter"] + overhangs * headings,
        heading=headings,
        z=users["z"],
        speed=np.abs(speeds) * users["is_moving"],
        acceleration=accelerations,
        stop_duration=users["stop_duration"],
        noise_speed=noise_speeds(users),
        gives_evidence=gives_evidence,
    )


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


class Evidence(IntEnum):
    """What a lane shows at its line in one frame."""

    NOTHING = 0
    BRAKING = 1
    """Its first vehicle is braking to a stop there."""
    WAITING = 2
    """One stands there with room ahead."""
    CREEPING = 3
    """One moves there, too slowly to tell whether it will pass."""
    PASSING = 4
    GOING = 5
    """One is about to pass: it gathers speed there, or is too fast to stop."""


@dataclass(frozen=True)
class Detections:
    """What the detectors of m lines show in one frame.

    Attributes:
        evidence: (m,) of Evidence.
        passed: (m,) the expected number of vehicles that passed.
        must_yield: (m,) whether another vehicle will soon drive over the ground ahead.
        is_jammed: (m,) whether one stands on that ground, or on a way out of it.
    """

    evidence: Ints
    passed: Floats
    must_yield: Bools
    is_jammed: Bools

    @staticmethod
    def of(lines: Records, traffic: Traffic, frame_duration: float) -> Detections:
        """Look at a frame's traffic from each line."""
        offsets, turns = relative_poses(lines, traffic.vehicles)
        speeds, accelerations, counts = (
            traffic.vehicles[name] for name in ("speed", "acceleration", "gives_evidence")
        )
        along, is_moving, on_axis = offsets.real, speeds > 0, np.abs(offsets.imag) < HALF_LANE
        is_queued = on_axis & (along < _CAR_LENGTH) & (is_aligned(turns) | ~is_moving)
        is_at_line = is_queued & (along > -_CAR_LENGTH) & counts
        is_blocked = (on_axis & (along >= _CAR_LENGTH) & (along < _BLOCKED_GAP)) @ ~is_moving

        zones = np.maximum(speeds * frame_duration, _PASSING_ZONE)
        goes_on = (speeds > _CREEPING_SPEED) & (speeds**2 > -2 * accelerations * _CAR_LENGTH)
        passes = _came_over_line(offsets, turns) & (along <= zones) & goes_on & counts

        gaps = np.where(is_queued, -along, 2 * _APPROACH)
        is_first = gaps <= gaps.min(axis=1, keepdims=True, initial=_APPROACH)
        stops_there = -2 * accelerations * np.maximum(gaps, 1) > _LEAST_EFFORT * speeds**2
        brakes = (is_first & stops_there) @ ((accelerations < -_BRAKING) & is_moving & counts)

        is_committed = is_first & (along < 0) & goes_on & (speeds**2 > 2 * _HARD_BRAKING * gaps)
        goes = is_committed & (accelerations > -_BRAKING / 2)
        goes |= is_at_line & (accelerations > _BRAKING / 2)
        goes &= np.abs(offsets.imag) < _MID_LANE

        evidence = np.zeros(len(lines), np.int64)
        evidence[is_at_line @ is_moving] = Evidence.CREEPING.value
        evidence[goes @ (is_moving & counts)] = Evidence.GOING.value
        evidence[brakes] = Evidence.BRAKING.value
        evidence[(is_at_line @ ~is_moving) & ~is_blocked] = Evidence.WAITING.value
        evidence[passes.any(axis=1)] = Evidence.PASSING.value
        passed = passes @ (speeds * frame_duration / zones)
        return Detections(evidence, passed, *_hindrances(offsets, turns, speeds, ~is_queued))


def _came_over_line(offsets: Points, turns: Points) -> Bools:
    """A vehicle that turns came along the chord between the lane's heading and its own."""
    across_at_line = offsets.imag - offsets.real * turns.imag / np.maximum(1 + turns.real, 1)
    across = np.where(turns.real > _TURNED, np.abs(across_at_line), np.inf)
    # In noise, one between two lanes could be in either. It must not show the green of one to the other.
    nearby = np.where(np.abs(offsets.real) < _BLOCKED_GAP, across, np.inf)
    is_alone = (nearby[None] < across[:, None] + HALF_LANE / 2).sum(axis=1) <= 1
    return np.asarray((offsets.real > 0) & (across < HALF_LANE) & is_alone)


def _hindrances(offsets: Points, turns: Points, speeds: Floats, is_other: Bools) -> tuple[Bools, Bools]:
    """Return `must_yield` and `is_jammed`, given which (m, n) vehicles are not in a line's own queue."""
    to_middle = (_CONFLICT_RADIUS - offsets) * turns.conj()
    nearest = np.minimum(np.maximum(to_middle.real, 0), speeds * _CRITICAL_GAP)
    is_due = is_other & (np.abs(to_middle - nearest) < _CONFLICT_RADIUS)
    is_leaving = is_other & (to_middle.real < HALF_LANE) & (np.abs(to_middle.imag) < _CONFLICT_RADIUS)
    return is_due @ (speeds > 0), (is_leaving & (turns != 0)) @ (speeds == 0)
