"""Every known site, and the share of each frame that each of them gets."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields, replace

import numpy as np

from ihmmgp_ros.arrays import Ints, NamedArrays, Points, by_prefix, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.records import from_columns, to_columns
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.sites.known_site import RADIUS, KnownSite, SiteStats
from ihmmgp_ros.traffic.sites.observations import Observation

_FACTS = np.dtype([("id", "i8"), *((fact.name, type(fact.default)) for fact in fields(SiteStats))])


@dataclass
class Ids:
    """The next ids of a site and of a pattern. They outlast what is forgotten, so that none is used again."""

    site: int = 0
    pattern: int = 0

    def new_pattern(self) -> int:
        """Take a pattern's id."""
        self.pattern += 1
        return self.pattern - 1


class SiteMap:
    """The sites. At first there is one that sees all traffic, as a sensor at one intersection needs.

    Attributes:
        sites: By id, ascending.
        undivided: That first site, while it is so.
    """

    def __init__(self, parameters: Parameters, ids: Ids) -> None:
        self.sites: dict[int, KnownSite] = {}
        self.ids = ids
        self._parameters = parameters
        self._frames = 0
        self._awake: set[int] = set()
        self.undivided: KnownSite | None = self.found(SiteStats())

    def divide(self) -> None:
        """From now on, give a site only the traffic near it. A first site that has seen none goes."""
        first, self.undivided = self.undivided, None
        if first and not first.facts.vehicles:
            self.remove(first)
            self.ids.site -= not first.facts.last_seen  # nobody has heard of it
        self._index()

    def found(self, facts: SiteStats) -> KnownSite:
        """Add a site."""
        site = self._add(self.ids.site, replace(facts, last_seen=self._frames))
        self.ids.site += 1
        self._index()
        return site

    def remove(self, site: KnownSite) -> None:
        """Forget a site."""
        del self.sites[site.site_id]
        self._awake.discard(site.site_id)
        self._index()

    def make_room(self) -> bool:
        """Retire rarely seen sites until one more fits. Return False if all are listed or in view."""
        while len(self.sites) >= self._parameters.max_sites:
            spare = [
                site for site in self.sites.values() if not (site.facts.is_listed or site.facts.visit_frames)
            ]
            if not spare:
                return False
            # The root lets last week's commute outlast a detour of a minute ago.
            self.remove(
                min(spare, key=lambda s: s.facts.frames / (1 + self._frames - s.facts.last_seen) ** 0.5)
            )
        return True

    def move(self, site: KnownSite, centre: complex) -> None:
        """Give a site a better centre."""
        site.facts.centre = centre
        self._centres[np.searchsorted(self._ids, site.site_id)] = centre

    def outline(self) -> SiteMap:
        """Return one with the same sites in the same places, which have learned nothing."""
        outline = SiteMap(self._parameters, Ids())
        outline.sites = {}
        for site_id, site in self.sites.items():
            outline._add(site_id, site.facts.place()).sleep()
        outline._awake = set(self.sites) if self.undivided else set()
        outline.undivided = self.undivided and outline.sites[self.undivided.site_id]
        outline._index()
        return outline

    def take_up(self, site_id: int, facts: SiteStats, arrays: NamedArrays, *, next_pattern_id: int) -> None:
        """Put in a site's place what it has learned in another process."""
        site = self.sites[site_id]
        self._frames += max(facts.frames - site.facts.frames, 0)
        site.take_up(replace(facts, last_seen=self._frames), arrays)
        self.move(site, facts.centre)
        self.ids.pattern = max(self.ids.pattern, next_pattern_id)
        if not self.undivided:
            site.sleep()

    def home_of(self, pattern_id: int) -> KnownSite:
        """Return the site that has a pattern."""
        in_view_first = itertools.chain((self.sites[site_id] for site_id in self._awake), self.sites.values())
        if home := next((site for site in in_view_first if pattern_id in site.pattern_ids), None):
            return home
        known = sorted(own_id for site in self.sites.values() for own_id in site.pattern_ids.tolist())
        raise InputError(f"there is no pattern {pattern_id}; there are {known}")

    def nearest(self, points: Points, reach: float) -> Ints:
        """Return the (n,) site of each point: the nearest within reach, or NO_SITE."""
        if not self.sites:
            return np.full(len(points), NO_SITE)
        distances = np.abs(points[:, None] - self._centres)
        return np.where(distances.min(axis=1) < reach, self._ids[distances.argmin(axis=1)], NO_SITE)

    def owners(self, points: Points, reach: float) -> Ints:
        """Return the (n,) site that sees each point. An undivided one sees all."""
        return np.full(len(points), self.undivided.site_id) if self.undivided else self.nearest(points, reach)

    def owners_of_many(self, points: Points) -> Ints:
        """Return the (n,) nearest site to each point, however far, without n distances to each at once."""
        return np.concatenate(
            [self.owners(some, np.inf) for some in np.array_split(points, len(points) // 4096 + 1)]
        )

    def share_out(self, sighting: Observation, owners: Ints) -> Iterator[tuple[KnownSite, Observation]]:
        """Go on by one frame. Yield each site in view with its part, given each vehicle's (n,) site."""
        self._frames += 1
        at_ego = self.nearest(np.array([] if sighting.ego is None else [sighting.ego]), RADIUS)
        for site_id in sorted({*owners.tolist(), *at_ego.tolist(), *self._awake} - {NO_SITE}):
            site, own = self.sites[site_id], sighting[owners == site_id]
            if self.undivided or site.is_shown_by(own):
                site.facts.last_seen = self._frames
                self._awake.add(site_id)
                yield site, own
                continue
            site.leave()
            absence = (self._frames - site.facts.last_seen) * self._parameters.frame_duration
            if absence > self._parameters.max_gap:
                site.sleep()
                self._awake.discard(site_id)

    def to_arrays(self) -> NamedArrays:
        """Return every site's arrays."""
        facts = np.array(
            [(site_id, *vars(site.facts).values()) for site_id, site in self.sites.items()], _FACTS
        )
        arrays = {
            "atlas/is_undivided": np.array(self.undivided is not None),
            "atlas/frames": np.array(self._frames),
            "atlas/next_ids": np.array(astuple(self.ids)),
            **nest("atlas/sites", to_columns(facts)),
        }
        for site in self.sites.values():
            arrays |= site.to_arrays()
        return arrays

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`."""
        is_undivided = bool(stored(arrays, "atlas/is_undivided", (), np.bool_))
        self._frames = int(stored(arrays, "atlas/frames", (), np.int64, least=0))
        self.ids.site, self.ids.pattern = stored(arrays, "atlas/next_ids", (2,), np.int64, least=0).tolist()
        self.sites, self._awake = {}, set()
        models = by_prefix(unnest("sites", arrays))
        for site_id, *facts in from_columns(_FACTS, unnest("atlas/sites", arrays)).tolist():
            site = self._add(site_id, SiteStats(*facts))
            site.model.load_arrays(models.get(str(site_id), {}))
            if site.model.filter.pattern_ids.max(initial=-1) >= self.ids.pattern:
                raise InputError("the saved model is damaged: its pattern ids contradict each other")
            if not (site.facts.visit_frames or is_undivided):
                site.sleep()
                self._awake.discard(site_id)
        self._index()
        are_ascending = np.all(np.diff([NO_SITE, *self.sites, self.ids.site]) > 0)
        if not are_ascending or (is_undivided and len(self.sites) != 1):
            raise InputError("the saved model is damaged: its site ids contradict each other")
        self.undivided = next(iter(self.sites.values())) if is_undivided else None

    def _add(self, site_id: int, facts: SiteStats) -> KnownSite:
        self.sites[site_id] = KnownSite(site_id, facts, self._parameters, self.ids.new_pattern)
        self._awake.add(site_id)
        return self.sites[site_id]

    def _index(self) -> None:
        self._ids = np.array(list(self.sites), np.int64)
        self._centres = np.array([site.facts.centre for site in self.sites.values()], complex)
