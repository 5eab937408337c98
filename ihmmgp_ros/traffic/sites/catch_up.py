"""A new site learns from the last minutes. That work is spread over later batches, so that none is late."""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.state import Array, DamagedStateError, Part, Parts, Stateful
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.sites.known_site import RADIUS, KnownSite, SiteStats
from ihmmgp_ros.traffic.sites.observations import Observation, RecentObservations
from ihmmgp_ros.traffic.sites.site_map import SiteMap

_FRAMES_PER_BATCH = 3
_OUT_OF_VIEW_COST = 1 / 16  # of a frame that is learned from


@dataclass
class _Job(Stateful):
    """A site's next model, and how many of the buffer's newest frames it has yet to learn from."""

    STATE = {"site": Part("site"), "frames_behind": Array("frames_behind", np.int64, least=0)}

    site: KnownSite
    frames_behind: int


class CatchUp(Stateful):
    """Learns sites afresh from the recent past. Each takes its place in the map once it has caught up."""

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
