"""A tracker's false positives, added to batches of any length."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackBatch

_BIRTHS = 0.025  # for each true sample
_MOST_SAMPLES = 3
_REACH = 60.0  # m from the origin on each axis, as far as the simulator sees
_SPEED = 4.0  # m/s
_GHOST = np.dtype([("id", "i8"), ("left", "i8"), ("born", "f8"), ("start", "f8", 2), ("velocity", "f8", 2)])


def with_ghosts(batches: Iterable[TrackBatch], seed: int = 0) -> Iterator[TrackBatch]:
    """Add 5% more samples, of tracks that show anywhere for a moment. Their ids are negative."""
    random, ghosts, count = np.random.default_rng(seed), np.zeros(0, _GHOST), 0
    for batch in batches:
        now = batch.stamp_ns / NANOSECONDS
        new = np.zeros(random.poisson(_BIRTHS * len(batch.ids)), _GHOST)
        new["id"], new["born"] = -1 - count - np.arange(len(new)), now
        new["left"] = random.integers(_MOST_SAMPLES, size=len(new)) + 1
        new["start"] = random.uniform(-_REACH, _REACH, (len(new), 2))
        new["velocity"] = random.normal(0, _SPEED, (len(new), 2))
        ghosts, count = np.concatenate([ghosts[ghosts["left"] > 0], new]), count + len(new)
        ghosts["left"] -= 1
        positions = ghosts["start"] + ghosts["velocity"] * (now - ghosts["born"])[:, None]
        assert batch.velocities is not None
        yield replace(
            batch,
            ids=np.concatenate([batch.ids, ghosts["id"].astype(str)]),
            positions=np.vstack([batch.positions, positions]),
            velocities=np.vstack([batch.velocities, ghosts["velocity"]]),
            is_vehicle=None,
        )
