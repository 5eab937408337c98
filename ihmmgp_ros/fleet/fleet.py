"""Many recordings teach one model, in three rounds of independent tasks.

    each recording:  read -> frames, lanes, crossings     then the sites are found, in all crossings together
    each recording:  frames -> a passage for each visit
    each site:       its passages, in order of time -> patterns and snippets     then the habits learn

Results are merged in an order that only the recordings decide, so the workers have no say in the model.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.fleet.cutting import CuttingJob, Ground, Passage, cut_recording
from ihmmgp_ros.fleet.learning import Knowledge, Learned, LearningJob, learn_site
from ihmmgp_ros.fleet.reading import FrameLog, Reading, ReadingJob, read_recording
from ihmmgp_ros.fleet.spool import Spool
from ihmmgp_ros.fleet.workers import Workers
from ihmmgp_ros.formats.reading.options import ReadOptions
from ihmmgp_ros.records import Records, join
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.prediction.experiences import EXPERIENCE
from ihmmgp_ros.traffic.prediction.modes import MODE
from ihmmgp_ros.traffic.prediction.residual.model import KEPT_EXAMPLES
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.sites.known_site import SiteStats

_COLOURS = 12  # ids this far apart look alike


class Fleet:
    """Teaches a pipeline, which may have learned before.

    Attributes:
        path_errors: (m, 2) at 5 s, of some paths that were given in practice, and of constant velocity.
    """

    def __init__(self, pipeline: Pipeline, workers: Workers) -> None:
        self.path_errors: Floats = np.zeros((0, 2))
        self._pipeline, self._learner, self._workers = pipeline, pipeline.learner, workers

    def read(self, paths: Sequence[Path], options: ReadOptions) -> list[Reading]:
        """Read the recordings, and leave out those that are not in the place of the model, or of most."""
        pipeline = self._pipeline
        readings = self._read(paths, replace(options, projection=options.projection or pipeline.projection))
        pipeline.projection = pipeline.projection or _commonest([each.projection for each in readings])
        strays = [each.path for each in readings if each.projection not in ("", pipeline.projection)]
        again = {
            each.path: each for each in self._read(strays, replace(options, projection=pipeline.projection))
        }
        readings = [again.get(each.path, each) for each in readings]

        frame_ids = [each.frames.frame_id for each in readings if each.frames]
        pipeline.frame_id = pipeline.frame_id or _commonest(frame_ids)
        return [each.left_out(cause) if (cause := self._misfit(each)) else each for each in readings]

    def survey(self, readings: Sequence[Reading]) -> None:
        """Find the lanes and the sites."""
        for reading in readings:
            if reading.traffic:
                lanes, crossings = reading.traffic.first()
                self._learner.judge.absorb(lanes)
                self._learner.survey.absorb(crossings)
                self._pipeline.origin = reading.origin
        self._learner.survey.settle(has_moved=any(each.frames and each.frames.has_moved for each in readings))

    def learn(
        self, logs: dict[str, FrameLog], *, refine: bool, before: Pipeline | None = None
    ) -> Iterator[Learned]:
        """Learn every site from the recordings' frames, by name. Yield each as it is taken into the model.

        Args:
            logs: The recordings.
            refine: Whether to go over them again.
            before: The pipeline as it was, if it has learned from these frames already and is only refined.
        """
        paths, atlas = self._learner.path_predictor, self._learner.atlas
        passages = self._cut(logs, practises=not before)
        snippets = (before or self._pipeline).learner.path_predictor.give_up_snippets()
        paths.give_up_snippets()
        owners = atlas.owners_of_many(snippets["position"])
        paths.add_snippets(snippets.compress(~np.isin(owners, list(passages))))

        # The longest go first, so that no worker is left with one of them at the end.
        order = sorted(
            passages, key=lambda site_id: (-sum(each.length for each in passages[site_id]), site_id)
        )
        stride = next(number for number in itertools.count(len(order)) if math.gcd(number, _COLOURS) == 1)
        first_ids = dict(zip(sorted(order), itertools.count(atlas.ids.pattern)))
        jobs = (
            LearningJob(
                site_id,
                self._pipeline.parameters,
                sorted(passages[site_id], key=lambda each: each.start_ns),
                self._earlier(site_id, before) if before else self._knowledge(site_id),
                snippets.compress(owners == site_id),
                (first_ids[site_id], stride),
                refine,
                self._knowledge(site_id) if before else None,
            )
            for site_id in order
        )
        experiences: list[Records] = [np.zeros(0, EXPERIENCE)]
        guesses: list[Records] = [np.zeros(0, MODE)]
        for learned in self._workers.map(learn_site, jobs, unit="site"):
            if learned.site_id != NO_SITE:
                atlas.take_up(learned.site_id, *learned.knowledge, next_pattern_id=learned.next_id)
            for tile in learned.tiles:
                paths.add_snippets(tile)
            experiences.append(learned.experiences)
            guesses.append(learned.guesses)
            yield learned
        self.path_errors = paths.rehearse(join(*experiences), join(*guesses))
        self._pipeline.is_refined |= refine

    def _read(self, paths: Sequence[Path], options: ReadOptions) -> list[Reading]:
        parameters, judge = self._pipeline.parameters, self._learner.judge.blank()
        if self._learner.takes_tracks_as_given:  # as a model of format 1 does too
            parameters = parameters.updated({"algorithm": "paper", "sites": ()})
        jobs = (ReadingJob(path.absolute(), options, parameters, judge) for path in paths)
        results = self._workers.map(read_recording, jobs, unit="recording", if_fatal=_fatal)
        return [replace(reading, path=path) for reading, path in zip(results, paths, strict=True)]

    def _misfit(self, reading: Reading) -> str:
        pipeline = self._pipeline
        if reading.frames and reading.frames.frame_id not in ("", pipeline.frame_id):
            return (
                f"it is in frame_id '{reading.frames.frame_id}', and the model in '{pipeline.frame_id}'; "
                "record tf with it, or set fixed_frame"
            )
        if reading.projection not in ("", pipeline.projection):
            return f"it is on the map {reading.projection}, and the model on {pipeline.projection}"
        return ""

    def _cut(self, logs: dict[str, FrameLog], *, practises: bool) -> dict[int, list[Passage]]:
        learner = self._learner
        period = math.ceil(sum(log.vehicles for log in logs.values()) / KEPT_EXAMPLES) if practises else 0
        ground = Ground(
            self._pipeline.parameters,
            learner.takes_tracks_as_given,
            learner.judge,
            learner.atlas.outline(),
            period,
        )
        shared = Spool.holding(self._workers.scratch, ground)
        passages: defaultdict[int, list[Passage]] = defaultdict(list)
        frames_before = itertools.accumulate((log.count for log in logs.values()), initial=0)
        jobs = (CuttingJob(name, log, next(frames_before), shared) for name, log in logs.items())
        for cuttings in self._workers.map(cut_recording, jobs, unit="recording"):
            if practises:
                self._pipeline.set_aside.update(cuttings.set_aside)
            for site_id, own in cuttings.passages.items():
                passages[site_id] += own
        return passages

    def _knowledge(self, site_id: int) -> Knowledge:
        site = self._learner.atlas.sites.get(site_id)
        return (site.facts, site.to_arrays()) if site else (SiteStats(), {})

    def _earlier(self, site_id: int, before: Pipeline) -> Knowledge:
        """Return what a site knew before, at the centre that it has now. It may have started afresh since."""
        now, then = (each.learner.atlas.sites.get(site_id) for each in (self._pipeline, before))
        place = now.facts.place() if now else SiteStats()
        if not (now and then and np.isin(then.pattern_ids, now.pattern_ids).any()):
            return place, {}
        return replace(then.facts, centre=place.centre, is_junction=place.is_junction), then.to_arrays()


def _commonest(names: list[str]) -> str:
    return next((name for name, _ in Counter(names).most_common() if name), "")


def _fatal(job: ReadingJob) -> Reading:
    return Reading(job.path, "it kills every worker that reads it; is there too little memory?")
