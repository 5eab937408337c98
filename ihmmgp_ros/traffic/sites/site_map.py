"""Every known site, the part of each frame that each of them gets, and which is the current one."""

from __future__ import annotations

import itertools
from collections.abc import Set
from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Points, as_points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.state import Array, DamagedStateError, Part, Parts, Stateful, Stored
from ihmmgp_ros.traffic.frames import Ego, Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_SITE, Signals
from ihmmgp_ros.traffic.retention import Retention
from ihmmgp_ros.traffic.signals.in_view import REACH
from ihmmgp_ros.traffic.sites.known_site import APPROACH, RADIUS, KnownSite, SiteStats
from ihmmgp_ros.traffic.sites.observations import Observation
from ihmmgp_ros.traffic.sites.site_model import Ids, SiteModel
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_AHEAD = 0.7  # the least cosine between the heading and a site that is being approached
_HYSTERESIS = 1.5  # times the current site's traffic that another needs, to take its place
_POINTS_AT_ONCE = 4096  # bounds the matrix of distances
_NEARBY_SITES = 6  # the next one along each road, and some to spare


@dataclass(frozen=True)
class SiteView:
    """A site in view, its part of a frame, and which of the frame's (n,) tracks that holds."""

    site: KnownSite
    observation: Observation
    observed: Bools


class SiteMap(Stateful):
    """The sites. At first it is undivided: one site sees all traffic, as a sensor at one intersection needs.

    Attributes:
        sites: By id, ascending.
        current_id: The site that the vehicle is at or, without a vehicle, the busiest in view. Or NO_SITE.
        retention: It decides which site makes room.
    """

    STATE = {
        "site_map/is_divided": Array("is_divided", bool),
        "site_map/frames": Array("_frames", np.int64, least=0),
        "site_map/current_id": Array("current_id", np.int64, transient=True),
        "site_map/next_ids": Part("ids"),
        "site_map/usage": Part("retention"),
        "sites": Parts("sites", add="_add"),
    }

    def __init__(self, parameters: Parameters, ids: Ids) -> None:
        self.sites: dict[int, KnownSite] = {}
        self.ids, self.is_divided, self.current_id = ids, False, NO_SITE
        self.retention = Retention()
        self._parameters = parameters
        self._frames = 0
        self._active: set[int] = set()
        self._viewpoint: complex | None = None  # where the vehicle, or else the traffic, last was
        self._ahead: dict[Stored, SiteModel] = {}  # copies, so that those sites stay inactive
        self.add(SiteStats())

    @property
    def sole_site(self) -> KnownSite | None:
        """The site that sees all traffic, while there is one."""
        return None if self.is_divided else next(iter(self.sites.values()))

    @property
    def current(self) -> KnownSite | None:
        """The current site."""
        return self.sole_site or self.sites.get(self.current_id)

    def assign(
        self, frame: Frame, observation: Observation, catching_up: Set[int] = frozenset()
    ) -> list[SiteView]:
        """Go on by one frame, and return the sites in view, in order of id.

        A new site is not in view while it is still catching up.
        """
        self._frames += 1
        if frame.ego or len(observation):
            self._viewpoint = frame.ego.position if frame.ego else complex(observation.points.mean())
        if site := self.sole_site:
            views = [SiteView(site, site.visit(observation), frame.observed)]
        else:
            views = self._split(frame, observation, catching_up)
        for view in views:
            view.site.stats.last_seen = self._frames
        in_view = [view.site for view in views]
        self.retention.use([site.site_id for site in in_view], frame.end_ns)
        self.current_id = (
            _site_at(frame.ego, in_view) if frame.ego and self.is_divided else self._busiest(in_view)
        )
        return views

    def nearest(self, points: Points, reach: float) -> Ints:
        """Return the (n,) site of each point: the nearest within reach or NO_SITE, or else the sole site."""
        if not (self.is_divided and self.sites):
            return np.full(len(points), next(iter(self.sites), NO_SITE))
        if len(points) > _POINTS_AT_ONCE:
            return np.concatenate([self.nearest(half, reach) for half in np.array_split(points, 2)])
        distances = np.abs(points[:, None] - self._centres)
        return np.where(distances.min(axis=1) < reach, self._site_ids[distances.argmin(axis=1)], NO_SITE)

    def approached(self, frame: Frame, views: list[SiteView]) -> Ints:
        """Return the (n,) site in view whose signal each of a frame's tracks responds to, or NO_SITE."""
        site_ids = self.nearest(as_points(frame.positions), APPROACH)
        is_in_view = (site_ids[:, None] == np.array([view.site.site_id for view in views])).any(axis=1)
        return np.where(is_in_view, site_ids, NO_SITE)

    def in_view(self) -> list[KnownSite]:
        """Return the sites that the latest frame showed, in order of id."""
        return [site for site_id in sorted(self._active) if (site := self.sites[site_id]).stats.visit_frames]

    def signals_ahead(self, frame: Frame) -> list[Signals]:
        """Return the lights of the sites that lie ahead of the vehicle, and are not yet in view."""
        if not (ego := frame.ego):
            return []
        offsets = (self._centres - ego.position) * ego.heading.conjugate()
        is_ahead = (np.abs(offsets) < REACH + RADIUS) & (offsets.real > _AHEAD * np.abs(offsets))
        found, copies, self._ahead = [], self._ahead, {}
        for site_id in self._site_ids[is_ahead].tolist():
            known = (site := self.sites[site_id]).describe()
            distances = (abs(complex(*line.position) - ego.position) for line in known.stop_lines)
            if site.stats.visit_frames or min(distances, default=REACH) >= REACH:
                continue
            if not known.cycle:
                found.append(Signals.unknown(known.stop_lines))
                continue
            if stored := site.stored:
                self._ahead[stored] = copies.get(stored) or site.model
            model = self._ahead[stored] if stored else site.model
            found.append(model.signals.carried_on(model.cycle, frame.end_ns / NANOSECONDS))
        return found

    def stored_nearby(self) -> set[Stored]:
        """Return the states of the nearest inactive sites, which are the likeliest to come into view next."""
        if self._viewpoint is None:
            return set()
        site_ids = self._site_ids[np.abs(self._centres - self._viewpoint).argsort()]
        states = (self.sites[site_id].stored for site_id in site_ids)
        return set(itertools.islice(filter(None, states), _NEARBY_SITES))

    def site_with(self, pattern_id: int) -> KnownSite:
        """Return the site that has a pattern."""
        active_first = itertools.chain((self.sites[site_id] for site_id in self._active), self.sites.values())
        if site := next((site for site in active_first if pattern_id in site.pattern_ids), None):
            return site
        known = sorted(own for site in self.sites.values() for own in site.pattern_ids.tolist())
        raise InputError(f"there is no pattern {pattern_id}; there are {known}")

    def divide(self) -> None:
        """From now on, give a site only the traffic near it. A sole site that has seen none is removed."""
        site, self.is_divided = self.sole_site, True
        if site and not site.stats.vehicles:
            self.remove(site)
            self.ids.site -= not site.stats.last_seen  # no result has named it
        self._index()

    def add(self, stats: SiteStats) -> KnownSite:
        """Add a site, under a new id."""
        site = KnownSite(self.ids.site, replace(stats, last_seen=self._frames), self._parameters, self.ids)
        self.ids.site += 1
        self.retention.use([site.site_id])
        self._put(site)
        return site

    def remove(self, site: KnownSite) -> None:
        """Forget a site."""
        del self.sites[site.site_id]
        self.retention.remove(site.site_id)
        self._active.discard(site.site_id)
        self._index()

    def swap_in(self, relearned: KnownSite) -> None:
        """Replace a site with one that was learned afresh, up to the latest frame."""
        old, history = self.sites[relearned.site_id], relearned.activate().history
        # Snippets refer to this count, and both have seen the same last frames.
        history.frame_count = max(history.frame_count, old.model.history.frame_count)
        relearned.stats.centre, relearned.stats.last_seen = old.stats.centre, self._frames
        self._put(relearned)

    def move(self, site: KnownSite, centre: complex) -> None:
        """Give a site a better centre."""
        site.stats.centre = centre
        self._index()

    def make_room(self) -> bool:
        """Retire rarely seen sites until one more fits. Return False if all are listed or in view."""
        while len(self.sites) >= self._parameters.max_sites:
            sites = (
                self.sites[site_id] for site_id in self.retention.least_used(self._parameters.max_sites - 1)
            )
            spare = next((s for s in sites if not (s.stats.is_listed or s.stats.visit_frames)), None)
            if spare is None:
                return False
            self.remove(spare)
        return True

    def empty_copy(self) -> SiteMap:
        """Return a map with the same sites in the same places, which have learned nothing."""
        copy = SiteMap(self._parameters, Ids())
        copy.sites, copy._active, copy.is_divided = {}, set(), self.is_divided
        for site_id, site in self.sites.items():
            copy.sites[site_id] = KnownSite(site_id, site.stats.place(), self._parameters, copy.ids)
            copy.sites[site_id].deactivate()
        copy._index()
        return copy

    def merge(self, learned: KnownSite, first_new: Ids) -> dict[int, int]:
        """Replace a site with a copy that has learned elsewhere, and numbered what is new from these ids.

        Returns:
            The ids that its new patterns have in this map.
        """
        new_ids = {own_id: self.ids.new_pattern() for own_id in range(first_new.pattern, learned.ids.pattern)}
        site = learned.copy(self.ids)
        site.activate().renumber(new_ids)
        site.model.signals.renumber(first_new.line, self.ids.new_line)
        self._frames += max(site.stats.frames - self.sites[site.site_id].stats.frames, 0)
        site.stats.last_seen = self._frames
        site.leave()
        self._put(site)
        if self.is_divided:
            self._deactivate(site)
        return new_ids

    def before_decode(self) -> None:
        """See `Stateful`."""
        self.sites = {}

    def after_decode(self) -> None:
        """See `Stateful`."""
        are_ascending = np.all(np.diff([NO_SITE, *self.sites, self.ids.site]) > 0)
        if not are_ascending or not (self.is_divided or len(self.sites) == 1):
            raise DamagedStateError("its site ids contradict each other")
        self.retention.attach(dict.fromkeys(self.sites, 1))
        known = [site.describe() for site in self.sites.values()]
        if any(site.pattern_ids.max(initial=-1) >= self.ids.pattern for site in known):
            raise DamagedStateError("its pattern ids contradict each other")
        if any(line.line_id >= self.ids.line for site in known for line in site.stop_lines):
            raise DamagedStateError("its stop line ids contradict each other")
        self._active = {site_id for site_id, site in self.sites.items() if site.stats.visit_frames}
        if site := self.sole_site:
            site.activate()
            self._active.add(site.site_id)
        self._index()

    def _split(self, frame: Frame, observation: Observation, catching_up: Set[int]) -> list[SiteView]:
        owners = np.full(len(frame.observed), NO_SITE)
        owners[frame.observed] = self.nearest(observation.points, RADIUS)
        at_ego = self.nearest(np.array([frame.ego.position] if frame.ego else []), RADIUS)
        views = []
        for site_id in sorted({*owners.tolist(), *at_ego.tolist(), *self._active} - {NO_SITE}):
            site, observed = self.sites[site_id], owners == site_id
            if site_id in catching_up and not site.stats.frames:
                continue
            if site.is_in_view(own := observation[observed[frame.observed]]):
                self._active.add(site_id)
                views.append(SiteView(site, site.visit(own), observed))
                continue
            site.leave()
            if (
                self._frames - site.stats.last_seen
            ) * self._parameters.frame_duration > self._parameters.max_gap:
                self._deactivate(site)
        return views

    def _busiest(self, in_view: list[KnownSite]) -> int:
        scores = {
            s.site_id: s.stats.traffic * (_HYSTERESIS if s.site_id == self.current_id else 1) for s in in_view
        }
        return max(scores, key=scores.__getitem__, default=NO_SITE)

    def _deactivate(self, site: KnownSite) -> None:
        site.deactivate()
        self._active.discard(site.site_id)

    def _add(self, key: str) -> None:
        self.sites[int(key)] = KnownSite(int(key), SiteStats(), self._parameters, self.ids)

    def _put(self, site: KnownSite) -> None:
        self.sites[site.site_id] = site
        self._active.add(site.site_id)
        self._index()

    def _index(self) -> None:
        self._site_ids = np.array(list(self.sites), np.int64)
        self._centres = np.array([site.stats.centre for site in self.sites.values()], complex)


def _site_at(ego: Ego, in_view: list[KnownSite]) -> int:
    """Return the nearest site that the vehicle is at or about to enter, or NO_SITE."""
    offsets = {site.site_id: (site.stats.centre - ego.position) * ego.heading.conjugate() for site in in_view}
    reached = [
        (abs(offset), site_id)
        for site_id, offset in offsets.items()
        if abs(offset) < (APPROACH if offset.real > _AHEAD * abs(offset) else RADIUS)
    ]
    return min(reached)[1] if reached else NO_SITE
