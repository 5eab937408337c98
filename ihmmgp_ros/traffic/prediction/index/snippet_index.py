"""The snippets of all tiles, and the k-NN search among them."""

from collections import defaultdict

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points
from ihmmgp_ros.records import Records, join, raw
from ihmmgp_ros.state import Parts, Stateful
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippets import (
    SNIPPET,
    coordinates,
    situation_factors,
    squared_distances,
)
from ihmmgp_ros.traffic.prediction.index.tiles import Tile

CAPACITY = 400_000
"""Snippets in all, which take about 100 MB."""
NEIGHBOURS = 16
"""How many snippets a search returns."""

_SIDE = 64.0  # m, of a tile
_REACH = 12.0  # m from a vehicle, within which every tile is searched
_CORNERS = _REACH * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
_IDLE_SEARCHES = 120  # after which a tile frees its search index


class SnippetIndex(Stateful):
    """Snippets by tile. When it is full, the fullest tile makes room, so old places outlast new ones."""

    STATE = (Parts("_named_tiles", key="tiles", add="_add_tile"),)

    def __init__(self) -> None:
        self._tiles: dict[complex, Tile] = {}
        self._count = 0
        self._searches = 0
        self._last_used: dict[complex, int] = {}

    def __len__(self) -> int:
        return self._count

    def add(self, snippets: Records) -> None:
        """Store snippets."""
        for centre, rows in _rows_by_tile(snippets["position"][:, None]).items():
            if centre not in self._tiles:
                self._tiles[centre] = Tile(centre)
            tile = self._tiles[centre]
            self._count -= len(tile)
            tile.add(snippets.take(rows))
            self._count += len(tile)
            self._last_used[centre] = self._searches
        while self._count > CAPACITY:
            self._thin(max(self._tiles.values(), key=len))

    def search(self, situations: Records, penalties: Penalties) -> tuple[Records, Floats]:
        """Return (n, NEIGHBOURS) snippets near the situations, and their squared distances.

        Where there are too few, the rest are infinitely far.
        """
        neighbours = np.zeros((len(situations), NEIGHBOURS), SNIPPET)
        distances = np.full(neighbours.shape, np.inf)
        owners, candidates = self._candidates(situations, penalties)
        found = squared_distances(situations.take(owners), coordinates(candidates, 0j))
        found += penalties.of(candidates["site"], candidates["frame"])
        order = np.lexsort((found, owners))
        ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
        best, ranks = order[ranks < NEIGHBOURS], ranks[ranks < NEIGHBOURS]
        raw(neighbours)[owners[best], ranks] = raw(candidates)[best]
        distances[owners[best], ranks] = found[best]
        self._compact_idle_tiles()
        return neighbours, distances

    def snippets(self, *, step: int = 1) -> Records:
        """Return a copy of all, or of one in each step, tile by tile."""
        return join(np.zeros(0, SNIPPET), *(tile.snippets[::step] for tile in self._tiles.values()))

    def tiles(self) -> list[Records]:
        """Return each tile's snippets, without a copy."""
        return [tile.snippets for tile in self._tiles.values()]

    def pop_all(self) -> Records:
        """Return all snippets, and keep none."""
        snippets = self.snippets()
        self._tiles, self._count, self._last_used = {}, 0, {}
        return snippets

    def after_decode(self) -> None:
        """See `Stateful`."""
        self._count = sum(map(len, self._tiles.values()))

    @property
    def _named_tiles(self) -> dict[str, Tile]:
        return {f"{centre.real:.0f},{centre.imag:.0f}": tile for centre, tile in self._tiles.items()}

    def _add_tile(self, name: str) -> None:
        centre = complex(*map(float, name.split(",")))
        self._tiles[centre] = Tile(centre)

    def _candidates(self, situations: Records, penalties: Penalties) -> tuple[Ints, Records]:
        """Return pairs of a situation's row and a snippet, from the tiles within its reach."""
        nearby = _rows_by_tile(situations["position"][:, None] + _CORNERS)
        searches = [(self._tiles[centre], rows) for centre, rows in nearby.items() if centre in self._tiles]
        if not searches:
            return np.empty(0, np.int64), np.empty(0, SNIPPET)
        queries = np.array([row for _, rows in searches for row in rows])
        centres = np.array([tile.centre for tile, rows in searches for _ in rows])
        factors = situation_factors(situations.take(queries), centres).astype(np.float32, order="C")
        owners, candidates, first = [], [], 0
        for tile, rows in searches:
            pairs, snippets = tile.nearest(factors[first : first + len(rows)], NEIGHBOURS, penalties)
            owners.append(queries[first + pairs])
            candidates.append(snippets)
            first += len(rows)
            self._last_used[tile.centre] = self._searches
        return np.concatenate(owners), join(*candidates)

    def _compact_idle_tiles(self) -> None:
        self._searches += 1
        for centre, used in list(self._last_used.items()):
            if self._searches - used > _IDLE_SEARCHES:
                self._tiles[centre].compact()
                del self._last_used[centre]

    def _thin(self, tile: Tile) -> None:
        self._count -= len(tile)
        tile.thin()
        self._count += len(tile)
        if not len(tile):
            del self._tiles[tile.centre]
            self._last_used.pop(tile.centre, None)


def _rows_by_tile(points: Points) -> dict[complex, list[int]]:
    """Return, by the centre of each tile, the rows of (n, c) points that have a point in it."""
    centres = _SIDE * (np.rint(points.real / _SIDE) + 1j * np.rint(points.imag / _SIDE)) + 0j
    rows_by_tile = defaultdict(list)
    for row, own in enumerate(centres.tolist()):
        for centre in dict.fromkeys(own):
            rows_by_tile[centre].append(row)
    return rows_by_tile
