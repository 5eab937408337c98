"""The snippets of all tiles, and the k-NN search among them."""

from collections import defaultdict

import numpy as np

from ihmmgp_ros.arrays import Ints, NamedArrays, Points, Records, Singles, by_prefix, join, nest
from ihmmgp_ros.state import Arrays, DamagedStateError, Part, Stateful
from ihmmgp_ros.traffic.grids import cell_key, cell_of
from ihmmgp_ros.traffic.paths.penalties import Penalties
from ihmmgp_ros.traffic.paths.snippets import SNIPPET, situation_factors
from ihmmgp_ros.traffic.paths.tiles import Tile
from ihmmgp_ros.traffic.retention import Retention

CAPACITY = 400_000
"""Snippets in all, which take about 100 MB."""
NEIGHBOURS = 16
"""How many snippets a search returns."""

_TOO_FAR = 20.0  # the squared distance beyond which a snippet says nothing
_MOST_TILES = 4096
_SIDE = 64.0  # m, of a tile
_REACH = 12.0  # m from a vehicle, within which every tile is searched
_CORNERS = _REACH * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
_IDLE_SEARCHES = 120  # after which a tile frees its search index


class SnippetIndex(Stateful):
    """Snippets by tile.

    Attributes:
        retention: It decides which tile makes room.
    """

    STATE = {"tiles": Arrays("_chunks", SNIPPET), "usage": Part("retention")}

    def __init__(self) -> None:
        self._tiles: dict[complex, Tile] = {}
        self.retention = Retention()
        self._searches = 0
        self._last_used: dict[complex, int] = {}

    def __len__(self) -> int:
        return sum(map(len, self._tiles.values()))

    def add(self, snippets: Records, stamp_ns: int | None = None) -> None:
        """Store snippets that were seen up to a stamp."""
        sizes = self._store(snippets)
        self.retention.use(list(sizes), stamp_ns, list(sizes.values()))
        self._make_room()

    def restore(self, snippets: Records, retention: Retention) -> None:
        """Store snippets from another index, given its usage."""
        sizes = self._store(snippets)
        self.retention.inherit(list(sizes), retention, list(sizes.values()))
        self._make_room()

    def search(
        self, situations: Records, penalties: Penalties, count: int = NEIGHBOURS
    ) -> tuple[Ints, Ints, Records, Singles]:
        """Find up to `count` snippets near each situation, the nearest first.

        Returns:
            For each that was found: the situation's row, its rank, the snippet, and its squared distance.
        """
        owners, candidates, found = self._candidates(situations, penalties, count)
        is_same_way = (candidates["heading"] * situations["heading"][owners].conj()).real >= 0
        order = (is_same_way & (found < _TOO_FAR)).nonzero()[0]
        order = order[(owners[order] * (2 * _TOO_FAR) + found[order]).argsort(kind="stable")]
        ranks = np.arange(len(order)) - owners[order].searchsorted(owners[order])
        best = order[ranks < count]
        self._compact_an_idle_tile()
        return owners[best], ranks[ranks < count], candidates.take(best), found[best]

    def snippets(self, *, step: int = 1) -> Records:
        """Return a copy of all, or of one in each step, tile by tile."""
        return join(np.zeros(0, SNIPPET), *(tile.snippets[::step] for tile in self._tiles.values()))

    def tiles(self) -> list[Records]:
        """Return each tile's snippets, without a copy."""
        return [tile.snippets for tile in self._tiles.values()]

    def places_around(self, place: complex, reach: float) -> list[Points]:
        """Return where the snippets began, for each tile that comes so near to a place."""
        near = (tile for centre, tile in self._tiles.items() if abs(centre - place) < reach + _SIDE / 2)
        return [tile.snippets["position"] for tile in near]

    def pop_all(self) -> tuple[Records, Retention]:
        """Return all snippets and their retention, and keep none."""
        popped = self.snippets(), self.retention
        self._tiles, self.retention, self._last_used = {}, Retention(), {}
        return popped

    def after_decode(self) -> None:
        """See `Stateful`."""
        self.retention.attach({_key(centre): len(tile) for centre, tile in self._tiles.items()})

    @property
    def _chunks(self) -> NamedArrays:
        """The tiles as they are saved, so that a save writes little more than the new snippets."""
        return {name: chunk for tile in self._tiles.values() for name, chunk in tile.chunks().items()}

    @_chunks.setter
    def _chunks(self, chunks: NamedArrays) -> None:
        for name, own in by_prefix(chunks).items():
            centre = complex(*map(float, name.split(",")))
            self._tiles[centre] = Tile(centre, nest(name, own))
            if not len(self._tiles[centre]):
                raise DamagedStateError("one of its tiles has no snippets")

    def _candidates(
        self, situations: Records, penalties: Penalties, count: int
    ) -> tuple[Ints, Records, Singles]:
        """Return situations' rows, snippets from the tiles within their reach, and the squared distances."""
        nearby = _rows_by_tile(situations["position"][:, None] + _CORNERS)
        searches = [(self._tiles[centre], rows) for centre, rows in nearby.items() if centre in self._tiles]
        if not searches:
            return np.empty(0, np.int64), np.empty(0, SNIPPET), np.empty(0, np.float32)
        queries = np.array([row for _, rows in searches for row in rows])
        centres = np.array([tile.centre for tile, rows in searches for _ in rows])
        factors = situation_factors(situations.take(queries), centres).astype(np.float32, order="C")
        found, first = [], 0
        for tile, rows in searches:
            pairs, snippets, distances = tile.nearest(factors[first : first + len(rows)], count, penalties)
            found.append((queries[first + pairs], snippets, distances))
            first += len(rows)
            self._last_used[tile.centre] = self._searches
        owners, candidates, all_distances = zip(*found, strict=True)
        return np.concatenate(owners), join(*candidates), np.concatenate(all_distances)

    def _compact_an_idle_tile(self) -> None:
        self._searches += 1
        for centre, used in self._last_used.items():
            if self._searches - used > _IDLE_SEARCHES:
                self._tiles[centre].compact()
                del self._last_used[centre]
                return  # one at a time, since that copies its snippets

    def _store(self, snippets: Records) -> dict[int, int]:
        """Return the sizes of the tiles that they went into, by key."""
        sizes = {}
        for centre, rows in _rows_by_tile(snippets["position"][:, None]).items():
            if centre not in self._tiles:
                self._tiles[centre] = Tile(centre, {})
            self._tiles[centre].add(snippets.take(rows))
            self._last_used[centre] = self._searches
            sizes[_key(centre)] = len(self._tiles[centre])
        return sizes

    def _make_room(self) -> None:
        for key in self.retention.evict(_MOST_TILES):
            self._remove(_centre(key))
        self.retention.shrink(CAPACITY, self._thin)

    def _thin(self, key: int) -> int:
        tile = self._tiles[_centre(key)]
        tile.thin()
        if not len(tile):
            self._remove(tile.centre)
        return len(tile)

    def _remove(self, centre: complex) -> None:
        del self._tiles[centre]
        self._last_used.pop(centre, None)


def _key(centre: complex) -> int:
    return cell_key(round(centre.real / _SIDE), round(centre.imag / _SIDE))


def _centre(key: int) -> complex:
    return _SIDE * cell_of(key)


def _rows_by_tile(points: Points) -> dict[complex, list[int]]:
    """Return, by the centre of each tile, the rows of (n, c) points that have a point in it."""
    rows: defaultdict[complex, list[int]] = defaultdict(list)
    for row, centres in enumerate((_SIDE * np.rint(points / _SIDE) + 0j).tolist()):
        for centre in set(centres):
            rows[centre].append(row)
    return {centre: rows[centre] for centre in sorted(rows, key=lambda centre: (centre.real, centre.imag))}
