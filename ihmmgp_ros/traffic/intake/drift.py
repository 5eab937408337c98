"""Tells that the tracks' coordinate frame moves: all positions drift together against their velocities."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, as_points
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE, MAX_SPEED
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackBatch

_SHORTEST_STEP, _LONGEST_STEP = 0.35, 2.5  # s; jitter hides a shorter one, and turns spoil a longer one
_LEAST_TRACKS, _MOST_TRACKS = 3, 40
_LEAST_SPEED = 0.5  # m/s
_TOLERANCE = 0.3  # of the drift, by which a track may differ from it
_MAJORITY = 0.7
_CONTRAST = 2.5  # times as well as wrong velocities would, a drift must explain the tracks
_VELOCITY_NOISE = 0.1  # m/s; no fit counts as better than this
_STANDING_SPEED = 1.0  # m/s that a tracker may report of a parked car
_LEAST_PARKED, _FORMATION = 5, 0.07  # tracks, and the share of their drift by which they may differ
_MEMORY = 10.0  # s for which evidence holds, while the tracks tell nothing
_SUSPICIOUS_STEPS = 2  # one may be a jump of the localisation
_CERTAIN_STEPS, _CERTAIN_DISTANCE = 6, 15.0  # and m; more than a localisation takes to correct itself


class DriftDetector:
    """Adds up how far one topic's coordinate frame has moved, since it last stood still.

    Attributes:
        is_certain: Whether the frame has surely moved. That holds for good, since where it stops is unknown.
    """

    def __init__(self) -> None:
        self.is_certain = False
        self._earlier: TrackBatch | None = None
        self._steps, self._travel, self._moved_ns = 0, 0j, 0

    def is_suspected(self, stamp_ns: int) -> bool:
        """Whether the frame has lately seemed to move."""
        return self._steps >= _SUSPICIOUS_STEPS and self._is_recent(stamp_ns)

    def observe(self, batch: TrackBatch, tf_velocity: complex = 0j) -> None:
        """Take a batch, and the velocity of its frame if tf knows of one."""
        earlier = self._earlier or batch
        seconds = (batch.stamp_ns - earlier.stamp_ns) / NANOSECONDS
        if self.is_certain or (0 <= seconds < _SHORTEST_STEP and self._earlier):
            return
        self._earlier = batch
        if not 0 < seconds <= _LONGEST_STEP:
            return
        velocity = (
            tf_velocity if abs(tf_velocity) > _LEAST_SPEED else _frame_velocity(earlier, batch, seconds)
        )
        if velocity == 0 or not self._is_recent(batch.stamp_ns):
            self._steps, self._travel = 0, 0j
        if velocity:
            self._steps, self._travel = self._steps + 1, self._travel + velocity * seconds
            self._moved_ns = batch.stamp_ns
            self.is_certain = self._steps >= _CERTAIN_STEPS and abs(self._travel) >= _CERTAIN_DISTANCE

    def _is_recent(self, stamp_ns: int) -> bool:
        return abs(stamp_ns - self._moved_ns) <= _MEMORY * NANOSECONDS


def _frame_velocity(first: TrackBatch, second: TrackBatch, seconds: float) -> complex | None:
    """Return the frame's velocity between two batches: 0 if it stands still, or None if they do not tell."""
    if first.velocities is None or second.velocities is None:
        return None
    _, before, after = np.intersect1d(first.ids, second.ids, return_indices=True)
    stride = 1 + len(before) // _MOST_TRACKS
    before, after = before[::stride], after[::stride]
    positions = np.array([as_points(first.positions[before]), as_points(second.positions[after])])
    velocities = np.array([as_points(first.velocities[before]), as_points(second.velocities[after])])
    is_usable = ((np.abs(positions) <= MAX_COORDINATE) & (np.abs(velocities) <= MAX_SPEED)).all(axis=0)
    if is_usable.sum() < _LEAST_TRACKS:
        return None
    start, end = positions[:, is_usable]
    actual, stated = (end - start) / seconds, velocities[:, is_usable].mean(axis=0)
    if np.mean(np.abs(actual - stated) < (1 - _TOLERANCE) * _LEAST_SPEED) > 0.5:
        return 0j  # most keep to their velocities, so no fit is needed

    drifts = _rigid_fit((start + end) / 2, actual - stated)
    errors = np.abs(actual - stated - drifts)
    drifts_along = (np.abs(drifts) > _LEAST_SPEED) & (errors < _TOLERANCE * np.abs(drifts))
    if drifts_along.mean() < _MAJORITY or drifts_along.sum() < _LEAST_TRACKS:
        return 0j if np.median(np.abs(drifts)) < max(_LEAST_SPEED, np.median(errors)) else None
    if _may_be_wrong(stated[drifts_along], actual[drifts_along], errors[drifts_along]):
        return None
    return -complex(drifts[drifts_along].mean())


def _rigid_fit(positions: Points, velocities: Points) -> Points:
    """Return the (n,) velocities of the shift and turn that best fit these, by Theil-Sen regression."""
    positions = positions - positions.mean()
    gaps, differences = positions[:, None] - positions, velocities[:, None] - velocities
    slopes = differences[gaps != 0] / gaps[gaps != 0]
    turning = 1j * np.median(slopes.imag) * positions if len(slopes) else positions
    shifts = velocities - turning
    return np.asarray(complex(np.median(shifts.real), np.median(shifts.imag)) + turning)


def _may_be_wrong(stated: Points, actual: Points, errors: Floats) -> bool:
    """Whether a fault of the (n,) stated velocities explains the tracks as well as a drift with these errors.

    On a one-way road, a wrong sign, unit or axis also offsets all velocities alike. But it leaves the stated
    speeds in proportion to the actual ones, which may be zero.
    """
    speeds = np.abs(stated)
    if speeds.max() < _STANDING_SPEED and abs(stated.sum()) < speeds.sum() / 2:
        # These velocities are noise, which points every way. Only parked cars keep their formation so well.
        return len(stated) < _LEAST_PARKED or errors.mean() > _FORMATION * np.abs(actual).mean()
    disproportion = np.linalg.svd([speeds, np.abs(actual)], compute_uv=False)[-1]
    return bool(disproportion < _CONTRAST * np.linalg.norm(np.maximum(errors, _VELOCITY_NOISE)) / 2)
