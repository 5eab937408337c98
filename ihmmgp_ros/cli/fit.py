"""`ihmmgp fit`: a recording through the pipeline at full speed, with no ROS."""

from __future__ import annotations

import argparse
import logging
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ihmmgp_ros.cli.inputs import add_input_arguments, common_projection, input_files, no_vehicles, open_input
from ihmmgp_ros.cli.settings import add_parameter_arguments, read_overrides
from ihmmgp_ros.formats.destinations import output_folder
from ihmmgp_ros.formats.model_file import load_model, projection_of, save_model
from ihmmgp_ros.formats.recording import Recording
from ihmmgp_ros.formats.result_tables import COLUMNS, ResultTables
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult

if TYPE_CHECKING:
    from ihmmgp_ros.publishing.bag_publisher import BagPublisher
    from ihmmgp_ros.view.report import Report

_MODEL, _REPORT, _PROJECTION = "model.npz", "report.html", "projection.txt"
_FRAMES_BETWEEN_CHECKS = 100

_logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_input_arguments(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add_parameter_arguments(parser)
    parser.add_argument(
        "--model", type=Path, metavar="FILE", help="carry on from this model, which stays as it is"
    )
    parser.add_argument(
        "--record", type=Path, metavar="BAG", help="store the tracks and the node's topics (mcap)"
    )
    parser.add_argument("--no-report", action="store_true", help=f"do not write {_REPORT}")
    parser.add_argument("--force", action="store_true", help="replace the results of an earlier run")


def run(arguments: argparse.Namespace) -> None:
    """Fit the recording, and write the results: all of them, or none."""
    started = time.perf_counter()
    overrides = read_overrides(arguments)
    parameters = Parameters().updated(overrides)
    model = arguments.model or _existing(parameters.model_path)
    inputs = [*input_files(arguments), *filter(None, [model])]

    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        names = [*COLUMNS, _MODEL, _REPORT, _PROJECTION]
        folder = stack.enter_context(
            output_folder(arguments.out, names, force=arguments.force, inputs=inputs)
        )
        recording = stack.enter_context(
            open_input(arguments, parameters, print, projection=projection_of(model) if model else "")
        )
        overrides["input_topics"] = recording.topics
        pipeline = load_model(model, **overrides) if model else Pipeline(parameters.updated(overrides))
        pipeline.projection = common_projection(pipeline.projection, recording.projection, arguments.input)

        fit = _Fit(
            pipeline, stack.enter_context(ResultTables(folder, with_paths=parameters.path_horizon > 0))
        )
        # Imported late: rosbags and matplotlib each take a good part of a short run to load.
        if arguments.record:
            from ihmmgp_ros.publishing.bag_publisher import open_bag_publisher

            bag = open_bag_publisher(arguments.record, pipeline, force=arguments.force, inputs=inputs)
            fit.bag = stack.enter_context(bag)
        if not arguments.no_report:
            from ihmmgp_ros.view.report import Report

            fit.report = Report(pipeline)

        fit.consume(recording)
        fit.finish(folder, source=arguments.input, dropped=recording.dropped + pipeline.dropped)

    traffic, elapsed = fit.frames * pipeline.parameters.frame_duration, time.perf_counter() - started
    sites = pipeline.sites
    print(
        (f"Sites: {len(sites)}. " if pipeline.is_divided else "")
        + f"Patterns: {sum(len(site.pattern_ids) for site in sites)}. Frames: {fit.frames:,} "
        f"({traffic:,.0f} s of traffic, in {elapsed:.1f} s). The results are in {arguments.out}"
    )


@dataclass
class _Fit:
    """A pipeline, and everything that takes its results."""

    pipeline: Pipeline
    tables: ResultTables
    bag: BagPublisher | None = None
    report: Report | None = None
    frames: int = 0
    vehicles: int = 0
    warnings: dict[str, str] = field(default_factory=dict)

    def consume(self, recording: Recording) -> None:
        """Run the whole recording through the pipeline."""
        progress = tqdm(
            recording.messages(), total=recording.batch_count, unit=" msg", leave=False, disable=None
        )
        for batch, type_name, message in progress:
            reply = self.bag.add_input(batch, type_name, message) if self.bag else None
            self._take(self.pipeline.push(batch, reply))
        self._take(self.pipeline.flush())
        self._warn()

    def finish(self, folder: Path, *, source: Path, dropped: Counter[str]) -> None:
        """Write the model and the report, unless there was nothing to learn from."""
        if dropped:
            _logger.warning("dropped samples: %s", describe_drops(dropped))
        if not self.vehicles:
            raise no_vehicles(source, self.pipeline.parameters)
        self.tables.add_sites(self.pipeline.sites)
        save_model(self.pipeline, folder / _MODEL)
        if self.pipeline.projection:
            (folder / _PROJECTION).write_text(self.pipeline.projection + "\n", encoding="utf-8")
        if self.report:
            warnings = list(self.warnings.values())
            self.report.write(folder / _REPORT, source=str(source), dropped=dropped, warnings=warnings)

    def _take(self, results: list[FrameResult]) -> None:
        for result in results:
            for taker in (self.tables, self.bag, self.report):
                if taker is not None:
                    taker.add(result)
            self.frames += 1
            self.vehicles += int(result.frame.observed.sum())
            if self.frames % _FRAMES_BETWEEN_CHECKS == 0:
                self._warn()

    def _warn(self) -> None:
        for subject, warning in self.pipeline.warnings().items():
            if subject not in self.warnings:
                self.warnings[subject] = warning
                _logger.warning(warning)


def _existing(model_path: str) -> Path | None:
    path = Path(model_path).expanduser()
    return path if model_path and path.exists() else None
