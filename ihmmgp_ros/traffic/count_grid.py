"""Small counts on a square grid that spreads wherever the traffic goes."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Ints, Points
from ihmmgp_ros.records import Records, make_records
from ihmmgp_ros.state import Array, Cached, DamagedStateError, Part, Parts, Stateful
from ihmmgp_ros.traffic.cell_keys import cell_key, cell_of
from ihmmgp_ros.traffic.retention import Usage

_OFFSET = 0.318  # of a cell, so that no round coordinate lies on a border, where rounding would decide
_MOST_BLOCKS = 4096  # about 200 km of road
_FULL = np.iinfo(np.uint8).max
_ENTRY = np.dtype([("place", "u2"), ("count", "u1")])  # the place is a flat index into a block
_NO_ENTRIES = np.zeros(0, _ENTRY)

Counts = NDArray[np.uint8]


def sparse(counts: Counts) -> Records:
    """Return a block's counts as they are saved: only those that are not 0, which is about one in thirty."""
    places = np.flatnonzero(counts != 0)
    return make_records(_ENTRY, place=places, count=counts.take(places))


class _Block(Cached):
    """A square of cells. It is sparse from each save until its next use."""

    STATE = (Array("_entries", _ENTRY, ("n",), shared=True),)

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._shape, self._entries = shape, _NO_ENTRIES
        self._dense: Counts | None = None

    @property
    def counts(self) -> Counts:
        """The (cells, layers) counts. They may be written to, since asking for them ends the cached state."""
        self._dense = self.peek()
        return self._dense

    def peek(self) -> Counts:
        """Return the counts for reading, and stay sparse."""
        if self._dense is not None:
            return self._dense
        counts = np.zeros(self._shape, np.uint8).reshape(-1, self._shape[2])
        counts.put(self._entries["place"], self._entries["count"])
        return counts

    def before_encode(self) -> None:
        """See `Stateful`."""
        if self._dense is not None:
            self._entries, self._dense = sparse(self._dense), None

    def after_decode(self) -> None:
        """See `Stateful`."""
        if self._entries["place"].max(initial=0) >= math.prod(self._shape):
            raise DamagedStateError("one of its counts lies outside its block")


class CountGrid(Stateful):
    """Cells in square blocks. A block's counts are halved when one is full, so they fade with new traffic.

    Args:
        cell: The side of a cell, in metres.
        side: The side of a block, in cells.
        layers: How many counts a cell has. A block may have 65,536 in all.
        capacity: How many blocks are kept.
    """

    STATE = (Parts("_blocks", add="_block"), Part("_usage"))

    def __init__(self, cell: float, side: int, *, layers: int, capacity: int = _MOST_BLOCKS) -> None:
        self._cell, self._capacity = cell, capacity
        self._shape = (side, side, layers)
        self._blocks: dict[int, _Block] = {}
        self._usage = Usage()

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def add(self, points: Points, layers: Ints | int, stamp_ns: int) -> None:
        """Add 1 at (m,) points. Several in one cell and layer count once."""
        keys = []
        for key, rows, cells in self._by_block(points):
            counts = self._block(key).counts.ravel()
            places = cells * self._shape[2] + np.broadcast_to(layers, rows.shape)[rows]
            if counts[places].max() == _FULL:
                counts //= 2
            counts[places] += 1
            keys.append(key)
        self._usage.use(keys, stamp_ns)
        self._make_room()

    def clear(self, points: Points) -> None:
        """Set the counts at (m,) points to 0."""
        for key, _, cells in self._by_block(points):
            if block := self._blocks.get(key):
                block.counts[cells] = 0

    def merge(self, other: CountGrid) -> None:
        """Add the counts of a grid with the same layout."""
        for key, theirs in other._blocks.items():
            counts = self._block(key).counts
            sums = counts + theirs.peek().astype(np.uint16)
            counts[:] = sums if sums.max() <= _FULL else sums // 2
        self._usage.merge(other._usage)
        self._make_room()

    def blocks(self) -> Iterator[tuple[Points, Counts]]:
        """Yield each block's (side, side) centres of cells, and their counts."""
        side = self._shape[0]
        within = np.arange(side)[:, None] + 1j * np.arange(side) + (0.5 - _OFFSET) * (1 + 1j)
        for key, block in self._blocks.items():
            yield (within + side * cell_of(key)) * self._cell, block.peek().reshape(self._shape)

    def counts(self, points: Points) -> Counts:
        """Return the (..., layers) counts at points."""
        counts = np.zeros((*points.shape, self._shape[2]), np.uint8)
        for key, rows, cells in self._by_block(points):
            if key in self._blocks:
                counts[rows] = self._blocks[key].counts[cells]
        return counts

    def centres(self, points: Points) -> Points:
        """Return the centres of the cells that points lie in."""
        columns, rows = self._cells(points)
        return np.asarray((columns + 1j * rows + (0.5 - _OFFSET) * (1 + 1j)) * self._cell)

    def after_decode(self) -> None:
        """See `Stateful`."""
        self._usage.attach(dict.fromkeys(self._blocks, 1), lambda key: int(self._blocks[key].peek().sum()))

    def _block(self, key: int | str) -> _Block:
        """Return a block, which is added if it is new."""
        if int(key) not in self._blocks:
            self._blocks[int(key)] = _Block(self._shape)
        return self._blocks[int(key)]

    def _make_room(self) -> None:
        for key in self._usage.evict(self._capacity):
            del self._blocks[key]

    def _cells(self, points: Points) -> tuple[Ints, Ints]:
        scaled = points / self._cell + _OFFSET * (1 + 1j)
        return np.floor(scaled.real).astype(np.int64), np.floor(scaled.imag).astype(np.int64)

    def _by_block(self, points: Points) -> Iterator[tuple[int, Bools, Ints]]:
        """Yield each block's key, which points lie in it, and their cells there."""
        side = self._shape[0]
        (block_columns, columns), (block_rows, rows) = (np.divmod(each, side) for each in self._cells(points))
        keys, cells = cell_key(block_columns, block_rows), columns * side + rows
        for key in np.unique(keys).tolist():
            is_there = keys == key
            yield key, is_there, cells[is_there]
