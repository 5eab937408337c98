"""Learns one model from many recordings. It schedules the pipeline's own steps, in three rounds of tasks.

    each recording:  read -> frames, lanes, crossings     then sites are detected in all crossings together
    each recording:  frames -> a passage for each visit to a site
    each site:       its passages, in order of time -> patterns and snippets     then the network trains

Results are merged in an order that only the recordings decide, so the workers never change the model.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Floats, replace_values
from ihmmgp_ros.fleet.learning import Learned, LearningJob, learn_site
from ihmmgp_ros.fleet.splitting import Passage, SplittingJob, Stages, split_recording
from ihmmgp_ros.fleet.surveying import FrameLog, ReadingJob, Surveyed, read_recording
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.jobs.running import Reading, fatal_reading
from ihmmgp_ros.jobs.workers import Spool, Workers
from ihmmgp_ros.traffic.paths.trainer import KEPT_EXAMPLES
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import NO_SITE
from ihmmgp_ros.traffic.retention import Retention
from ihmmgp_ros.traffic.sites.known_site import KnownSite, SiteStats
from ihmmgp_ros.traffic.sites.observations import Observer


class Fleet:
    """Adds recordings to what a pipeline has learned.

    Attributes:
        path_errors: (m, 2) at 5 s, of the paths that trained the network, and of constant velocity.
    """

    def __init__(self, pipeline: Pipeline, workers: Workers) -> None:
        self.path_errors: Floats = np.zeros((0, 2))
        self._pipeline, self._learner, self._workers = pipeline, pipeline.learner, workers

    def read(self, paths: Sequence[Path], options: ReadOptions) -> list[Reading]:
        """Read the recordings, and leave out those that are not in the place of the model, or of most."""
        pipeline = self._pipeline
        readings = self._read(paths, replace(options, projection=options.projection or pipeline.projection))
        pipeline.projection = pipeline.projection or _commonest([each.projection for each in readings])
        others = [each.path for each in readings if each.projection not in ("", pipeline.projection)]
        again = {
            each.path: each for each in self._read(others, replace(options, projection=pipeline.projection))
        }
        readings = [again.get(each.path, each) for each in readings]

        frame_ids = [each.frames.frame_id for each in readings if isinstance(each, Surveyed)]
        pipeline.frame_id = pipeline.frame_id or _commonest(frame_ids)
        return [each.left_out(cause) if (cause := self._misfit(each)) else each for each in readings]

    def detect_sites(self, readings: Sequence[Surveyed]) -> None:
        """Merge the recordings' lanes and crossings, and find the sites in those."""
        for reading in readings:
            validator, crossings, learned = reading.traffic.first()
            self._pipeline.learned_frames.merge(learned)
            self._learner.validator.merge(validator)
            self._learner.detector.crossings.merge(crossings)
            self._pipeline.origin = reading.origin
        self._learner.detector.detect_all(has_moved=any(each.frames.has_moved for each in readings))

    def learn(
        self, logs: dict[str, FrameLog], *, refine: bool, before: Pipeline | None = None
    ) -> Iterator[tuple[Learned, dict[int, int]]]:
        """Learn every site from the recordings' frames, by name.

        Args:
            logs: The recordings.
            refine: Whether to go over them again.
            before: The pipeline as it was, if it has learned from these frames already and is only refined.

        Yields:
            Each site's results as it is merged, and the ids that the new patterns in its states have then.
        """
        index, site_map = self._learner.predictor.index, self._learner.site_map
        passages, (snippets, retention) = self._split(logs, is_first_pass=not before), index.pop_all()
        if before:
            snippets, retention = before.learner.predictor.index.pop_all()
        else:
            self._count_visits(passages, retention)
        owners, first_new = site_map.nearest(snippets["position"], np.inf), replace(site_map.ids)
        index.restore(snippets.compress(~np.isin(owners, list(passages))), retention)

        # The longest go first, so that no worker is left with one of them at the end.
        order = sorted(
            passages, key=lambda site_id: (-sum(each.steps.count for each in passages[site_id]), site_id)
        )
        jobs = (
            LearningJob(
                self._copy_before(site_id, before) if before else self._copy(site_id),
                self._pipeline.parameters,
                sorted(passages[site_id], key=lambda each: each.start_ns),
                snippets.compress(owners == site_id),
                retention,
                refine,
                self._copy(site_id) if before else None,
            )
            for site_id in order
        )
        samples = []
        for learned in self._workers.map(learn_site, jobs, unit="site"):
            new_ids = {} if learned.site.site_id == NO_SITE else site_map.merge(learned.site, first_new)
            learned.refined["pattern_id"] = replace_values(learned.refined["pattern_id"], new_ids)
            for tile in learned.tiles:
                index.restore(tile, learned.retention)
            samples += learned.samples
            yield learned, new_ids
        errors = self._learner.predictor.learn_from(samples)
        self.path_errors = np.column_stack([errors["error"], errors["steady_error"]])
        self._pipeline.is_refined |= refine

    def _read(self, paths: Sequence[Path], options: ReadOptions) -> list[Reading]:
        pipeline = self._pipeline
        observer = Observer(self._learner.validator.empty_copy(), pipeline.setup)
        jobs = (
            ReadingJob(path.absolute(), options, pipeline.parameters, setup=pipeline.setup, observer=observer)
            for path in paths
        )
        results = self._workers.map(read_recording, jobs, unit="recording", if_fatal=fatal_reading)
        return [replace(reading, path=path) for reading, path in zip(results, paths, strict=True)]

    def _misfit(self, reading: Reading) -> str:
        pipeline = self._pipeline
        if isinstance(reading, Surveyed) and reading.frames.frame_id not in ("", pipeline.frame_id):
            return (
                f"it is in frame_id '{reading.frames.frame_id}', and the model in '{pipeline.frame_id}'; "
                "record tf with it, or set fixed_frame"
            )
        if reading.projection not in ("", pipeline.projection):
            return f"it is on the map {reading.projection}, and the model on {pipeline.projection}"
        return ""

    def _split(self, logs: dict[str, FrameLog], *, is_first_pass: bool) -> dict[int, list[Passage]]:
        period = (
            math.ceil(sum(log.road_users for log in logs.values()) / KEPT_EXAMPLES) if is_first_pass else 0
        )
        stages = Stages(
            self._pipeline.parameters, self._learner.observer, self._learner.site_map.empty_copy(), period
        )
        shared = Spool.holding(self._workers.scratch, stages)
        passages: defaultdict[int, list[Passage]] = defaultdict(list)
        frames_before = itertools.accumulate((log.count for log in logs.values()), initial=0)
        jobs = (SplittingJob(name, log, next(frames_before), shared) for name, log in logs.items())
        for split in self._workers.map(split_recording, jobs, unit="recording"):
            if is_first_pass:
                self._pipeline.set_aside.update(split.excluded)
            for site_id, own in split.passages.items():
                passages[site_id] += own
        return passages

    def _count_visits(self, passages: dict[int, list[Passage]], of_tiles: Retention) -> None:
        """Count the passages as uses of their sites. The tiles only age, since the workers count theirs."""
        visits = ((each.start_ns, site_id) for site_id, own in passages.items() for each in own)
        for start_ns, site_id in sorted(visits):
            self._learner.site_map.retention.use([] if site_id == NO_SITE else [site_id], start_ns)
            of_tiles.use([], start_ns)

    def _copy(self, site_id: int) -> KnownSite:
        site_map = self._learner.site_map
        site = site_map.sites.get(site_id) or KnownSite(
            site_id, SiteStats(), self._pipeline.parameters, site_map.ids
        )
        return site.copy(site_map.ids)

    def _copy_before(self, site_id: int, before: Pipeline) -> KnownSite:
        """Return a site as it was before, at the centre that it has now. It may have been reset since."""
        now, then = self._copy(site_id), before.learner.site_map.sites.get(site_id)
        if not (then and np.isin(then.describe().pattern_ids, now.describe().pattern_ids).any()):
            return KnownSite(site_id, now.stats.place(), self._pipeline.parameters, now.ids).copy(now.ids)
        site = then.copy(now.ids)
        site.stats.centre, site.stats.is_junction = now.stats.centre, now.stats.is_junction
        return site


def _commonest(names: list[str]) -> str:
    return next((name for name, _ in Counter(names).most_common() if name), "")


def refined(
    pipeline: Pipeline, before: Pipeline, frames: FrameLog, workers: Workers
) -> tuple[Pipeline, dict[tuple[int, int], int]]:
    """Return a refined copy of a pipeline, given the one that it was before these frames.

    The patterns come with it, by frame number and site. Under NO_SITE is that of the site which is current
    in the second pass, for frames that came before it was found.
    """
    copy = Pipeline(pipeline.parameters)
    copy.load_arrays(pipeline.to_arrays())
    patterns = {}
    for learned, _ in Fleet(copy, workers).learn({"": frames}, refine=True, before=before):
        for number, is_current, _, pattern_id in learned.refined.tolist():
            patterns[number, learned.site.site_id] = pattern_id
            if is_current:
                patterns[number, NO_SITE] = pattern_id
    return copy, patterns
