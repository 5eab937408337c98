"""Where each pattern has seen traffic, and so where its field is worth showing."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.state import Array, DamagedStateError, Parts, Stateful
from ihmmgp_ros.traffic.cell_keys import cell_key
from ihmmgp_ros.traffic.results import NO_PATTERN

_MAX_CELLS = 4096  # for each pattern; many times a large intersection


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
class _Grid(Stateful):
    """The cells that one pattern has visited, in order of key.

    A row of `sums` adds up, over the vehicles seen in that cell: 1, whether it stood, x, and y.
    """

    STATE = {
        "frames": Array("frames", least=0),
        "keys": Array("keys", np.int64, ("g",)),
        "sums": Array("sums", float, ("g", 4)),
    }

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

    def after_decode(self) -> None:
        if np.any(np.diff(self.keys) <= 0):
            raise DamagedStateError("the cells of a pattern's occupancy are out of order")


class Occupancy(Stateful):
    """Counts vehicles on a square grid, for each pattern.

    Args:
        spacing: The side of a cell.
        standing_speed: A slower vehicle stands.
        half_life: In frames; 0 never forgets.
    """

    STATE = {"patterns": Parts("_grids", add="_grid")}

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
        self._grid(pattern_id).add(1.0, cell_key(cells[:, 0], cells[:, 1]), sums)

    def places(self, pattern_id: int) -> Places:
        """Return the cells in which a pattern has seen traffic."""
        grid = self._grids.get(pattern_id) or _Grid()
        # A cell whose count has decayed to almost nothing is no longer a place where traffic goes.
        rows = np.flatnonzero(grid.sums[:, 0] > 0.01)
        visits, standing, x, y = grid.sums[rows].T
        return Places(
            grid.keys[rows],
            np.column_stack([x / visits, y / visits]),
            visits / grid.frames,
            standing / visits,
        )

    def rename(self, new_ids: Mapping[int, int]) -> None:
        """Add patterns' counts to those of other ids. NO_PATTERN forgets them."""
        renamed = {old: self._grids.pop(old) for old in new_ids if old in self._grids}
        for old, grid in renamed.items():
            if new_ids[old] != NO_PATTERN:
                self._grid(new_ids[old]).add(grid.frames, grid.keys, grid.sums)

    def _grid(self, pattern_id: int | str) -> _Grid:
        if int(pattern_id) not in self._grids:
            self._grids[int(pattern_id)] = _Grid()
        return self._grids[int(pattern_id)]
