"""The snippets that began in one square of ground, and the search among them."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Ints, NamedArrays, Records, Singles, join, raw
from ihmmgp_ros.traffic.paths.penalties import Penalties
from ihmmgp_ros.traffic.paths.snippets import SNIPPET, TERMS, snippet_terms

TILE_CAPACITY = 32_768
"""Bounds the time of a search."""

_LEAST_THINNING = 16  # snippets
_BINS = 256
_CHUNK = 256  # snippets
_KEPT_PENALTIES = 1  # besides the latest: a path of 15 s needs two
_BATCH = 32  # searches at a time, so that their distances stay in the processor's cache


class Tile:
    """A square's latest snippets, oldest first.

    Args:
        centre: From which its search measures, so that single precision will do.
        chunks: The snippets that it starts with, as `chunks` gave them.
    """

    def __init__(self, centre: complex, chunks: NamedArrays) -> None:
        self.centre = centre
        self._chunks = chunks  # kept, since a save asks for those of thousands of tiles
        self._start, self._stop = 0, sum(map(len, chunks.values()))
        self._added = self._stop + min(map(_first_number, chunks), default=0)
        self._penalised: dict[Penalties, NDArray[Any]] = {}
        self._drop_index()

    def __len__(self) -> int:
        return self._stop - self._start

    @property
    def snippets(self) -> Records:
        """A view that no later change alters, so that it can be saved without a copy."""
        return self._rows[self._start : self._stop]

    def chunks(self) -> NamedArrays:
        """Return the snippets in runs, of which only the first and the last ever change.

        A run is named `X,Y/N`, after the centre and how many snippets came before it.
        """
        if not self._chunks:
            first, offset = self._added - len(self), self._stop - self._added
            edges = [first, *range(first - first % _CHUNK + _CHUNK, self._added, _CHUNK), self._added]
            name = f"{self.centre.real:.0f},{self.centre.imag:.0f}"
            self._chunks = {
                f"{name}/{start}": self._rows[start + offset : stop + offset]
                for start, stop in pairwise(edges)
            }
        return self._chunks

    def add(self, snippets: Records) -> None:
        """Store snippets, if need be in place of the oldest."""
        if self._stop + len(snippets) > len(self._rows):
            self._move(room=len(snippets) + len(self) // 4 + _BINS)
        raw(self._rows)[self._stop : self._stop + len(snippets)] = raw(snippets)
        self._stop += len(snippets)
        self._added, self._chunks = self._added + len(snippets), {}
        self._start = max(self._start, self._stop - TILE_CAPACITY)

    def thin(self) -> None:
        """Forget the oldest quarter, or at least a few, so that making room takes few steps."""
        self._start = min(self._start + max(len(self) // 4, _LEAST_THINNING), self._stop)
        self.compact()

    def compact(self) -> None:
        """Give back the memory that only searching and adding need."""
        self._drop_index()
        if len(self) < len(self._rows):
            self._move(room=0)

    def nearest(
        self, factors: NDArray[Any], count: int, penalties: Penalties
    ) -> tuple[Ints, Records, Singles]:
        """Return rows of (n, TERMS) factors, at least `count` snippets for each, and squared distances."""
        self._update_index()
        used = slice(self._start, self._stop)
        terms = self._terms[:, used]
        if penalties not in self._penalised:  # each message may ask for these again
            self._penalised = dict(list(self._penalised.items())[-_KEPT_PENALTIES:])
            self._penalised[penalties] = self._norms[used] + penalties.of(*self._moments[:, used])
        terms[-1] = self._penalised[penalties]
        found, distances = [], []
        for first in range(0, len(factors), _BATCH):
            places = _few_smallest(every := factors[first : first + _BATCH] @ terms, count)
            found.append(places + first * len(self))
            distances.append(every.take(places))
        rows, columns = np.divmod(np.concatenate(found), len(self))
        return rows, self.snippets.take(columns), np.concatenate(distances)

    @cached_property
    def _rows(self) -> Records:
        """Joined only when they are used, or loading would hold every snippet twice."""
        chunks, self._chunks = self._chunks, {}
        return join(np.empty(0, SNIPPET), *(chunks[name] for name in sorted(chunks, key=_first_number)))

    def _drop_index(self) -> None:
        self._terms: NDArray[Any] = np.empty((TERMS, 0), np.float32)
        self._norms: NDArray[Any] = np.empty(0, np.float32)
        self._moments: NDArray[Any] = np.empty((2, 0), np.int64)
        self._indexed, self._penalised = 0, {}

    def _update_index(self) -> None:
        """Lay out the columns that a search reads, for the snippets added since the last one."""
        if len(self._norms) < len(self._rows):
            self._terms, self._norms, self._moments = (
                np.empty((*array.shape[:-1], len(self._rows)), array.dtype)
                for array in (self._terms, self._norms, self._moments)
            )
        if self._indexed < self._stop:
            new = slice(self._indexed, self._stop)
            self._terms[:, new] = snippet_terms(self._rows[new], self.centre)
            self._norms[new] = self._terms[-1, new]
            self._moments[:, new] = self._rows["site"][new], self._rows["frame"][new]
            self._indexed, self._penalised = self._stop, {}

    def _move(self, *, room: int) -> None:
        rows = np.empty(len(self) + room, SNIPPET)
        raw(rows)[: len(self)] = raw(self.snippets)
        self._rows, self._start, self._stop = rows, 0, len(self)
        self._chunks = {}
        self._drop_index()


def _first_number(chunk_name: str) -> int:
    return int(chunk_name.partition("/")[2])


def _few_smallest(distances: NDArray[Any], count: int) -> Ints:
    """Return flat indices that hold each row's `count` smallest. The minima of bins give a bound."""
    rows, columns = distances.shape
    if columns <= count:
        return np.arange(distances.size)
    least = distances
    if columns >= 2 * _BINS:
        least = distances[:, : columns - columns % _BINS].reshape(rows, -1, _BINS).min(axis=1)
    bounds = np.partition(least, count - 1, axis=1)[:, count - 1 : count]
    return (distances <= bounds).ravel().nonzero()[0]
