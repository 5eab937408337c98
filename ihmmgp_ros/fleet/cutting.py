"""The second task: a recording's frames are judged by the whole fleet's lanes, and cut up by site."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import as_points
from ihmmgp_ros.fleet.reading import FrameLog
from ihmmgp_ros.fleet.spool import Spool
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.experiences import Hindsight, in_hindsight
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.sites.current import at_vehicle, busiest
from ihmmgp_ros.traffic.sites.known_site import APPROACH, RADIUS
from ihmmgp_ros.traffic.sites.observations import Observation
from ihmmgp_ros.traffic.sites.site_map import SiteMap
from ihmmgp_ros.traffic.tracking.validation import TrackValidator, set_aside_in
from ihmmgp_ros.traffic.tracks import to_nanoseconds

_STEPS_AT_ONCE = 128


@dataclass(frozen=True)
class Step:
    """One site's part of a frame. For paths, the ground between sites belongs to the nearest.

    Attributes:
        number: The frame's, in its recording.
        sighting: None if the site is not in view. A visit starts an episode.
        is_current: Whether the site is the current one.
        snippets: Those near enough to heed its signal name the site.
        experiences: Only in the frames that are chosen for practice.
    """

    number: int
    end_ns: int
    sighting: Observation | None
    is_current: bool
    snippets: Records
    experiences: Records


@dataclass
class Passage:
    """Where on disk the steps are that one recording took past a site."""

    recording: str
    start_ns: int
    spool: Spool
    places: list[int] = field(default_factory=list)
    length: int = 0

    def __iter__(self) -> Iterator[Step]:
        return (step for some in self.spool.read(self.places) for step in some)


@dataclass(frozen=True)
class Ground:
    """What all recordings are cut by.

    Attributes:
        atlas: Only the sites' places.
        practice_period: One frame in so many keeps its experiences. With 0, none does.
    """

    parameters: Parameters
    as_given: bool
    judge: TrackValidator
    atlas: SiteMap
    practice_period: int


@dataclass(frozen=True)
class CuttingJob:
    """A recording's name and frames.

    Attributes:
        frames_before: Those of the earlier recordings. The count for practice runs on, or a large fleet
            would practise only on each recording's first frame.
        ground: It holds the `Ground`.
    """

    recording: str
    frames: FrameLog
    frames_before: int
    ground: Spool


@dataclass
class Cuttings:
    """A recording's passages by site, and its samples that do not teach. With no site, all is NO_SITE's."""

    passages: dict[int, list[Passage]] = field(default_factory=dict)
    set_aside: Counter[str] = field(default_factory=Counter)


def cut_recording(job: CuttingJob, scratch: Path) -> Cuttings:
    """Write each site's steps."""
    ground: Ground = job.ground.first()
    cutter = _Cutter(job.recording, Spool(scratch), to_nanoseconds(ground.parameters.max_gap))
    judged = (ground.judge.judged(frame, as_given=ground.as_given, learn=False) for frame in job.frames)
    for number, seen in enumerate(in_hindsight(judged, ground.parameters), job.frames.void):
        cutter.cuttings.set_aside.update(set_aside_in(seen.frame))
        cutter.end_passages(None if seen.frame.starts_episode else seen.frame.end_ns)
        practises = ground.practice_period > 0 and (job.frames_before + number) % ground.practice_period == 0
        for site_id, step in _steps(number, seen, ground, practises=practises):
            cutter.add(site_id, step)
    cutter.end_passages(None)
    return cutter.cuttings


def _steps(number: int, seen: Hindsight, ground: Ground, *, practises: bool) -> Iterator[tuple[int, Step]]:
    frame, atlas, snippets = seen.frame, ground.atlas, seen.snippets
    sighting = Observation.of(frame, ground.parameters.scale, as_given=ground.as_given)
    in_view = {}
    for site, own in atlas.share_out(
        sighting, atlas.owners(as_points(frame.positions[frame.observed]), RADIUS)
    ):
        site.attend(own)
        in_view[site.site_id] = replace(own, starts_episode=site.facts.visit_frames == 1)

    sites = [atlas.sites[site_id] for site_id in in_view]
    current_id = (
        at_vehicle(sites, frame.ego) if frame.ego and not atlas.undivided else busiest(sites, NO_SITE)
    )

    heeded = atlas.owners(snippets["position"], APPROACH)
    snippets["site"] = np.where(np.isin(heeded, list(in_view)), heeded, NO_SITE)
    experiences = seen.experiences if practises else seen.experiences[:0]
    of_snippets, of_experiences = (atlas.owners(each["position"], np.inf) for each in (snippets, experiences))
    for site_id in sorted({*in_view, *of_snippets.tolist(), *of_experiences.tolist()}):
        own_rows = snippets.compress(of_snippets == site_id), experiences.compress(of_experiences == site_id)
        yield site_id, Step(number, frame.end_ns, in_view.get(site_id), site_id == current_id, *own_rows)


class _Cutter:
    """Gathers steps into passages, and holds only the latest few."""

    def __init__(self, recording: str, spool: Spool, max_gap_ns: int) -> None:
        self.cuttings = Cuttings()
        self._recording, self._spool, self._max_gap_ns = recording, spool, max_gap_ns
        self._open: dict[int, list[Step]] = {}

    def add(self, site_id: int, step: Step) -> None:
        if site_id not in self._open:
            passage = Passage(self._recording, step.end_ns, self._spool)
            self.cuttings.passages.setdefault(site_id, []).append(passage)
        elif len(self._open[site_id]) == _STEPS_AT_ONCE:
            self._write(site_id)
        self._open.setdefault(site_id, []).append(step)

    def end_passages(self, now_ns: int | None) -> None:
        """End those that have had no step for long, or all if time has broken off."""
        for site_id, steps in list(self._open.items()):
            if now_ns is None or now_ns - steps[-1].end_ns > self._max_gap_ns:
                self._write(site_id)

    def _write(self, site_id: int) -> None:
        passage, steps = self.cuttings.passages[site_id][-1], self._open.pop(site_id)
        passage.places.append(self._spool.append(steps))
        passage.length += len(steps)
