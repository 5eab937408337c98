"""Which places a full store forgets: an LRU window for new ones, in front of an LFU with ageing."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.state import Array, DamagedStateError, Stateful
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_ABSENCE = 6 * 3600.0  # s after which a use is a whole return; shorter than a working day
_FIRST_USE = 1e-3  # returns; above 0, so that age and size rank the places that were seen once
_REGULAR = 8.0  # returns. The count stops here, so that a new route draws level with an old one in days
_HALF_LIFE = 500 * 3600.0  # s; some weeks of commuting
_WINDOW = 0.5  # of the capacity


class Retention(Stateful):
    """How often and how lately each of a store's places was used, by the store's own keys.

    A use counts as a return in proportion to the time since the last, up to 1. So a jam, or laps around a
    block, count for less than coming back the next day. The clock is the input's, with long gaps cut short,
    so that nothing ages while a vehicle is laid up.
    """

    STATE = {
        "returns": Array("_returns", np.float32, ("n",), least=0),  # as of the last use
        "keys": Array("_keys", np.int64, ("n",)),  # ascending
        "last_used": Array("_last_used", float, ("n",)),
        "clock": Array("_clock", least=0),
        "stamp_ns": Array("_stamp_ns", np.int64),
    }

    def __init__(self) -> None:
        self._keys: Ints = np.zeros(0, np.int64)
        self._sizes: Ints = np.zeros(0, np.int64)
        self._returns, self._last_used = np.zeros(0, np.float32), np.zeros(0)
        self._clock, self._stamp_ns = 0.0, 0

    def use(self, keys: Sequence[int], stamp_ns: int | None = None, sizes: Sequence[int] | int = 1) -> None:
        """Note a use of distinct places, which now have these sizes. Without a stamp, no time has passed."""
        if stamp_ns is not None:
            self._clock += min(abs(stamp_ns - self._stamp_ns) / NANOSECONDS, _ABSENCE)
            self._stamp_ns = stamp_ns
        rows = self._rows(keys)
        self._set(rows, self._aged(rows) + np.minimum((self._clock - self._last_used[rows]) / _ABSENCE, 1))
        self._sizes[rows] = sizes

    def inherit(self, keys: Sequence[int], other: Retention, sizes: Sequence[int]) -> None:
        """Take places over from another table, with their age. One that is known keeps the higher count."""
        is_new = ~np.isin(keys, self._keys)
        rows, theirs = self._rows(keys), other._keys.searchsorted(keys)
        self._sizes[rows] = sizes
        is_taken = is_new | (other._aged(theirs) > self._aged(rows))
        rows, theirs = rows[is_taken], theirs[is_taken]
        self._returns[rows] = other._returns[theirs]
        self._last_used[rows] = self._clock - (other._clock - other._last_used[theirs])

    def merge(self, other: Retention) -> None:
        """Add the uses of another recording."""
        self.use(keys := other._keys.tolist(), other._stamp_ns)
        rows = self._rows(keys)
        self._set(rows, self._aged(rows) + other._aged())

    def remove(self, key: int) -> None:
        """Forget a place."""
        self._keep(self._keys != key)

    def least_used(self, capacity: int) -> Iterator[int]:
        """Yield the keys in the order in which they should go, from a store for so many places."""
        is_in_window = self._window(np.ones_like(self._sizes), capacity)
        return map(int, self._keys[np.lexsort((self._last_used, self._aged(), is_in_window))])

    def evict(self, capacity: int) -> list[int]:
        """Forget the places beyond so many, and return their keys."""
        if len(self._keys) <= capacity:
            return []
        gone = np.fromiter(self.least_used(capacity), np.int64, len(self._keys) - capacity)
        self._keep(~np.isin(self._keys, gone))
        return list(gone.tolist())

    def shrink(self, capacity: int, thin: Callable[[int], int]) -> None:
        """Bring the sum of the sizes down to a capacity. `thin` takes a key, and returns its smaller size.

        Sizes end up in proportion to the squared returns, so that one regular route outweighs many outings,
        and of equally used places the fullest is thinned.
        """
        if (excess := int(self._sizes.sum()) - capacity) <= 0:
            return
        shares = np.where(self._window(self._sizes, capacity), np.inf, self._aged() ** 2)
        priorities = shares / self._sizes
        while excess > 0:
            size = thin(int(self._keys[row := priorities.argmin()]))
            excess -= self._sizes[row] - size
            self._sizes[row], priorities[row] = size, shares[row] / size if size else np.inf
        if not self._sizes.all():
            self._keep(self._sizes > 0)

    def attach(self, sizes: dict[int, int]) -> None:
        """After loading, take the size of each of the store's places."""
        if self._keys.tolist() != sorted(sizes) or np.any(self._last_used > self._clock):
            raise DamagedStateError("its places and their usage contradict each other")
        self._sizes = np.array([sizes[key] for key in self._keys.tolist()], np.int64)

    def _aged(self, rows: Ints | slice = slice(None)) -> Floats:
        return np.asarray(self._returns[rows] * np.exp2((self._last_used[rows] - self._clock) / _HALF_LIFE))

    def _set(self, rows: Ints, returns: Floats) -> None:
        self._returns[rows], self._last_used[rows] = np.minimum(returns, _REGULAR), self._clock

    def _window(self, sizes: Ints, capacity: int) -> Bools:
        """Return which places are the latest that are not yet regular. They go last."""
        rows = np.flatnonzero(self._returns < _REGULAR)
        rows = rows[np.argsort(-self._last_used[rows], kind="stable")]
        is_in_window = np.zeros(len(sizes), bool)
        is_in_window[rows] = sizes[rows].cumsum() <= _WINDOW * capacity
        return is_in_window

    def _rows(self, keys: Sequence[int]) -> Ints:
        """Return the rows of places, and add those that are new."""
        rows = self._keys.searchsorted(keys)
        is_known = self._keys.searchsorted(keys, "right") > rows
        if is_known.all():
            return rows
        new = np.sort(np.array(keys)[~is_known])
        at = self._keys.searchsorted(new)
        self._keys, self._sizes = np.insert(self._keys, at, new), np.insert(self._sizes, at, 1)
        self._returns = np.insert(self._returns, at, _FIRST_USE)
        self._last_used = np.insert(self._last_used, at, self._clock)
        return self._keys.searchsorted(keys)

    def _keep(self, is_kept: Bools) -> None:
        self._keys, self._sizes = self._keys[is_kept], self._sizes[is_kept]
        self._returns, self._last_used = self._returns[is_kept], self._last_used[is_kept]
