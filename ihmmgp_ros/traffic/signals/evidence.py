"""A virtual detector at each stop line, which needs no track ids."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records
from ihmmgp_ros.traffic.signals.traffic import HALF_LANE, Traffic, is_aligned, relative_poses

_WAITING_ZONE = 4.5  # m before and after a line
_BLOCKED_GAP = 10.0  # m; a vehicle with another standing so near ahead may be waiting for that one
_CREEPING_SPEED = 2.5  # m/s
_PASSING_ZONE = 6.0  # m after a line, or a frame's way if that is longer
_TURNED = 0.5  # the least cosine between a lane and a vehicle that is leaving it
_APPROACH = 30.0  # m
_BRAKING = 1.0  # m/s^2
_LEAST_EFFORT = 0.7  # of the braking that stops a vehicle at the line
_CONFLICT_RADIUS = 12.0  # m; the ground ahead that a driver needs clear. Its middle is as far from the line
_CRITICAL_GAP = 5.0  # s; a driver gives way to whoever gets there sooner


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
        is_queued = on_axis & (along < _WAITING_ZONE) & (is_aligned(turns) | ~is_moving)
        is_at_line = is_queued & (along > -_WAITING_ZONE) & counts
        is_blocked = (on_axis & (along >= _WAITING_ZONE) & (along < _BLOCKED_GAP)) @ ~is_moving

        zones = np.maximum(speeds * frame_duration, _PASSING_ZONE)
        goes_on = (speeds > _CREEPING_SPEED) & (speeds**2 > -2 * accelerations * _WAITING_ZONE)
        passes = _came_over_line(offsets, turns) & (along <= zones) & goes_on & counts

        gaps = np.where(is_queued, -along, 2 * _APPROACH)
        is_first = gaps <= gaps.min(axis=1, keepdims=True, initial=_APPROACH)
        stops_there = -2 * accelerations * np.maximum(gaps, 1) > _LEAST_EFFORT * speeds**2
        brakes = (is_first & stops_there) @ ((accelerations < -_BRAKING) & is_moving & counts)

        evidence = np.zeros(len(lines), np.int64)
        evidence[is_at_line @ is_moving] = Evidence.CREEPING.value
        evidence[brakes] = Evidence.BRAKING.value
        evidence[(is_at_line @ ~is_moving) & ~is_blocked] = Evidence.WAITING.value
        evidence[passes.any(axis=1)] = Evidence.PASSING.value
        passed = passes @ (speeds * frame_duration / zones)
        return Detections(evidence, passed, *_hindrances(offsets, turns, speeds, ~is_queued))


def _came_over_line(offsets: Points, turns: Points) -> Bools:
    """A vehicle that turns came along the chord between the lane's heading and its own."""
    across_at_line = offsets.imag - offsets.real * turns.imag / np.maximum(1 + turns.real, 1)
    return np.asarray((offsets.real > 0) & (np.abs(across_at_line) < HALF_LANE) & (turns.real > _TURNED))


def _hindrances(offsets: Points, turns: Points, speeds: Floats, is_other: Bools) -> tuple[Bools, Bools]:
    """Return `must_yield` and `is_jammed`, given which (m, n) vehicles are not in a line's own queue."""
    to_middle = (_CONFLICT_RADIUS - offsets) * turns.conj()
    nearest = np.minimum(np.maximum(to_middle.real, 0), speeds * _CRITICAL_GAP)
    is_due = is_other & (np.abs(to_middle - nearest) < _CONFLICT_RADIUS)
    is_leaving = is_other & (to_middle.real < HALF_LANE) & (np.abs(to_middle.imag) < _CONFLICT_RADIUS)
    return is_due @ (speeds > 0), (is_leaving & (turns != 0)) @ (speeds == 0)
