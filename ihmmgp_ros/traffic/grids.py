"""Square grids that spread wherever the traffic goes: the keys of their cells, and small counts on them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Ints, Points, Records, make_records
from ihmmgp_ros.state import Arrays, DamagedStateError, Part, Stateful
from ihmmgp_ros.traffic.retention import Retention

_ROWS = 2**32  # in a column, half of them negative

_Index = TypeVar("_Index", int, Ints)

_OFFSET = 0.318  # of a cell, so that no round coordinate lies on a border, where rounding would decide
_MOST_BLOCKS = 4096  # about 200 km of road
_FULL = np.iinfo(np.uint8).max
_ENTRY = np.dtype([("place", "u2"), ("count", "u1")])  # the place is a flat index into a block
_NO_ENTRIES = np.zeros(0, _ENTRY)

Counts = NDArray[np.uint8]


def cell_key(column: _Index, row: _Index) -> _Index:
    """Return the key of a cell, or those of many. Keys sort by column, and then by row."""
    return column * _ROWS + row


def cell_of(key: int) -> complex:
    """Return a key's cell, as column + i row."""
    column, row = divmod(key + _ROWS // 2, _ROWS)
    return complex(column, row - _ROWS // 2)


class CountGrid(Stateful):
    """Cells in square blocks. A block's counts are halved when one is full, so they fade with new traffic.

    Args:
        cell: The side of a cell, in metres.
        side: The side of a block, in cells.
        layers: How many counts a cell has. A block may have 65,536 in all.
        capacity: How many blocks are kept.
    """

    STATE = {"blocks": Arrays("_sparse_blocks", _ENTRY), "usage": Part("_retention")}

    def __init__(self, cell: float, side: int, *, layers: int, capacity: int = _MOST_BLOCKS) -> None:
        self._cell, self._capacity = cell, capacity
        self._shape = (side, side, layers)
        # A block is (cells, layers) counts while in use. From each save until then, it is its entries.
        self._blocks: dict[int, NDArray[Any]] = {}
        self._retention = Retention()

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def add(self, points: Points, layers: Ints | int, stamp_ns: int) -> None:
        """Add 1 at (m,) points. Several in one cell and layer count once."""
        keys = []
        for key, rows, cells in self._by_block(points):
            counts = self._block(key).ravel()
            places = cells * self._shape[2] + (layers[rows] if isinstance(layers, np.ndarray) else layers)
            if counts[places].max() == _FULL:
                counts //= 2
            counts[places] += 1
            keys.append(key)
        self._retention.use(keys, stamp_ns)
        self._make_room()

    def clear(self, points: Points) -> None:
        """Set the counts at (m,) points to 0."""
        for key, _, cells in self._by_block(points):
            if key in self._blocks:
                self._block(key)[cells] = 0

    def merge(self, other: CountGrid) -> None:
        """Add the counts of a grid with the same layout."""
        for key, theirs in other._blocks.items():
            counts = self._block(key)
            sums = counts + self._dense(theirs).astype(np.uint16)
            counts[:] = sums if sums.max() <= _FULL else sums // 2
        self._retention.merge(other._retention)
        self._make_room()

    def blocks(self) -> Iterator[tuple[Points, Counts]]:
        """Yield each block's (side, side) centres of cells, and their counts."""
        side = self._shape[0]
        within = np.arange(side)[:, None] + 1j * np.arange(side) + (0.5 - _OFFSET) * (1 + 1j)
        for key in sorted(self._blocks):
            yield (
                (within + side * cell_of(key)) * self._cell,
                self._dense(self._blocks[key]).reshape(self._shape),
            )

    def counts(self, points: Points) -> Counts:
        """Return the (..., layers) counts at points."""
        counts = np.zeros((*points.shape, self._shape[2]), np.uint8)
        for key, rows, cells in self._by_block(points):
            if key in self._blocks:
                counts[rows] = self._block(key)[cells]
        return counts

    def centres(self, points: Points) -> Points:
        """Return the centres of the cells that points lie in."""
        columns, rows = self._cells(points)
        return np.asarray((columns + 1j * rows + (0.5 - _OFFSET) * (1 + 1j)) * self._cell)

    def after_decode(self) -> None:
        """See `Stateful`."""
        if any(
            entries["place"].max(initial=0) >= math.prod(self._shape) for entries in self._blocks.values()
        ):
            raise DamagedStateError("one of its counts lies outside its block")
        self._retention.attach(dict.fromkeys(self._blocks, 1))

    @property
    def _sparse_blocks(self) -> dict[Any, Records]:
        """The blocks as they are saved: only the counts that are not 0, which is about one in thirty."""
        for key, block in self._blocks.items():
            if block.ndim > 1:
                places = np.flatnonzero(block)
                self._blocks[key] = make_records(_ENTRY, place=places, count=block.take(places))
        return self._blocks

    @_sparse_blocks.setter
    def _sparse_blocks(self, blocks: dict[Any, Records]) -> None:
        self._blocks = {int(key): entries for key, entries in blocks.items()}

    def _block(self, key: int) -> Counts:
        """Return a block's counts, which may be written to. A new one is added."""
        self._blocks[key] = counts = self._dense(self._blocks.get(key, _NO_ENTRIES))
        return counts

    def _dense(self, block: NDArray[Any]) -> Counts:
        if block.ndim > 1:
            return block
        counts = np.zeros(self._shape, np.uint8).reshape(-1, self._shape[2])
        counts.put(block["place"], block["count"])
        return counts

    def _make_room(self) -> None:
        for key in self._retention.evict(self._capacity):
            del self._blocks[key]

    def _cells(self, points: Points) -> tuple[Ints, Ints]:
        scaled = points / self._cell + _OFFSET * (1 + 1j)
        return np.floor(scaled.real).astype(np.int64), np.floor(scaled.imag).astype(np.int64)

    def _by_block(self, points: Points) -> Iterator[tuple[int, Bools, Ints]]:
        """Yield each block's key, which points lie in it, and their cells there."""
        side, (columns, rows) = self._shape[0], self._cells(points)
        keys, cells = cell_key(columns // side, rows // side), columns % side * side + rows % side
        for key in sorted(set(keys.ravel().tolist())):
            is_there = keys == key
            yield key, is_there, cells[is_there]
