"""`ihmmgp tune`: searches a recording for hyperparameters, and writes them as a parameter file."""

import argparse
import logging
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict, astuple
from pathlib import Path

from ihmmgp_ros.cli.jobs import add_worker_arguments
from ihmmgp_ros.cli.options import (
    add_input_arguments,
    add_parameter_arguments,
    input_files,
    read_options,
    read_overrides,
)
from ihmmgp_ros.formats.outputs.destinations import output_file
from ihmmgp_ros.formats.parameter_files import format_parameter_file, parse_assignment
from ihmmgp_ros.jobs.running import Job
from ihmmgp_ros.jobs.workers import open_workers
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.tuning.search import CRITERIA, Tuned, tune
from ihmmgp_ros.tuning.trials import TUNED, Trial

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
    (path,), overrides = arguments.inputs, read_overrides(arguments)
    parameters = Parameters().updated(overrides)
    job = Job(path, read_options(arguments, parameters), parameters)
    inputs = input_files(arguments, arguments.config)
    # Only -p fixes a tuned parameter: a full parameter file names them all.
    fixed = {name: value for name, value in map(parse_assignment, arguments.param) if name in TUNED}

    with (
        output_file(arguments.out, force=arguments.force, inputs=inputs) as file,
        open_workers(arguments.jobs, arguments.scheduler, file.parent.parent) as workers,
    ):
        tuned = tune(job, fixed, arguments.criterion, workers)
        if arguments.topic:
            overrides["input_topics"] = tuned.topics
        values = asdict(parameters.updated(asdict(tuned.trials[0].candidate)))
        heading = f"Chosen by `ihmmgp tune --criterion {arguments.criterion}` for {path.name!r}."
        text = format_parameter_file({name: values[name] for name in (*TUNED, *overrides)}, heading=heading)
        file.write_text(text, encoding="utf-8")

    print(f"Read {tuned.overview}.", file=sys.stderr)  # the output is a table, which scripts read
    _print_table(tuned.trials, tuned.horizon)
    _warn_if_doubtful(tuned)
    elapsed = time.perf_counter() - started
    print(f"Tried {len(tuned.trials)} in {elapsed:.1f} s. The first row's values are in {arguments.out}")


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


def _warn_if_doubtful(tuned: Tuned) -> None:
    if tuned.traffic < _ENOUGH_TRAFFIC:
        _logger.warning(
            "%g s of traffic is too little for patterns to recur; tune on %g s or more to be sure",
            tuned.traffic,
            _ENOUGH_TRAFFIC,
        )
    elif tuned.trials[0].patterns == 1:
        _logger.warning(
            "one pattern did best, so nothing here recurs clearly; -p noise_std=LOWER forces more"
        )
