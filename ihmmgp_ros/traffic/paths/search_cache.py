"""Keeps what was recalled for each track, so that not every message needs a search."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Records, Singles, join, make_records, recast
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.paths.index import NEIGHBOURS
from ihmmgp_ros.traffic.paths.kinematics import route_spacings
from ihmmgp_ros.traffic.paths.network import MODES
from ihmmgp_ros.traffic.paths.recall import SNIPPET_INPUTS, advance
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_SEARCH = np.dtype([("key", "i8"), ("stamp_ns", "i8"), ("heading", "c8"), ("speed", "f4"), ("slot", "i4")])
_LONGEST = 2.0  # s for which a search is of use
_LARGEST_TURN, _LARGEST_CHANGE = 0.5, 3.0  # rad and m/s, after which it no longer fits its track
_SLOTS = 2 * MAX_TRACKS


class SearchCache:
    """The latest search for each road user.

    Args:
        further: How many steps a path has beyond the network's.
    """

    def __init__(self, further: int) -> None:
        # Slot 0 stays blank, for the tracks that have no search.
        self._snippets = np.zeros((1, SNIPPET_INPUTS, NEIGHBOURS), np.float32)
        self._onward = np.zeros((1, MODES, 2, further + bool(further)), np.float32)
        self._searches = make_records(_SEARCH, key=[0], stamp_ns=-(2**62))

    def ages(self, tracks: Records) -> Floats:
        """Return the (n,) seconds since the tracks were searched for, and a great many if no search fits."""
        return self._find(tracks)[1]

    def keep(self, tracks: Records, snippets: Singles, onward: Singles) -> None:
        """Note a search. Those for other tracks stay for a while, since several topics take turns."""
        old = self._searches
        is_recent = np.abs(old["stamp_ns"] - tracks["stamp_ns"][0]) < _LONGEST * NANOSECONDS
        old = old.compress(is_recent & ~np.isin(old["key"], tracks["key"]))[:_SLOTS]
        is_free = np.ones(1 + len(old) + len(tracks), bool)
        is_free[old["slot"][old["slot"] < len(is_free)]] = is_free[0] = False
        slots = np.flatnonzero(is_free)[: len(tracks)]
        if slots[-1] >= len(self._snippets):
            self._snippets, self._onward = (
                np.concatenate([each, np.zeros((slots[-1], *each.shape[1:]), np.float32)])
                for each in (self._snippets, self._onward)
            )
        self._snippets[slots] = snippets
        if onward.size:
            self._onward[slots] = onward
        both = join(old, recast(tracks, _SEARCH, slot=slots))
        self._searches = both.take(np.argsort(both["key"]))

    def of(self, tracks: Records, is_wanted: Bools) -> tuple[Singles, Singles, Singles]:
        """Return the snippets as they would be now, the speeds at the search, and how the paths go on."""
        searches, ages, turns = self._find(tracks)
        is_found = is_wanted & (ages < _LONGEST)
        slots, ages = searches["slot"] * is_found, np.minimum(ages, PATH_STEP) * is_found
        snippets, onward = self._snippets.take(slots, axis=0), self._onward.take(slots, axis=0)
        speeds = np.where(is_found, searches["speed"], tracks["speed"])
        advance(snippets, ages, ages * speeds / route_spacings(speeds, tracks["class"]), turns)
        if onward.size:
            shares = (ages / PATH_STEP).astype(np.float32)[:, None, None, None]
            onward = onward[..., :-1] + shares * (onward[..., 1:] - onward[..., :-1])
        return snippets, speeds, onward

    def _find(self, tracks: Records) -> tuple[Records, Floats, Floats]:
        searches = self._searches.take(np.searchsorted(self._searches["key"], tracks["key"]), mode="clip")
        fits = searches["key"] == tracks["key"]
        fits &= np.abs(tracks["speed"] - searches["speed"]) < _LARGEST_CHANGE
        fits &= np.abs(tracks["heading"] - searches["heading"]) < _LARGEST_TURN
        ages = np.where(fits, np.abs(tracks["stamp_ns"] - searches["stamp_ns"]) / NANOSECONDS, 1e9)
        return searches, ages, (tracks["heading"] * searches["heading"].conj()).imag
