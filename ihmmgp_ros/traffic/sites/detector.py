"""Decides where the sites are, from the traffic and the vehicle's own motion, and starts new ones."""

from collections.abc import Iterable, Iterator, Set
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Points, as_points
from ihmmgp_ros.state import Array, DamagedStateError, Part, Parts, Stateful
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.sites.crossings import JUNCTION_RADIUS, Crossings
from ihmmgp_ros.traffic.sites.known_site import RADIUS, KnownSite, SiteStats
from ihmmgp_ros.traffic.sites.observations import CATCH_UP_SPAN, Observation, RecentObservations
from ihmmgp_ros.traffic.sites.site_map import SiteMap
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracks import to_nanoseconds

SPACING = 60.0
"""m. Crossings nearer than this to a site's centre are part of that site."""

_CENTRING_FRAMES = 20  # between two updates of a site's centre
_LEAST_OWN_SHARE = 0.5  # below it, the sole site's patterns are mostly those of other places
_NEVER_RESET = 3600.0  # s of learning

_REACH = 30.0  # m from a junction's centre, which takes in the heads of its queues
_PASS_NS = to_nanoseconds(120.0)  # longer than a signal's cycle, so that one wait counts once
_MOST_PASSES = 5
_ESTABLISHED = 300.0  # s in view with cross traffic, which takes a vehicle many laps

_FRAMES_PER_BATCH = 3
_OUT_OF_VIEW_COST = 1 / 16  # of a frame that is learned from


class SiteDetector(Stateful):
    """Adds a site at each junction, and divides the map once there proves to be more than one place."""

    STATE = {"crossings": Part("crossings"), "recent": Part("catch_up", transient=True)}

    def __init__(self, parameters: Parameters, site_map: SiteMap) -> None:
        self.crossings = Crossings()
        self._parameters, self._map = parameters, site_map
        self.catch_up = CatchUp(parameters, site_map)
        self._add_listed_sites()

    def update(self, frame: Frame, observation: Observation, history: TrackHistory) -> None:
        """Take in a frame before the sites learn from it. A new site first learns from the recent past."""
        new_junctions = self._new_junctions(self.crossings.observe(frame, history))
        junction, new = next(new_junctions, None), []
        if sole := self._map.sole_site:
            if junction is not None and not sole.stats.is_junction:
                self._place_at(sole, junction)
                junction = None
            if junction is not None or (frame.ego and frame.ego.has_moved):
                new = self._divide(sole)
        if junction is not None and self._map.make_room():
            new.append(self._map.add(SiteStats(junction, is_junction=True)))
        for site in new:
            self.catch_up.start(site)
        self.catch_up.append(observation)

    def remove_phantoms(self, frame: Frame) -> None:
        """Remove the sites in view that prove to have no junction. Call it before the frame is assigned."""
        for site in self._map.in_view() if self._map.is_divided else ():
            if site.stats.is_junction and not site.stats.is_listed:
                _count_cross_traffic(site.stats, frame)
                if _is_phantom(site.stats, self._parameters.frame_duration):
                    self._map.remove(site)
                    self.crossings.clear(site.stats.centre)

    def update_centres(self, sites: Iterable[KnownSite]) -> None:
        """Now and then, move these sites to the middle of their crossings, which fill in with time."""
        for site in sites:
            if site.stats.frames % _CENTRING_FRAMES == 0:
                self._centre(site)

    def detect_all(self, *, has_moved: bool) -> None:
        """Add a site at every junction at once, the busiest first, given whether any sensor has moved."""
        crossings = self.crossings.everywhere()
        if sole := self._map.sole_site:
            junction = (
                None if has_moved or sole.stats.is_junction else next(self._new_junctions(crossings), None)
            )
            if junction is not None:
                self._place_at(sole, junction)
            if has_moved or next(self._new_junctions(crossings), None) is not None:
                self._divide(sole)
        for site in self._map.sites.values():
            self._centre(site)
        for junction in self._new_junctions(crossings):
            if len(self._map.sites) < self._parameters.max_sites:
                self._map.add(SiteStats(junction, is_junction=True))

    def after_decode(self) -> None:
        """See `Stateful`."""
        self._add_listed_sites()

    def _add_listed_sites(self) -> None:
        """A site that is known already only gets the listed centre."""
        centres = as_points(np.reshape(self._parameters.sites, (-1, 2)))
        if len(centres):
            self._map.divide()
        for site in self._map.sites.values():
            site.stats.is_listed = False
        for centre in centres.tolist():
            unlisted = [site for site in self._map.sites.values() if not site.stats.is_listed]
            known = min(unlisted, key=lambda site: abs(site.stats.centre - centre), default=None)
            if known is None or abs(known.stats.centre - centre) > SPACING / 2:
                known = self._map.add(SiteStats())
            known.stats.is_listed = True
            self._place_at(known, centre)

    def _place_at(self, site: KnownSite, junction: complex) -> None:
        site.stats.is_junction = True
        self._map.move(site, junction)

    def _new_junctions(self, crossings: Points) -> Iterator[complex]:
        candidates = self._unclaimed(crossings)
        while len(candidates):
            junction = self.crossings.junction_near(complex(candidates[0]))
            if junction is not None and len(self._unclaimed(np.array([junction]))):
                yield junction
            candidates = candidates[np.abs(candidates - candidates[0]) > JUNCTION_RADIUS]

    def _unclaimed(self, points: Points) -> Points:
        if sole := self._map.sole_site:
            return points[np.abs(points - sole.stats.centre) >= SPACING] if sole.stats.is_junction else points
        return points.compress(self._map.nearest(points, SPACING) == NO_SITE)

    def _centre(self, site: KnownSite) -> None:
        is_free = site.stats.is_junction and not site.stats.is_listed
        if is_free and (junction := self.crossings.junction_near(site.stats.centre)) is not None:
            self._map.move(site, junction)

    def _divide(self, sole: KnownSite) -> list[KnownSite]:
        """Confine the sole site to its own radius. Return it, if it has to learn again."""
        self._map.divide()
        watched = sole.stats.frames * self._parameters.frame_duration
        if not sole.stats.vehicles or watched > _NEVER_RESET:
            return []
        if watched > CATCH_UP_SPAN and (not sole.stats.is_junction or _own_share(sole) > _LEAST_OWN_SHARE):
            return []
        if not sole.stats.is_junction:
            self._map.remove(sole)
            return []
        return [sole]


class SingleSiteDetector(SiteDetector):
    """Detects nothing, so that all traffic stays with the sole site."""

    def update(self, frame: Frame, observation: Observation, history: TrackHistory) -> None:
        """Do nothing."""

    def remove_phantoms(self, frame: Frame) -> None:
        """Do nothing."""

    def detect_all(self, *, has_moved: bool) -> None:
        """Do nothing."""


def _own_share(site: KnownSite) -> float:
    """Return the share of the places of its patterns, by their traffic, that lie within its radius."""
    model = site.model
    places = [model.occupancy.places(pattern_id) for pattern_id in model.filter.pattern_ids.tolist()]
    distances = np.abs(np.concatenate([as_points(each.positions) for each in places]) - site.stats.centre)
    return float(np.average(distances < RADIUS, weights=np.concatenate([each.vehicles for each in places])))


def _count_cross_traffic(stats: SiteStats, frame: Frame) -> None:
    """Note, in place, whether a validated frame shows a site's junction, and any cross traffic in it."""
    users = frame.road_users
    positions, headings = users["position"][frame.observed], users["heading"][frame.observed]
    is_in_range = False
    if ego := frame.ego:
        # The sensors reach at least as far as the farthest track.
        is_in_range = abs(stats.centre - ego.position) < np.abs(positions - ego.position).max(initial=0)
        positions, headings = np.append(positions, ego.position), np.append(headings, ego.heading)
    headings = headings[(np.abs(positions - stats.centre) < _REACH) & (headings != 0)]

    stats.uncrossed_frames += 1
    if (is_in_range or len(headings)) and abs(frame.end_ns - stats.passed_ns) > _PASS_NS:
        stats.uncrossed_passes, stats.passed_ns = stats.uncrossed_passes + 1, frame.end_ns
    if len(headings):
        turns = headings * stats.heading.conjugate()
        if (np.abs(turns.imag) > np.abs(turns.real)).any():  # by more than 45 degrees
            stats.uncrossed_frames = stats.uncrossed_passes = 0
        stats.heading = complex(headings[0])


def _is_phantom(stats: SiteStats, frame_duration: float) -> bool:
    """Whether it has shown no cross traffic again and again, and for longer than it was watched before.

    An established site never is, since a quiet night or a closed side road looks the same.
    """
    crossed_frames = stats.frames - stats.uncrossed_frames
    is_doubtful = stats.uncrossed_passes > _MOST_PASSES and stats.uncrossed_frames > crossed_frames
    return is_doubtful and crossed_frames * frame_duration < _ESTABLISHED


@dataclass
class _Job(Stateful):
    """A site's next model, and how many of the buffer's newest frames it has yet to learn from."""

    STATE = {"site": Part("site"), "frames_behind": Array("frames_behind", np.int64, least=0)}

    site: KnownSite
    frames_behind: int


class CatchUp(Stateful):
    """Learns sites afresh from the recent past, a little with each batch, and then puts them in the map."""

    STATE = {"": Part("_buffer"), "jobs": Parts("_jobs", add="_add_job")}

    def __init__(self, parameters: Parameters, site_map: SiteMap) -> None:
        self._parameters, self._map = parameters, site_map
        self._buffer = RecentObservations(parameters.frame_duration)
        self._jobs: dict[int, _Job] = {}

    @property
    def site_ids(self) -> Set[int]:
        """The sites that are still catching up."""
        return self._jobs.keys()

    def start(self, site: KnownSite) -> None:
        """Begin to learn a site of the map afresh."""
        self._add_job(site.site_id)
        self._jobs[site.site_id].site.stats = site.stats.place()

    def append(self, observation: Observation) -> None:
        """Add the latest frame."""
        self._buffer.append(observation)
        for job in self._jobs.values():
            job.frames_behind = min(job.frames_behind + 1, len(self._buffer))

    def advance(self) -> None:
        """Do one batch's share of the work. It goes by count, so that live equals offline."""
        work = 0.0
        while self._jobs and work < _FRAMES_PER_BATCH:
            site_id, job = next(iter(self._jobs.items()))
            if site_id not in self._map.sites:
                del self._jobs[site_id]
            elif job.frames_behind:
                is_in_view = self._learn(job.site, self._buffer[-job.frames_behind])
                job.frames_behind -= 1
                work += 1 if is_in_view else _OUT_OF_VIEW_COST
            else:
                self._map.swap_in(self._jobs.pop(site_id).site)

    def after_decode(self) -> None:
        """See `Stateful`."""
        if any(job.frames_behind > len(self._buffer) for job in self._jobs.values()):
            raise DamagedStateError("a new site is behind by more frames than it has kept")

    def _add_job(self, site_id: int | str) -> None:
        site = KnownSite(int(site_id), SiteStats(), self._parameters, self._map.ids)
        self._jobs[site.site_id] = _Job(site, len(self._buffer))

    def _learn(self, site: KnownSite, observation: Observation) -> bool:
        """Give a site its part of a past frame. Return whether it was in view."""
        own = observation[self._map.nearest(observation.points, RADIUS) == site.site_id]
        if is_in_view := site.is_in_view(own):
            site.step(site.visit(own), learn=True)
        else:
            site.leave()
        return is_in_view
