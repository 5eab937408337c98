"""The third task: one site learns from every passage, in order of time, and may then be refined."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Records
from ihmmgp_ros.fleet.paths import SiteIndexer
from ihmmgp_ros.fleet.splitting import Passage, Step
from ihmmgp_ros.jobs.workers import Spool
from ihmmgp_ros.model.refinement import refine
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.index import SnippetIndex
from ihmmgp_ros.traffic.results import NO_PATTERN, PatternState
from ihmmgp_ros.traffic.retention import Retention
from ihmmgp_ros.traffic.sites.known_site import KnownSite
from ihmmgp_ros.traffic.sites.observations import Observation

_BLOCK = 60.0  # s of watching. No frame is scored by fields that were fitted to its own block
_REFINED = np.dtype([("number", "i8"), ("is_current", "?"), ("starts_visit", "?"), ("pattern_id", "i8")])


@dataclass(frozen=True)
class LearningJob:
    """One worker's job: a site's saved state, and the recorded passages to learn from.

    Attributes:
        snippets: Those of its ground from before them.
        retention: That of the index which held those.
        refines: Whether to go over the passages again.
        mature: The site after them, if it has learned from them already.
    """

    site: KnownSite
    parameters: Parameters
    passages: list[Passage]
    snippets: Records
    retention: Retention
    refines: bool
    mature: KnownSite | None = None


@dataclass
class Learned:
    """The result of one job: the learned site, the pattern of each frame, and its snippets.

    Attributes:
        states: The recording, end and state of each frame that showed it, as they were first seen.
        refined: A record for each of those frames, if it was refined.
        tiles: The snippets of its ground, old and new, in pieces so that no process copies them all.
        retention: That of those tiles.
        samples: Those that are to train the network, by frame.
    """

    site: KnownSite
    states: Spool
    refined: Records
    tiles: Spool
    retention: Retention
    samples: list[Records]


def learn_site(job: LearningJob, scratch: Path) -> Learned:
    """Learn the site's patterns, and the paths on its ground, which refer to the patterns as they end up."""
    site, paths, states = job.site, SiteIndexer(SnippetIndex(), job.parameters.frame_duration), Spool(scratch)
    paths.index.restore(job.snippets, job.retention)
    mature = job.mature or (site.copy(site.ids) if job.refines else site)
    if not job.mature:
        for row in _learn(mature, job.passages, None if job.refines else paths, itertools.repeat(NO_PATTERN)):
            states.append(row)

    refined = np.zeros(0, _REFINED)
    if job.refines:
        refined = _refined(job, mature)
        labels = refined["pattern_id"]
        site.activate().filter.reserve(np.unique(labels[labels != NO_PATTERN]).tolist(), inputs=2, outputs=2)
        for _ in _learn(site, job.passages, paths, iter(labels.tolist())):
            pass
        site.model.signals = mature.model.signals  # so that the lines keep the ids that results gave them
    site.deactivate()
    tiles = Spool(scratch)
    for snippets in paths.index.tiles():
        tiles.append(snippets)
    return Learned(site, states, refined, tiles, paths.index.retention, paths.samples)


def _learn(
    site: KnownSite, passages: list[Passage], paths: SiteIndexer | None, told: Iterator[int]
) -> Iterator[tuple[str, int, PatternState]]:
    """Learn from every step, and yield each state with its recording and time."""
    latest = -math.inf
    for passage in passages:
        for step in passage.steps:
            if (own := step.observation) is not None:
                # Where two vehicles saw the same moment, the cycle estimator has it from the first.
                if own.time is not None and own.time <= latest:
                    own = replace(own, time=None)
                latest = latest if own.time is None else own.time
                state, _ = site.step(own, learn=True, told=next(told))
                yield passage.recording, step.end_ns, state
            if paths:
                paths.add(step.samples, step.end_ns, None if own is None else site, trains=step.trains_model)
        if paths:
            paths.index_until()


def _refined(job: LearningJob, mature: KnownSite) -> Records:
    """Start from what the mature patterns recognise."""
    model, recognised = mature.model.filter, []
    for step, own in _in_view(job.passages):
        if own.starts_episode:
            model.start_episode()
        pattern_id = model.update(own.positions, own.velocities, learn=False, cues=own.cues).pattern_id
        recognised.append(
            (step.number, step.is_current, own.starts_episode, pattern_id if len(own) else NO_PATTERN)
        )
    frames = np.array(recognised, _REFINED)
    frames["pattern_id"] = refine(
        lambda: ((own.positions, own.scored_values) for _, own in _in_view(job.passages)),
        frames["starts_visit"],
        frames["pattern_id"],
        job.site.model.filter,
        block=math.ceil(_BLOCK / job.parameters.frame_duration),
        max_basis_points=job.parameters.max_basis_points,
    )
    return frames


def _in_view(passages: Iterable[Passage]) -> Iterator[tuple[Step, Observation]]:
    steps = itertools.chain.from_iterable(passage.steps for passage in passages)
    return ((step, step.observation) for step in steps if step.observation is not None)
