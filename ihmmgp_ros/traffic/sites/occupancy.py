"""Where each pattern has seen traffic, and so where its field is worth showing."""

from dataclasses import dataclass, field

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, NamedArrays, nest, unnest

_MAX_CELLS = 4096  # for each pattern; many times a large intersection
_CELLS_PER_ROW = 2**32


@dataclass(frozen=True)
class Places:
    """The g cells that a pattern has visited.

    Attributes:
        keys: (g,) ascending. A cell keeps its key.
        positions: (g, 2) the mean of the vehicles seen in each.
        vehicles: (g,) how many are there in an average frame.
        standing: (g,) the share of them that stood.
    """

    keys: Ints
    positions: Floats
    vehicles: Floats
    standing: Floats


@dataclass
class _Grid:
    """The cells that one pattern has visited, in order of key.

    A row of `sums` adds up, over the vehicles seen in that cell: 1, whether it stood, x, and y.
    """

    frames: float = 0.0
    keys: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    sums: Floats = field(default_factory=lambda: np.empty((0, 4)))

    def add(self, frames: float, keys: Ints, sums: Floats) -> None:
        self.frames += frames
        rows = np.searchsorted(self.keys, keys)
        if not len(self.keys) or not np.array_equal(self.keys.take(rows, mode="clip"), keys):
            all_keys = np.array(sorted({*self.keys.tolist(), *keys.tolist()}), np.int64)
            all_sums = np.zeros((len(all_keys), 4))
            all_sums[np.searchsorted(all_keys, self.keys)] = self.sums
            self.keys, self.sums = all_keys, all_sums
            rows = np.searchsorted(self.keys, keys)
        np.add.at(self.sums, rows, sums)
        if len(self.keys) > _MAX_CELLS:
            busiest = np.sort(np.argsort(self.sums[:, 0], kind="stable")[-_MAX_CELLS * 3 // 4 :])
            self.keys, self.sums = self.keys[busiest], self.sums[busiest]


class Occupancy:
    """Counts vehicles on a square grid, for each pattern.

    Args:
        spacing: The side of a cell.
        standing_speed: A slower vehicle stands.
        half_life: In frames; 0 never forgets.
    """

    def __init__(self, *, spacing: float, standing_speed: float, half_life: float) -> None:
        self.spacing = spacing
        self._standing_speed = standing_speed
        self._decay = 0.5 ** (1 / half_life) if half_life else 1.0
        self._grids: dict[int, _Grid] = {}

    def observe(self, pattern_id: int, positions: Floats, velocities: Floats) -> None:
        """Count one frame's (n, 2) vehicles."""
        if self._decay < 1:
            for grid in self._grids.values():
                grid.frames *= self._decay
                grid.sums *= self._decay
        cells = np.floor(positions / self.spacing).astype(np.int64)
        sums = np.ones((len(positions), 4))
        sums[:, 1] = np.hypot(velocities[:, 0], velocities[:, 1]) < self._standing_speed
        sums[:, 2:] = positions
        self._grid(pattern_id).add(1.0, cells[:, 0] * _CELLS_PER_ROW + cells[:, 1], sums)

    def places(self, pattern_id: int) -> Places:
        """Return the cells in which a pattern has seen traffic."""
        grid = self._grids.get(pattern_id) or _Grid()
        # What the half-life has worn to almost nothing is no longer a place where traffic goes.
        rows = np.flatnonzero(grid.sums[:, 0] > 0.01)
        visits, standing, x, y = grid.sums[rows].T
        return Places(
            grid.keys[rows],
            np.column_stack([x / visits, y / visits]),
            visits / grid.frames,
            standing / visits,
        )

    def merge(self, gone_id: int, kept_id: int) -> None:
        """Add one pattern's counts to another's."""
        if gone := self._grids.pop(gone_id, None):
            self._grid(kept_id).add(gone.frames, gone.keys, gone.sums)

    def retire(self, pattern_id: int) -> None:
        """Forget a pattern."""
        self._grids.pop(pattern_id, None)

    def to_arrays(self) -> NamedArrays:
        """A copy of the counts."""
        arrays: NamedArrays = {"pattern_ids": np.array(list(self._grids), np.int64)}
        for pattern_id, grid in self._grids.items():
            copy = {"frames": np.array(grid.frames), "keys": grid.keys.copy(), "sums": grid.sums.copy()}
            arrays |= nest(str(pattern_id), copy)
        return arrays

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`."""
        for pattern_id in arrays["pattern_ids"].tolist():
            saved = unnest(str(pattern_id), arrays)
            self._grid(pattern_id).add(float(saved["frames"]), saved["keys"], saved["sums"])

    def _grid(self, pattern_id: int) -> _Grid:
        if pattern_id not in self._grids:
            self._grids[pattern_id] = _Grid()
        return self._grids[pattern_id]
