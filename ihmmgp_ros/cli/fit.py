"""`ihmmgp fit`: a recording through the pipeline at full speed, with no ROS."""

from __future__ import annotations

import argparse
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ihmmgp_ros.cli.inputs import add_input_arguments, open_input
from ihmmgp_ros.cli.settings import add_parameter_arguments, read_overrides
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.formats.outputs import output_folder
from ihmmgp_ros.formats.recording import Recording
from ihmmgp_ros.formats.result_tables import COLUMNS, ResultTables
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult
from ihmmgp_ros.traffic.screening import describe_drops

if TYPE_CHECKING:
    from ihmmgp_ros.view.recorder import Recorder

_MODEL, _REPORT = "model.npz", "report.html"
_FRAMES_BETWEEN_CHECKS = 100

_log = logging.getLogger(__name__)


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
    """Fit the recording, and write the results."""
    started = time.perf_counter()
    overrides = read_overrides(arguments)
    parameters = Parameters().updated(overrides)
    model = arguments.model or _existing(parameters.model_path)
    guards = {"force": arguments.force, "inputs": [arguments.input, *filter(None, [model])]}

    with ExitStack() as stack:
        folder = stack.enter_context(output_folder(arguments.out, [*COLUMNS, _MODEL, _REPORT], **guards))
        recording = stack.enter_context(open_input(arguments, parameters))
        overrides["input_topics"] = recording.topics
        pipeline = load_model(model, **overrides) if model else Pipeline(parameters.updated(overrides))
        recorder = _open_recorder(stack, arguments.record, pipeline, guards) if arguments.record else None
        tables = stack.enter_context(ResultTables(folder, with_paths=bool(parameters.path_horizon)))
        stack.enter_context(threadpool_limits(1))

        frames = vehicles = 0
        warnings: dict[str, str] = {}
        for frames, result in enumerate(_results(recording, pipeline, recorder), start=1):
            tables.add(result)
            vehicles += result.state.vehicles
            if frames % _FRAMES_BETWEEN_CHECKS == 0:
                _warn_once(pipeline, warnings)
        _warn_once(pipeline, warnings)

        dropped = recording.dropped + pipeline.dropped
        if dropped:
            _log.warning("dropped samples: %s", describe_drops(dropped))
        if not vehicles:
            where = f" inside region {list(region)}" if (region := pipeline.parameters.region) else ""
            raise InputError(f"{arguments.input} holds no usable sample of a motor vehicle{where}")
        save_model(pipeline, folder / _MODEL)

    traffic, elapsed = frames * pipeline.parameters.frame_duration, time.perf_counter() - started
    print(
        f"{len(pipeline.filter.pattern_ids)} patterns in {frames:,} frames ({traffic:,.0f} s of traffic), "
        f"in {elapsed:.1f} s. The results are in {arguments.out}"
    )


def _results(recording: Recording, pipeline: Pipeline, recorder: Recorder | None) -> Iterator[FrameResult]:
    def recorded(results: list[FrameResult]) -> list[FrameResult]:
        if recorder:
            recorder.add_results(results)
        return results

    progress = tqdm(recording.messages(), total=recording.batch_count, unit=" msg", leave=False, disable=None)
    for batch, type_name, message in progress:
        if recorder:
            recorder.add_input(batch, type_name, message)
        yield from recorded(pipeline.push(batch))
    yield from recorded(pipeline.flush())


def _open_recorder(stack: ExitStack, path: Path, pipeline: Pipeline, guards: dict[str, Any]) -> Recorder:
    # Imported late: rosbags takes a good part of a short run to load.
    from ihmmgp_ros.formats.bag_writer import BagWriter
    from ihmmgp_ros.view.recorder import Recorder

    return Recorder(stack.enter_context(BagWriter(path, storage="mcap", **guards)), pipeline)


def _existing(model_path: str) -> Path | None:
    path = Path(model_path).expanduser()
    return path if model_path and path.exists() else None


def _warn_once(pipeline: Pipeline, given: dict[str, str]) -> None:
    for subject, warning in pipeline.warnings().items():
        if subject not in given:
            given[subject] = warning
            _log.warning(warning)
