"""`ihmmgp fit` on one recording: the node's own pipeline, at full speed."""

from __future__ import annotations

import logging
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from tqdm import tqdm

from ihmmgp_ros.cli.fit_run import REPORT, Run
from ihmmgp_ros.cli.inputs import open_input
from ihmmgp_ros.fleet.frame_log import FrameLog
from ihmmgp_ros.fleet.reading import NO_VEHICLES, in_fixed_frame, no_samples
from ihmmgp_ros.fleet.refinement import refined
from ihmmgp_ros.formats.checked_recording import common_projection
from ihmmgp_ros.formats.outputs.result_tables import ResultTables, add_refined_ids
from ihmmgp_ros.formats.recording import Recording
from ihmmgp_ros.traffic.frames import is_inside
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult

if TYPE_CHECKING:
    from ihmmgp_ros.publishing.bag_publisher import BagPublisher
    from ihmmgp_ros.view.report import Report

_FRAMES_BETWEEN_CHECKS = 100

_logger = logging.getLogger(__name__)


def fit_one(run: Run) -> tuple[Pipeline, int]:
    """Write the tables and the report. Return what was learned, and from how many frames."""
    arguments, parameters = run.arguments, run.parameters
    with ExitStack() as stack:
        recording = stack.enter_context(open_input(arguments, parameters, print, projection=run.projection))
        pipeline = run.pipeline(input_topics=recording.topics)
        pipeline.projection = common_projection(pipeline.projection, recording.projection, arguments.input)
        tables = stack.enter_context(ResultTables(run.folder, with_paths=parameters.path_horizon > 0))
        fit = _Fit(pipeline, tables)
        # Imported late: rosbags and matplotlib each take a good part of a short run to load.
        if arguments.record:
            from ihmmgp_ros.publishing.bag_publisher import open_bag_publisher

            bag = open_bag_publisher(arguments.record, pipeline, force=arguments.force, inputs=run.inputs)
            fit.bag = stack.enter_context(bag)
        if not arguments.no_report:
            from ihmmgp_ros.view.report import Report

            fit.report = Report(pipeline)
        if arguments.refine:
            fit.log = FrameLog(run.workers.scratch, parameters.region)

        fit.consume(recording, arguments.input)
        dropped = recording.dropped + pipeline.dropped
        if not fit.has_road_users:
            raise no_samples(arguments.input, pipeline.parameters, dropped=dropped)
        if dropped:
            _logger.warning("dropped samples: %s", describe_drops(dropped))
        if not fit.has_vehicles:
            fit.warnings["classes"] = NO_VEHICLES
            _logger.warning(NO_VEHICLES)
        tables.close()

        if fit.log:
            pipeline, patterns = refined(pipeline, run.pipeline(), fit.log, run.workers)
            add_refined_ids(run.folder, patterns)
        if fit.report:
            fit.report.write(
                run.folder / REPORT,
                source=str(arguments.input),
                dropped=dropped,
                warnings=list(fit.warnings.values()),
                refined=pipeline if fit.log else None,
            )
    return pipeline, fit.frames


@dataclass
class _Fit:
    """A pipeline, and everything that takes its results."""

    pipeline: Pipeline
    tables: ResultTables
    bag: BagPublisher | None = None
    report: Report | None = None
    log: FrameLog | None = None
    frames: int = 0
    has_road_users: bool = False
    has_vehicles: bool = False
    warnings: dict[str, str] = field(default_factory=dict)

    def consume(self, recording: Recording, source: Path) -> None:
        """Run the whole recording through the pipeline."""
        messages = in_fixed_frame(recording.messages(), self.pipeline, source)
        progress = tqdm(messages, total=recording.batch_count, unit=" msg", leave=False, disable=None)
        for batch, type_name, message in progress:
            reply = self.bag.add_input(batch, type_name, message) if self.bag else None
            self._take(self.pipeline.push(batch, reply))
        self._take(self.pipeline.flush())
        self._warn()

    def _take(self, results: list[FrameResult]) -> None:
        for result in results:
            for taker in (self.tables, self.bag, self.report):
                if taker is not None:
                    taker.add(result)
            if self.log:
                self.log.add(result.frame, self.pipeline.frame_id)
            self.frames += 1
            if not self.has_vehicles:
                self.has_road_users |= bool(
                    is_inside(result.frame.positions, self.pipeline.parameters.region).any()
                )
                self.has_vehicles = bool(result.frame.observed.any())
            if self.frames % _FRAMES_BETWEEN_CHECKS == 0:
                self._warn()

    def _warn(self) -> None:
        for subject, warning in self.pipeline.warnings().items():
            # A frame that moves ends the run with an error, unless tf begins in time.
            if subject not in (*self.warnings, "frame"):
                self.warnings[subject] = warning
                _logger.warning(warning)
