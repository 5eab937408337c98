"""Simulated traffic with an exact number of objects in every batch."""

from collections.abc import Iterator

import numpy as np

from ihmmgp_ros.traffic import TrackBatch
from ihmmgp_ros.traffic.simulation import simulate
from ihmmgp_ros.traffic.tracks import DEFAULT_EGO_FRAME, DEFAULT_FRAME_ID, NANOSECONDS, Transform

_SPACING = 130.0  # m between intersections
_LEAST_OBJECTS = 24  # at each of them
_SPEED, _BLOCKS = 10.0, 3  # m/s of the vehicle, and how far it goes before it turns back


def crowd_on_a_drive(objects: int, seconds: float) -> Iterator[TrackBatch]:
    """Yield the objects nearest a vehicle that goes up and down a row of intersections."""
    length = _BLOCKS * _SPACING
    for whole in _street(objects // _LEAST_OBJECTS + 1 + _BLOCKS, seconds):
        remaining = _SPEED * whole.stamp_ns / NANOSECONDS % (2 * length) - length
        x, yaw = length - abs(remaining), np.pi * (remaining > 0)
        rows = np.sort(np.hypot(*(whole.positions - (x, 0)).T).argsort()[:objects])
        pose = Transform.level(whole.stamp_ns, DEFAULT_FRAME_ID, DEFAULT_EGO_FRAME, x, 0.0, yaw)
        yield TrackBatch(
            whole.stamp_ns, whole.ids[rows], whole.positions[rows], whole.velocities[rows], transforms=[pose]
        )


def _street(count: int, seconds: float) -> Iterator[TrackBatch]:
    for parts in zip(*(simulate(seconds, seed=seed, demand=1.3) for seed in range(count)), strict=True):
        ids = np.concatenate([part.ids.astype(int) * count + row for row, part in enumerate(parts)])
        positions = np.vstack(
            [part.positions + np.array([_SPACING * row, 0]) for row, part in enumerate(parts)]
        )
        yield TrackBatch(parts[0].stamp_ns, ids, positions, np.vstack([part.velocities for part in parts]))
