"""Decides where the sites are, as the traffic and the vehicle's own motion reveal them."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, Points, as_points, nest, unnest
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.sites.crossings import JUNCTION_RADIUS, Crossings
from ihmmgp_ros.traffic.sites.known_site import RADIUS, KnownSite, SiteStats
from ihmmgp_ros.traffic.sites.observations import RECALL, Observation, RecentSightings
from ihmmgp_ros.traffic.sites.site_map import SiteMap

SPACING = 60.0
"""m. Crossings nearer than this to a site's centre are part of that site."""

_CENTRING_FRAMES = 20  # between one look at a site's crossings and the next
_LEAST_OWN_SHARE = 0.5  # below it, the first site's patterns are mostly those of other places
_TOO_MUCH_TO_LOSE = 3600.0  # s of learning


class SiteDetector:
    """Founds sites in an atlas, and divides the first one once there proves to be more than one place.

    Attributes:
        is_closed: Whether all traffic stays with the first site, come what may.
    """

    def __init__(self, parameters: Parameters, atlas: SiteMap) -> None:
        self.is_closed = parameters.means_one_site
        self._parameters = parameters
        self._atlas = atlas
        self._crossings = Crossings()
        self._recent = RecentSightings(parameters.frame_duration)

    def list_sites(self) -> None:
        """Make the sites that the user lists. One that is known already only gets the listed centre."""
        atlas, centres = self._atlas, as_points(np.reshape(self._parameters.sites, (-1, 2)))
        if len(centres):
            self.is_closed = False
            atlas.divide()
        for site in atlas.sites.values():
            site.facts.is_listed = False
        for centre in centres.tolist():
            unclaimed = [site for site in atlas.sites.values() if not site.facts.is_listed]
            known = min(unclaimed, key=lambda site: abs(site.facts.centre - centre), default=None)
            if known is None or abs(known.facts.centre - centre) > SPACING / 2:
                known = atlas.found(SiteStats(centre))
            known.facts.is_listed = known.facts.is_junction = True
            atlas.move(known, centre)

    def update(self, frame: Frame, sighting: Observation) -> None:
        """Look at a frame before the sites learn from it. A new site first catches up on the recent past."""
        if self.is_closed:
            return
        atlas, behind = self._atlas, []
        junction = next(self._new_junctions(self._crossings.observe(frame)), None)
        if first := atlas.undivided:
            if junction is not None and not first.facts.is_junction:
                first.facts.is_junction = True
                atlas.move(first, junction)
                junction = None
            if junction is not None or (frame.ego and frame.ego.has_moved):
                behind = self._divide(first)
        if junction is not None and atlas.make_room():
            behind.append(atlas.found(SiteStats(junction, is_junction=True)))
        if behind:
            self._catch_up(behind)
        self._recent.append(sighting)

    def centre(self, sites: Iterable[KnownSite]) -> None:
        """Now and then, move these sites to the middle of their crossings, which fill in with time."""
        for site in sites:
            if site.facts.frames % _CENTRING_FRAMES == 0:
                self._centre(site)

    def absorb(self, crossings: NamedArrays) -> None:
        """Offline: add the arrays of a recording's crossings. Then call `settle`."""
        self._crossings.absorb(crossings)

    def settle(self, *, has_moved: bool) -> None:
        """Found a site at every junction at once, the busiest first, given whether any sensor has moved."""
        if self.is_closed:
            return
        atlas, crossings = self._atlas, self._crossings.everywhere()
        if first := atlas.undivided:
            if not (has_moved or first.facts.is_junction):
                for junction in islice(self._new_junctions(crossings), 1):
                    first.facts.is_junction = True
                    atlas.move(first, junction)
            if has_moved or next(self._new_junctions(crossings), None) is not None:
                self._divide(first)
        for site in atlas.sites.values():
            self._centre(site)
        for junction in self._new_junctions(crossings):
            if len(atlas.sites) < self._parameters.max_sites:
                atlas.found(SiteStats(junction, is_junction=True))

    def to_arrays(self) -> NamedArrays:
        """Copy out what bears on the sites to come."""
        return {
            "is_closed": np.array(self.is_closed),
            **nest("crossings", self._crossings.to_arrays()),
            **nest("recent", self._recent.to_arrays()),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`."""
        self.is_closed |= bool(stored(arrays, "is_closed", (), np.bool_))
        self._crossings.load_arrays(unnest("crossings", arrays))
        self._recent.load_arrays(unnest("recent", arrays))

    def _new_junctions(self, crossings: Points) -> Iterator[complex]:
        candidates = self._unclaimed(crossings)
        while len(candidates):
            junction = self._crossings.junction_near(complex(candidates[0]))
            if junction is not None and len(self._unclaimed(np.array([junction]))):
                yield junction
            candidates = candidates[np.abs(candidates - candidates[0]) > JUNCTION_RADIUS]

    def _centre(self, site: KnownSite) -> None:
        facts = site.facts
        is_free = facts.is_junction and not facts.is_listed
        if is_free and (junction := self._crossings.junction_near(facts.centre)) is not None:
            self._atlas.move(site, junction)

    def _unclaimed(self, points: Points) -> Points:
        first = self._atlas.undivided
        if first and not first.facts.is_junction:
            return points
        return points.compress(self._atlas.nearest(points, SPACING) == NO_SITE)

    def _divide(self, first: KnownSite) -> list[KnownSite]:
        """Confine the first site to its own ground. Return it, if it has to learn that afresh."""
        self._atlas.divide()
        watched = first.facts.frames * self._parameters.frame_duration
        if not first.facts.vehicles or watched > _TOO_MUCH_TO_LOSE:
            return []
        if watched > RECALL and (not first.facts.is_junction or _own_share(first) > _LEAST_OWN_SHARE):
            return []
        if not first.facts.is_junction:
            self._atlas.remove(first)
            return []
        first.forget()
        return [first]

    def _catch_up(self, sites: list[KnownSite]) -> None:
        for sighting in self._recent:
            owners = self._atlas.nearest(sighting.points, RADIUS)
            for site in sites:
                if site.is_shown_by(own := sighting[owners == site.site_id]):
                    site.step(own, learn=True)
                else:
                    site.leave()


def _own_share(site: KnownSite) -> float:
    """Return the share of the places of its patterns, by their traffic, that lie within its radius."""
    model = site.model
    places = [model.occupancy.places(pattern_id) for pattern_id in model.filter.pattern_ids.tolist()]
    distances = np.abs(np.concatenate([as_points(each.positions) for each in places]) - site.facts.centre)
    return float(np.average(distances < RADIUS, weights=np.concatenate([each.vehicles for each in places])))
