"""Measures a tracker's noise from its own output."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ihmmgp_ros.arrays import Floats, NamedArrays
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.records import Records

BLOCK = 0.45
"""s. Noise is measured in the means of blocks this long, so that a smooth wander counts as a tremble does."""

_STANDING, _MOVING, _MISS = range(3)
_FIRST_GUESS = np.array([0.1, 0.1, 0.1])
_LEAST = 0.003
_THIRD_DIFFERENCE = np.array([1.0, -3.0, 3.0, -1.0])  # real motion all but cancels in it
_MEDIAN_PER_STD = np.sqrt(2 * np.log(2) * 20)  # of its length, which has a Rayleigh distribution
_MEMORY = np.array([100.0, 100.0, 1000.0])  # measurements; the tracker's noise may change with the weather
_SLOW = 1.0  # m/s


@dataclass(frozen=True)
class Noise:
    """Running medians, so that a swapped id or a sudden stop does not count.

    Attributes:
        levels: The noise in a block's velocity on each axis, for standing and for moving tracks, in m/s;
            and the metres by which a sample usually misses its forecast.
        counts: How many measurements each rests on.
    """

    levels: Floats = field(default_factory=_FIRST_GUESS.copy)
    counts: Floats = field(default_factory=lambda: np.zeros(3))

    @property
    def standing(self) -> float:
        """The velocity noise of a standing track."""
        return float(self.levels[_STANDING])

    @property
    def moving(self) -> float:
        """The velocity noise of a moving track."""
        return float(self.levels[_MOVING])

    @property
    def miss(self) -> float:
        """The usual miss."""
        return float(self.levels[_MISS])

    def updated(self, users: Records, misses: Floats, scale: float) -> Noise:
        """Take in a batch's road users, and the misses of those that kept their ids."""
        blocks = users["blocks"][(users["block_time"] == 0) & (users["block_count"] >= 4)]
        stds = np.abs(blocks @ _THIRD_DIFFERENCE) / _MEDIAN_PER_STD
        is_slow = np.abs(blocks.sum(axis=1)) < 4 * _SLOW * scale
        levels, counts = self.levels.copy(), self.counts.copy()
        for row, values in enumerate((stds[is_slow], stds[~is_slow], misses)):
            if len(values):
                counts[row] = min(counts[row] + len(values), _MEMORY[row])
                median = max(np.sort(values)[len(values) // 2], _LEAST * scale)
                levels[row] *= (median / levels[row]) ** min(len(values) / counts[row], 1)
        if not counts[_STANDING]:
            levels[_STANDING] = levels[_MOVING]
        return replace(self, levels=levels, counts=counts)

    def to_arrays(self) -> NamedArrays:
        """Return the arrays, which never change."""
        return {"levels": self.levels, "counts": self.counts}

    @staticmethod
    def from_arrays(arrays: NamedArrays) -> Noise:
        """Take back what `to_arrays` gave."""
        return Noise(stored(arrays, "levels", (3,), least=1e-12), stored(arrays, "counts", (3,), least=0))
