"""Estimates the input's measurement noise from the input itself."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.records import Records
from ihmmgp_ros.state import Array, Stateful

BLOCK = 0.45
"""s. Noise is measured on the means of blocks this long, so that correlated noise counts too."""

_STANDING, _MOVING, _INNOVATION = range(3)
_INITIAL, _LEAST = 0.1, 0.003
_THIRD_DIFFERENCE = np.array([1.0, -3.0, 3.0, -1.0])  # real motion all but cancels in it
_MEDIAN_PER_STD = np.sqrt(2 * np.log(2) * 20)  # of its length, which has a Rayleigh distribution
_WINDOWS = (100.0, 100.0, 1000.0)  # measurements; the noise may change with the weather
_SLOW = 1.0  # m/s


class Noise(Stateful):
    """Running medians, so that a swapped id or a sudden stop does not count. An update makes a new one."""

    STATE = {
        "levels": Array("_levels", float, (3,), least=1e-12),
        "counts": Array("_counts", float, (3,), least=0),
    }

    def __init__(self) -> None:
        self._levels, self._counts = [_INITIAL] * 3, [0.0] * 3

    @property
    def standing(self) -> float:
        """The noise in a block's velocity on each axis, for a standing track, in m/s."""
        return self._levels[_STANDING]

    @property
    def moving(self) -> float:
        """The same for a moving track."""
        return self._levels[_MOVING]

    @property
    def innovation(self) -> float:
        """The median distance between a sample and its prediction, in metres."""
        return self._levels[_INNOVATION]

    def updated(self, users: Records, innovations: Floats, scale: float) -> Noise:
        """Take in a batch's road users, and the innovations of those that kept their ids."""
        noise = Noise()
        noise._levels, noise._counts = self._levels.copy(), self._counts.copy()
        noise._add(_INNOVATION, innovations, scale)
        if len(blocks := users["blocks"][(users["block_time"] == 0) & (users["block_count"] >= 4)]):
            stds = np.abs(blocks @ _THIRD_DIFFERENCE) / _MEDIAN_PER_STD
            is_slow = np.abs(blocks.sum(axis=1)) < 4 * _SLOW * scale
            noise._add(_STANDING, stds[is_slow], scale)
            noise._add(_MOVING, stds[~is_slow], scale)
        if not noise._counts[_STANDING]:
            noise._levels[_STANDING] = noise.moving
        return noise

    def _add(self, kind: int, values: Floats, scale: float) -> None:
        if len(values):
            self._counts[kind] = count = min(self._counts[kind] + len(values), _WINDOWS[kind])
            median = max(sorted(values.tolist())[len(values) // 2], _LEAST * scale)
            self._levels[kind] *= (median / self._levels[kind]) ** min(len(values) / count, 1)


def add_to_blocks(users: Records, seconds: Floats) -> None:
    """Add each latest velocity to its open block, in place, and close the blocks that are full."""
    users["block"] += users["measured"] * seconds
    users["block_time"] += seconds
    if len(full := (users["block_time"] >= BLOCK).nonzero()[0]):
        blocks = users["blocks"]
        blocks[full, 1:] = blocks[full, :-1]
        blocks[full, 0] = users["block"][full] / users["block_time"][full]
        users["block_count"][full] += 1
        users["block"][full] = users["block_time"][full] = 0
