"""Small scenes whose patterns are known by construction."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
from support.driving import as_pairs, as_points

from ihmmgp_ros.traffic import TrackBatch
from ihmmgp_ros.traffic.simulation import simulate, simulate_drive

LANE = np.column_stack([np.arange(-20.0, 20.0, 5.0), np.zeros(8)])


def batch_at(seconds, speed=8.0, **changes):
    """Eight cars in one lane. They go east at `speed`, or west if it is negative."""
    positions = LANE + np.array([(speed * seconds) % 5, 0.0])
    ids = np.arange(8) - int(speed * seconds // 5) + 100_000
    batch = TrackBatch(round(seconds * 1e9), ids, positions, np.tile([speed, 0.0], (8, 1)), frame_id="map")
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
        replace(batch_at(metres, 1.0, velocities=np.tile([speed, 0.0], (8, 1))), stamp_ns=frame * 500_000_000)
        for frame, (speed, metres) in enumerate(zip(speeds, np.cumsum(speeds) / 2, strict=True))
    ]


@cache
def intersection(duration):
    """The simulated intersection's batches."""
    return tuple(simulate(duration, seed=3))


@cache
def drive(duration):
    """Laps past three intersections, in base_link with tf. They lie at RING."""
    return tuple(simulate_drive(duration, intersections=3, seed=1))


RING = simulate_drive(0, intersections=3).centres


def in_map(batch):
    """A batch of `drive` as a tracker in the map frame gives it."""
    (x, y, _), (_, _, z, w) = batch.transforms[0].translation, batch.transforms[0].rotation
    turn = complex(w, z) ** 2
    positions, velocities = (
        as_points(batch.positions) * turn + complex(x, y),
        as_points(batch.velocities) * turn,
    )
    return replace(batch, positions=as_pairs(positions), velocities=as_pairs(velocities), frame_id="map")


def town(centres, duration, heights=None):
    """Simulated intersections, each with a signal of its own, that one tracker sees at once."""
    count, heights = len(centres), heights or [0.0] * len(centres)
    scenes = [islice(simulate(duration + 20 * row, seed=row), 200 * row, None) for row in range(count)]
    return [
        TrackBatch(
            parts[0].stamp_ns,
            np.concatenate([part.ids.astype(int) * count + row for row, part in enumerate(parts)]),
            np.vstack([part.positions + centre for part, centre in zip(parts, centres, strict=True)]),
            np.vstack([part.velocities for part in parts]),
            frame_id="map",
            z=np.repeat(heights, [len(part.ids) for part in parts]),
        )
        for parts in zip(*scenes, strict=True)
    ]


def write_ego(path, batches):
    poses = [batch.transforms[0] for batch in batches]
    rows = [
        f"{pose.stamp_ns / 1e9},{x:.6f},{y:.6f},{2 * np.arctan2(*pose.rotation[2:]):.9f}"
        for pose in poses
        for x, y, _ in [pose.translation]
    ]
    path.write_text("\n".join(["t,x,y,yaw", *rows, ""]))
    return path


def write_table(path, batches):
    rows = [
        f"{batch.stamp_ns / 1e9},{track_id},{x:.3f},{y:.3f},{vx:.3f},{vy:.3f}"
        for batch in batches
        for track_id, (x, y), (vx, vy) in zip(batch.ids, batch.positions, batch.velocities, strict=True)
    ]
    path.write_text("\n".join(["t,id,x,y,vx,vy", *rows, ""]))
    return path


def street(start, stop, travelled=lambda seconds: 10.0 * seconds, curvature=0.0, **changes):
    """Three parked cars and three that drive, seen without tf from a vehicle that has `travelled`."""
    places = np.array([30 - 4j, 45 - 4j, 70 + 8j, 15, 120 + 4j, 60 - 50j])
    velocities = np.array([0, 0, 0, 8, -11, 6j])
    batches = []
    for tick in range(round(start * 10), round(stop * 10)):
        way = travelled(tick / 10)
        heading = np.exp(1j * curvature * way)
        position = (heading - 1) / (1j * curvature) if curvature else way
        seen = (
            as_pairs((places + velocities * tick / 10 - position) / heading),
            as_pairs(velocities / heading),
        )
        batches.append(replace(TrackBatch(tick * 10**8, list("abcdef"), *seen, frame_id="map"), **changes))
    return batches
