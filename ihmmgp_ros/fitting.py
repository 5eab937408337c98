"""Learns a model from one recording or many, and writes it with its tables and its report."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ihmmgp_ros.fleet.fleet import Fleet, refined
from ihmmgp_ros.fleet.learning import Learned
from ihmmgp_ros.fleet.surveying import FrameLog, Surveyed
from ihmmgp_ros.formats.model_file import save_model
from ihmmgp_ros.formats.outputs import result_tables
from ihmmgp_ros.jobs.running import NO_VEHICLES, Job, Reading, Run, open_run
from ihmmgp_ros.jobs.workers import Workers
from ihmmgp_ros.traffic.frames import Frame, is_inside
from ihmmgp_ros.traffic.pipeline import Pipeline

if TYPE_CHECKING:
    from ihmmgp_ros.publishing.bag_publisher import BagPublisher

MODEL, REPORT, PROJECTION = "model.npz", "report.html", "projection.txt"
FILES = (*result_tables.COLUMNS, result_tables.RECORDINGS, MODEL, REPORT, PROJECTION)
"""All that a fit may write."""

_FRAMES_BETWEEN_CHECKS = 100

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    """What to learn from, and where the results go. Each method returns the model and its frame count."""

    job: Job
    folder: Path
    workers: Workers
    refines: bool
    with_report: bool

    def one(
        self,
        tell: Callable[[str], None],
        open_bag: Callable[[Pipeline], AbstractContextManager[BagPublisher | None]],
    ) -> tuple[Pipeline, int]:
        """Run the job's recording through the node's own pipeline.

        Args:
            tell: Is given a line that says what the recording holds.
            open_bag: Opens the bag that stores the tracks and the node's topics, if there is to be one.
        """
        with ExitStack() as stack:
            run = stack.enter_context(open_run(self.job, tell))
            pipeline, parameters, checks = run.pipeline, self.job.parameters, _Checks(run)
            tables = result_tables.ResultTables(self.folder, with_paths=parameters.path_horizon > 0)
            stack.enter_context(tables)
            bag, report = stack.enter_context(open_bag(pipeline)), None
            if self.with_report:
                from ihmmgp_ros.view.report import Report  # matplotlib is slow to load

                report = Report(pipeline)
            log = FrameLog(self.workers.scratch, parameters.region) if self.refines else None

            for result in run.results(bag.add_input if bag else None):
                for taker in (tables, bag, report):
                    if taker is not None:
                        taker.add(result)
                if log:
                    log.add(result.frame, pipeline.frame_id)
                checks.add(result.frame)
            warnings = checks.finish()
            tables.close()

            if log:
                pipeline, patterns = refined(pipeline, self.job.pipeline(), log, self.workers)
                result_tables.add_refined_ids(self.folder, patterns)
            if report:
                report.write(
                    self.folder / REPORT,
                    source=str(self.job.path),
                    dropped=run.dropped,
                    warnings=warnings,
                    refined=pipeline if log else None,
                )
            self._save(pipeline)
        return pipeline, checks.frames

    def many(
        self, paths: Sequence[Path], tell: Callable[[Sequence[Reading]], object]
    ) -> tuple[Pipeline, int]:
        """Learn from these recordings, in the place of the job's.

        `tell` is given what became of each, and raises if none can be used.
        """
        pipeline = self.job.pipeline()
        fleet = Fleet(pipeline, self.workers)
        readings = fleet.read(paths, self.job.options)
        tell(readings)
        usable = [reading for reading in readings if isinstance(reading, Surveyed)]
        logs = {str(reading.path): reading.frames for reading in usable}

        fleet.detect_sites(usable)
        sites = fleet.learn(logs, refine=self.refines)
        result_tables.write_fleet_states(self.folder, _states(sites), is_refined=self.refines)
        result_tables.write_recordings(self.folder, (each.as_row() for each in readings))
        warnings = list(pipeline.warnings().values())
        for warning in warnings:
            _logger.warning(warning)
        if self.with_report:
            from ihmmgp_ros.view.report import write_fleet_report  # matplotlib is slow to load

            write_fleet_report(pipeline, self.folder / REPORT, readings, fleet.path_errors, warnings)
        self._save(pipeline)
        return pipeline, sum(log.count for log in logs.values())

    def _save(self, pipeline: Pipeline) -> None:
        result_tables.write_sites(self.folder, pipeline.sites)
        save_model(pipeline, self.folder / MODEL)
        if pipeline.projection:
            (self.folder / PROJECTION).write_text(f"{pipeline.projection}\n", encoding="utf-8")


class _Checks:
    """Logs each of a run's warnings once, soon after it arises, and refuses a run that saw nobody."""

    def __init__(self, run: Run) -> None:
        self.frames = 0
        self._run = run
        self._has_road_users = self._has_vehicles = False
        self._warnings: dict[str, str] = {}

    def add(self, frame: Frame) -> None:
        self.frames += 1
        if not self._has_vehicles:
            self._has_road_users |= bool(is_inside(frame.positions, self._run.job.parameters.region).any())
            self._has_vehicles = bool(frame.observed.any())
        if self.frames % _FRAMES_BETWEEN_CHECKS == 0:
            self._warn(self._run.pipeline.warnings())

    def finish(self) -> list[str]:
        """Return the warnings, for the report."""
        self._warn(self._run.pipeline.warnings())
        if not self._has_road_users:
            raise self._run.no_samples()
        self._run.warn_of_drops()
        if not self._has_vehicles:
            self._warn({"classes": NO_VEHICLES})
        return list(self._warnings.values())

    def _warn(self, warnings: dict[str, str]) -> None:
        for subject, warning in warnings.items():
            # A frame that moves ends the run with an error, unless tf begins in time.
            if subject not in (*self._warnings, "frame"):
                self._warnings[subject] = warning
                _logger.warning(warning)


def _states(sites: Iterable[tuple[Learned, dict[int, int]]]) -> Iterator[result_tables.FleetState]:
    for learned, new_ids in sites:
        site_id, refined_ids = learned.site.site_id, iter(learned.refined["pattern_id"].tolist())
        for recording, end_ns, state in learned.states:
            renumbered = replace(state, pattern_id=new_ids.get(state.pattern_id, state.pattern_id))
            yield result_tables.FleetState(recording, end_ns, site_id, renumbered, next(refined_ids, None))
