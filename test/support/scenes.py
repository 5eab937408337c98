"""Small scenes whose patterns are known by construction."""

from dataclasses import replace
from functools import cache

import numpy as np

from ihmmgp_ros.traffic.simulation import simulate
from ihmmgp_ros.traffic.tracks import TrackBatch, to_nanoseconds

LANE = np.column_stack([np.arange(-20.0, 20.0, 5.0), np.zeros(8)])


def batch_at(seconds, speed=8.0, **changes):
    """Eight cars in one lane. They go east at `speed`, or west if it is negative."""
    positions = LANE + np.array([(speed * seconds) % 5, 0.0])
    ids = np.arange(8) - int(speed * seconds // 5) + 100_000
    batch = TrackBatch(to_nanoseconds(seconds), ids, positions, np.tile([speed, 0.0], (8, 1)), frame_id="map")
    return replace(batch, **changes)


def stream(start, stop, speed=8.0, **changes):
    """`batch_at`, ten times a second."""
    return [batch_at(tick / 10, speed, **changes) for tick in range(round(start * 10), round(stop * 10))]


def tidal_flow(start, stop):
    """East for five seconds, then west for five, and so on: patterns 0 and 1."""
    return [batch_at(tick / 10, -8.0 if tick // 50 % 2 else 8.0) for tick in range(start * 10, stop * 10)]


def converging_flows():
    """A fast flow, then a slow one that creeps up to its speed. With a half-life of 20 s, the two merge."""
    speeds = [12.0] * 40 + [*np.linspace(4.0, 12.0, 200)] + [12.0] * 100
    return [
        batch_at(frame / 2, 0.0, velocities=np.tile([speed, 0.0], (8, 1)))
        for frame, speed in enumerate(speeds)
    ]


@cache
def intersection(duration):
    """The simulated intersection's batches."""
    return tuple(simulate(duration, seed=3))


def write_table(path, batches):
    rows = [
        f"{batch.stamp_ns / 1e9},{track_id},{x:.3f},{y:.3f},{vx:.3f},{vy:.3f}"
        for batch in batches
        for track_id, (x, y), (vx, vy) in zip(batch.ids, batch.positions, batch.velocities, strict=True)
    ]
    path.write_text("\n".join(["t,id,x,y,vx,vy", *rows, ""]))
    return path
