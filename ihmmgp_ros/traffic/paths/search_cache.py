"""Keeps what was recalled for each track, so that not every message needs a search."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, Singles, raw, recast
from ihmmgp_ros.traffic.frames import MOST_LEARNED
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.paths.index import NEIGHBOURS
from ihmmgp_ros.traffic.paths.kinematics import route_spacings
from ihmmgp_ros.traffic.paths.network import MODES
from ihmmgp_ros.traffic.paths.recall import SNIPPET_INPUTS, advance
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_SEARCH = np.dtype([("key", "i8"), ("stamp_ns", "i8"), ("heading", "c8"), ("speed", "f4")], align=True)
_LONGEST = 2.0  # s for which a search is of use
_LARGEST_TURN, _LARGEST_CHANGE = 0.5, 3.0  # rad and m/s, after which it no longer fits its track
_SLOTS = MAX_TRACKS + MOST_LEARNED


class SearchCache:
    """A ring of the latest searches. Slot 0 stays blank, for the tracks that have none.

    Args:
        further: How many steps a path has beyond the network's.

    Attributes:
        onward: For each slot, how the paths go on beyond them.
    """

    def __init__(self, further: int) -> None:
        self.onward = np.zeros((1 + _SLOTS, MODES, 2, further + bool(further)), np.float32)
        self._snippets = np.zeros((1 + _SLOTS, SNIPPET_INPUTS, NEIGHBOURS), np.float32)
        self._searches, self._count = np.zeros(1 + _SLOTS, _SEARCH), 0
        self._slots: dict[int, int] = {}  # by key

    def find(self, tracks: Records, is_wanted: Bools) -> tuple[Ints, Floats]:
        """Return the (n,) slots, and the searches' ages, which are great if none fits and 0 if unwanted."""
        slots = np.array([self._slots.get(key, 0) for key in tracks["key"].tolist()], np.int64)
        searches = self._searches.take(slots)
        ages = np.abs(tracks["stamp_ns"] - searches["stamp_ns"]) / NANOSECONDS
        fits = (slots > 0) & (ages < _LONGEST) & is_wanted
        fits &= (slots - 1 - self._count) % _SLOTS >= MOST_LEARNED  # or the next search might take its slot
        fits &= np.abs(tracks["speed"] - searches["speed"]) < _LARGEST_CHANGE
        fits &= np.abs(tracks["heading"] - searches["heading"]) < _LARGEST_TURN
        return slots * fits, np.where(fits, ages, _LONGEST * is_wanted)

    def keep(self, tracks: Records, snippets: Singles) -> Ints:
        """Note a search in place of the oldest ones, and return its (n,) slots."""
        slots = 1 + np.arange(self._count, self._count + len(tracks)) % _SLOTS
        for key, slot in zip(self._searches["key"][slots].tolist(), slots.tolist(), strict=True):
            if self._slots.get(key) == slot:
                del self._slots[key]
        self._slots.update(zip(tracks["key"].tolist(), slots.tolist(), strict=True))
        raw(self._searches)[slots], self._snippets[slots] = raw(recast(tracks, _SEARCH)), snippets
        self._count += len(tracks)
        return slots

    def snippets(self, tracks: Records, slots: Ints, ages: Floats) -> tuple[Singles, Singles]:
        """Return the snippets as they would be now, and the spacings of their routes."""
        searches, snippets = self._searches.take(slots), self._snippets.take(slots, axis=0)
        speeds, ages = np.where(slots, searches["speed"], tracks["speed"]), np.minimum(ages, PATH_STEP)
        spacings = route_spacings(speeds, tracks["class"])
        turned = (tracks["heading"] * searches["heading"].conj()).imag
        advance(snippets, ages, ages * speeds / spacings, turned)
        return snippets, spacings

    def changes(self, slots: Ints, ages: Floats) -> Singles:
        """Return `onward` as it would be now."""
        onward, shares = self.onward.take(slots, axis=0), np.minimum(ages / PATH_STEP, 1, dtype=np.float32)
        return np.asarray(onward[..., :-1] + shares[:, None, None, None] * np.diff(onward))
