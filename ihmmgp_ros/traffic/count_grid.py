"""Small counts on a square grid that spreads wherever the traffic goes."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Ints, NamedArrays, Points
from ihmmgp_ros.model.checks import stored

_OFFSET = 0.318  # of a cell, so that no round coordinate lies on a border, where rounding would decide
_MOST_BLOCKS = 4096  # about 200 km of road. The longest unused goes first
_FULL = np.iinfo(np.uint8).max
_ROW = 2**32

Counts = NDArray[np.uint8]


class CountGrid:
    """Cells in square blocks. A block's counts are halved when one is full, so they fade with new traffic.

    Args:
        cell: The side of a cell, in metres.
        side: That of a block, in cells.
        layers: How many counts a cell has.
    """

    def __init__(self, cell: float, side: int, *, layers: int) -> None:
        self._cell = cell
        self._shape = (side, side, layers)
        self._blocks: dict[int, Counts] = {}

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def add(self, points: Points, layers: Ints | int = 0) -> None:
        """Add 1 at (m,) points. Several in one cell and layer count once."""
        for key, rows, cells in self._by_block(points):
            counts = self._used(key).reshape(-1)
            places = cells * self._shape[2] + np.broadcast_to(layers, rows.shape)[rows]
            if counts[places].max() == _FULL:
                counts //= 2
            counts[places] += 1

    def absorb(self, arrays: NamedArrays) -> None:
        """Add another grid's counts."""
        for key, counts in zip(arrays["blocks"].tolist(), arrays["counts"], strict=True):
            block = self._used(key)
            sums = block + counts.astype(np.uint16)
            block[...] = sums if sums.max() <= _FULL else sums // 2

    def blocks(self) -> Iterator[tuple[Points, Counts]]:
        """Yield each block's (side, side) middles of cells, and their counts."""
        side = self._shape[0]
        within = np.arange(side)[:, None] + 1j * np.arange(side) + (0.5 - _OFFSET) * (1 + 1j)
        for key, counts in self._blocks.items():
            column, row = divmod(key + _ROW // 2, _ROW)
            yield (within + side * complex(column, row - _ROW // 2)) * self._cell, counts

    def counts(self, points: Points) -> Counts:
        """Return the (..., layers) counts at points."""
        counts = np.zeros((*points.shape, self._shape[2]), np.uint8)
        for key, rows, cells in self._by_block(points):
            if key in self._blocks:
                counts[rows] = self._blocks[key].reshape(-1, self._shape[2])[cells]
        return counts

    def centres(self, points: Points) -> Points:
        """Return the middles of the cells that points lie in."""
        columns, rows = self._cells(points)
        return np.asarray((columns + 1j * rows + (0.5 - _OFFSET) * (1 + 1j)) * self._cell)

    def to_arrays(self) -> NamedArrays:
        """Copy the counts out."""
        return {
            "blocks": np.array(list(self._blocks), np.int64),
            "counts": np.array(list(self._blocks.values()), np.uint8).reshape(-1, *self._shape),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        keys = stored(arrays, "blocks", (None,), np.int64).tolist()
        counts = stored(arrays, "counts", (len(keys), *self._shape), np.uint8)
        self._blocks = dict(zip(keys, counts, strict=True))

    def _used(self, key: int) -> Counts:
        """Return a block, which is now the last to go."""
        block = self._blocks.pop(key, None)
        if block is None and len(self._blocks) >= _MOST_BLOCKS:
            del self._blocks[next(iter(self._blocks))]
        self._blocks[key] = np.zeros(self._shape, np.uint8) if block is None else block
        return self._blocks[key]

    def _cells(self, points: Points) -> tuple[Ints, Ints]:
        scaled = points / self._cell + _OFFSET * (1 + 1j)
        return np.floor(scaled.real).astype(np.int64), np.floor(scaled.imag).astype(np.int64)

    def _by_block(self, points: Points) -> Iterator[tuple[int, Bools, Ints]]:
        """Yield each block's key, which points lie in it, and their cells there."""
        side = self._shape[0]
        (block_columns, columns), (block_rows, rows) = (np.divmod(each, side) for each in self._cells(points))
        keys, cells = block_columns * _ROW + block_rows, columns * side + rows
        for key in np.unique(keys).tolist():
            is_there = keys == key
            yield key, is_there, cells[is_there]
