"""The third task: one site learns from every passage, in order of time, and may then be refined."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import NamedArrays
from ihmmgp_ros.fleet.cutting import Passage, Step
from ihmmgp_ros.fleet.spool import Spool
from ihmmgp_ros.model.refinement import refine
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.practice import Practice
from ihmmgp_ros.traffic.results import NO_PATTERN, PatternState
from ihmmgp_ros.traffic.sites.known_site import KnownSite, SiteStats
from ihmmgp_ros.traffic.sites.observations import Observation

_BLOCK = 60.0  # s of watching. No frame is judged by what its own block has taught
_STATES_AT_ONCE = 4096
_REFINED = np.dtype([("number", "i8"), ("is_current", "?"), ("starts_visit", "?"), ("pattern_id", "i8")])

Knowledge = tuple[SiteStats, NamedArrays]
"""Of one site. Its model's arrays are empty if it has learned nothing."""


@dataclass(frozen=True)
class LearningJob:
    """A site and its passages.

    Attributes:
        earlier: What it knew before them.
        snippets: Those of its ground from before them.
        new_ids: The first id of a new pattern, and the step to the next, so that no two sites' meet.
        refines: Whether to go over the passages again.
        mature: What it knew after them, if it has learned from them already.
    """

    site_id: int
    parameters: Parameters
    passages: list[Passage]
    earlier: Knowledge
    snippets: Records
    new_ids: tuple[int, int]
    refines: bool
    mature: Knowledge | None = None


@dataclass
class Learned:
    """What came of it.

    Attributes:
        next_id: Above every pattern id that it gave.
        states: Lists of the recording, end and state of each frame that showed it, as they were first seen.
        refined: A record for each of those frames, if it was refined.
        tiles: The snippets of its ground, old and new, in pieces so that no process copies them all.
        experiences: Some of its traffic.
        guesses: The most confident mode of each, by the snippets before it.
    """

    site_id: int
    knowledge: Knowledge
    next_id: int
    states: Spool
    refined: Records
    tiles: Spool
    experiences: Records
    guesses: Records


def learn_site(job: LearningJob, scratch: Path) -> Learned:
    """Learn the site's patterns, and the paths on its ground, which lean on the patterns as they end up."""
    new_ids, states = itertools.count(*job.new_ids), Spool(scratch)
    practice = Practice(job.snippets, job.parameters)
    site = _site(job, job.mature or job.earlier, new_ids)
    if not job.mature:
        rows = _teach(site, job.passages, None if job.refines else practice)
        while some := list(itertools.islice(rows, _STATES_AT_ONCE)):
            states.append(some)

    refined = np.zeros(0, _REFINED)
    if job.refines:
        mature, site = site, _site(job, job.earlier, new_ids)
        refined = _refined(job, mature, site)
        labels = refined["pattern_id"]
        site.model.filter.reserve(np.unique(labels[labels != NO_PATTERN]).tolist(), inputs=2, outputs=2)
        for _ in _teach(site, job.passages, practice, iter(labels.tolist())):
            pass
    site.leave()
    knowledge, next_id = (site.facts, site.to_arrays()), next(new_ids) - job.new_ids[1] + 1
    tiles = Spool(scratch)
    for snippets in practice.tiles():
        tiles.append(snippets)
    return Learned(job.site_id, knowledge, next_id, states, refined, tiles, *practice.finish())


def _site(job: LearningJob, knowledge: Knowledge, new_ids: Iterator[int]) -> KnownSite:
    site = KnownSite(job.site_id, SiteStats(), job.parameters, new_ids.__next__)
    site.take_up(*knowledge)
    return site


def _teach(
    site: KnownSite, passages: list[Passage], practice: Practice | None, told: Iterator[int] | None = None
) -> Iterator[tuple[str, int, PatternState]]:
    """Learn from every step, and yield each state with its recording and time."""
    latest = -math.inf
    for passage in passages:
        for step in passage:
            if (own := step.sighting) is not None:
                # Where two vehicles saw the same moment, the clock has it from the first.
                if own.time is not None and own.time <= latest:
                    own = replace(own, time=None)
                latest = latest if own.time is None else own.time
                state, _ = site.step(own, learn=True, told=next(told) if told else NO_PATTERN)
                yield passage.recording, step.end_ns, state
            if practice:
                histories = {} if own is None else {site.site_id: site.model.history}
                practice.add(step.end_ns, step.snippets, step.experiences, histories)
        if practice:
            practice.end_passage()


def _refined(job: LearningJob, mature: KnownSite, earlier: KnownSite) -> Records:
    """Start from what the mature patterns recognise."""
    model, recognised = mature.model.filter, []
    for step, own in _shown(job.passages):
        if own.starts_episode:
            model.start_episode()
        pattern_id = model.update(own.positions, own.velocities, learn=False, cues=own.cues).pattern_id
        recognised.append(
            (step.number, step.is_current, own.starts_episode, pattern_id if len(own) else NO_PATTERN)
        )
    frames = np.array(recognised, _REFINED)
    frames["pattern_id"] = refine(
        lambda: ((own.positions, own.judged_by) for _, own in _shown(job.passages)),
        frames["starts_visit"],
        frames["pattern_id"],
        earlier.model.filter,
        block=math.ceil(_BLOCK / job.parameters.frame_duration),
        max_basis_points=job.parameters.max_basis_points,
    )
    return frames


def _shown(passages: Iterable[Passage]) -> Iterator[tuple[Step, Observation]]:
    return ((step, step.sighting) for passage in passages for step in passage if step.sighting is not None)
