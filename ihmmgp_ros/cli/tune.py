"""`ihmmgp tune`: searches a recording for hyperparameters, and writes them as a parameter file."""

import argparse
import logging
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Any

from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ihmmgp_ros.cli.inputs import add_input_arguments, input_files, open_input
from ihmmgp_ros.cli.settings import add_parameter_arguments, read_overrides
from ihmmgp_ros.cli.workers import add_worker_arguments, cluster
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.fleet.reading import in_fixed_frame, no_samples
from ihmmgp_ros.formats.outputs.destinations import output_file
from ihmmgp_ros.formats.parameter_files import format_parameter_file, parse_assignment
from ihmmgp_ros.formats.recording import Recording
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.tuning import (
    CRITERIA,
    TUNED,
    Candidate,
    Excerpt,
    Experiment,
    Lattice,
    Search,
    Trial,
    busiest_excerpts,
    site_finder,
)

_ENOUGH_TRAFFIC = 300.0  # seconds: about three signal cycles

_logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.epilog = f"It searches {', '.join(TUNED)}, whatever --config says of them. -p holds one fixed."
    add_input_arguments(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the parameter file to write")
    add_parameter_arguments(parser)
    parser.add_argument(
        "--criterion",
        choices=CRITERIA,
        default="forecast",
        help="the least error of the velocity forecast (default), or the paper's greatest likelihood",
    )
    add_worker_arguments(parser)
    parser.add_argument("--force", action="store_true", help="replace FILE if it exists")


def run(arguments: argparse.Namespace) -> None:
    """Search, write the best candidate, and print how each did."""
    started = time.perf_counter()
    overrides = read_overrides(arguments)
    parameters = Parameters().updated(overrides)
    inputs = [*input_files(arguments), *filter(None, [arguments.config])]

    with ExitStack() as stack:
        file = stack.enter_context(output_file(arguments.out, force=arguments.force, inputs=inputs))
        stack.enter_context(cluster(arguments.scheduler))
        stack.enter_context(threadpool_limits(1))
        read: list[str] = []
        with open_input(arguments, parameters, read.append) as recording:
            excerpts, lattice = _read_excerpts(recording, arguments, parameters)
        if arguments.topic:
            overrides["input_topics"] = recording.topics

        experiment = Experiment(excerpts, parameters, lattice.origin.length_scale)
        trials = _search(experiment, lattice, arguments)
        values = asdict(parameters.updated(asdict(trials[0].candidate)))
        heading = f"Chosen by `ihmmgp tune --criterion {arguments.criterion}` for {arguments.input.name!r}."
        text = format_parameter_file({name: values[name] for name in (*TUNED, *overrides)}, heading=heading)
        file.write_text(text, encoding="utf-8")

    print(*read, file=sys.stderr)  # the output is a table, which scripts read
    _print_table(trials, experiment.horizon)
    _warn_if_doubtful(trials[0], excerpts, parameters)
    elapsed = time.perf_counter() - started
    print(f"Tried {len(trials)} in {elapsed:.1f} s. The first row's values are in {arguments.out}")


def _read_excerpts(
    recording: Recording, arguments: argparse.Namespace, parameters: Parameters
) -> tuple[list[Excerpt], Lattice]:
    """Read the recording through. Return the frames to try candidates on, and the candidates."""
    pipeline = site_finder(parameters.updated({"input_topics": recording.topics}))
    batches = tqdm(recording.batches(), total=recording.batch_count, unit=" msg", leave=False, disable=None)
    excerpts = busiest_excerpts(pipeline, pipeline.run(in_fixed_frame(batches, pipeline, arguments.input)))
    _warn_of_input(recording, pipeline)
    if not excerpts and pipeline.is_divided and not pipeline.sites:
        raise InputError(
            f"no intersection was found in {arguments.input}; give more traffic, or list some in sites"
        )
    if not excerpts:
        raise no_samples(
            arguments.input, parameters, "a motor vehicle", dropped=recording.dropped + pipeline.dropped
        )
    lattice = Lattice.around(excerpts[0], _fixed(arguments), max_basis_points=parameters.max_basis_points)
    return excerpts, lattice


def _warn_of_input(recording: Recording, pipeline: Pipeline) -> None:
    if dropped := recording.dropped + pipeline.dropped:
        _logger.warning("dropped samples: %s", describe_drops(dropped))
    for subject, warning in pipeline.warnings().items():
        if subject in ("velocity", "transform"):
            _logger.warning(warning)


def _fixed(arguments: argparse.Namespace) -> dict[str, Any]:
    """Only -p fixes a tuned parameter: a full parameter file names them all."""
    return {name: value for name, value in map(parse_assignment, arguments.param) if name in TUNED}


def _search(experiment: Experiment, lattice: Lattice, arguments: argparse.Namespace) -> list[Trial]:
    parallel = Parallel(arguments.jobs, return_as="generator", batch_size=1, max_nbytes=None)
    with parallel, tqdm(total=0, unit=" trial", leave=False, disable=None) as progress:

        def try_all(candidates: Sequence[Candidate]) -> Iterator[Trial]:
            progress.total = progress.n + len(candidates)
            progress.refresh()
            for trial in parallel(delayed(Experiment.run)(experiment, each) for each in candidates):
                progress.update()
                yield trial

        return Search(lattice, arguments.criterion, try_all).run()


def _print_table(trials: Sequence[Trial], horizon: float) -> None:
    header = [*TUNED, "patterns", f"error at {horizon:g} s (m/s)", "log-likelihood"]
    print("  ".join(header))
    for trial in trials:
        cells = [*(f"{value:g}" for value in astuple(trial.candidate)), str(trial.patterns)]
        if trial.failure:
            cells.append(f"given up: {trial.failure}")
        else:
            cells += [f"{trial.forecast_error:#.4g}", f"{trial.log_likelihood:,.0f}"]
        print("  ".join(cell.rjust(len(title)) for cell, title in zip(cells, header, strict=False)))


def _warn_if_doubtful(best: Trial, excerpts: Sequence[Excerpt], parameters: Parameters) -> None:
    traffic = sum(len(frame) > 0 for frame in excerpts[0]) * parameters.frame_duration
    if traffic < _ENOUGH_TRAFFIC:
        _logger.warning(
            "%g s of traffic is too little for patterns to recur; tune on %g s or more to be sure",
            traffic,
            _ENOUGH_TRAFFIC,
        )
    elif best.patterns == 1:
        _logger.warning(
            "one pattern did best, so nothing here recurs clearly; -p noise_std=LOWER forces more"
        )
