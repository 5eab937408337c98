"""Turns a forecast of patterns into one of velocities, in the same way for every candidate.

A candidate's own Gaussian process fields would bias the comparison. They revert to zero where a pattern
has no data, and their resolution depends on the length scale. Both effects are larger than the one to
be measured: whether knowing the pattern improves the forecast.
"""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.traffic.results import Forecast

# A pattern's mean in a cell is shrunk toward the mean of all traffic there, with this prior weight.
_PRIOR_OBSERVATIONS = 5


def cells_of(positions: Floats, spacing: float) -> Ints:
    """Return the (n,) square that each of (n, 2) positions is in. Occupied squares are numbered from 0."""
    columns, rows = ((positions - positions.min(axis=0)) // spacing).T
    return np.unique(columns + 1j * rows, return_inverse=True)[1].astype(np.int64)


class CellMeans:
    """Each pattern's mean velocity so far in each cell, held as rows of (sum of vx, sum of vy, count)."""

    def __init__(self, cell_count: int) -> None:
        self._overall = np.zeros((cell_count, 3))
        self._by_pattern: defaultdict[int, Floats] = defaultdict(lambda: np.zeros((cell_count, 3)))

    def observe(self, pattern_id: int, cells: Ints, velocities: Floats) -> None:
        """Count (n, 2) velocities, seen in (n,) cells."""
        rows = np.column_stack([velocities, np.ones(len(cells))])
        np.add.at(self._overall, cells, rows)
        np.add.at(self._by_pattern[pattern_id], cells, rows)

    def follow(self, merged: Mapping[int, int]) -> None:
        """Add the sums of each merged pattern to the pattern that it was merged into."""
        for gone_id in merged.keys() & self._by_pattern.keys():
            self._by_pattern[merged[gone_id]] += self._by_pattern.pop(gone_id)

    def expected(self, forecast: Forecast, cells: Ints) -> Floats:
        """Return the (n, 2) velocities to expect in (n,) cells, at the forecast's first horizon."""
        overall = self._overall[cells]
        usual = overall[:, :2] / np.maximum(overall[:, 2:], 1)
        sums = np.array([self._by_pattern[pattern_id][cells] for pattern_id in forecast.pattern_ids.tolist()])
        sums = sums.reshape(-1, len(cells), 3)
        departures = (sums[..., :2] - sums[..., 2:] * usual) / (sums[..., 2:] + _PRIOR_OBSERVATIONS)
        expected: Floats = usual + np.tensordot(forecast.probabilities[0], departures, axes=1)
        return expected
