"""What the commands that run a pipeline share: workers, a model, and what became of each recording."""

import argparse
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ihmmgp_ros.cli.options import add_input_arguments, add_parameter_arguments, read_options, read_overrides
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.models.saved_model import SavedModel
from ihmmgp_ros.jobs.running import Job, Reading
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.parameters import Parameters, run_parameters

_logger = logging.getLogger(__name__)


def add_worker_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --jobs and --scheduler."""
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument(
        "--jobs", type=_count, default=-1, metavar="N", help="processes to use (default: one for each core)"
    )
    workers.add_argument("--scheduler", metavar="ADDRESS", help="use the workers of this Dask cluster")


def add_job_arguments(parser: argparse.ArgumentParser, *, model_help: str, report: str) -> None:
    """Add all that `fit` and `evaluate` have in common."""
    option = parser.add_argument
    add_input_arguments(parser, takes_many=True)
    option("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add_parameter_arguments(parser)
    option("--model", type=Path, metavar="FILE", help=model_help)
    add_worker_arguments(parser)
    option("--no-report", action="store_true", help=f"do not write {report}")
    option("--force", action="store_true", help="replace the results of an earlier run")


def read_job(arguments: argparse.Namespace) -> Job:
    """Return the job for the first input. It starts from --model, or else from a file at `model_path`."""
    overrides = read_overrides(arguments)
    model_path = run_parameters(overrides).model_path
    existing = path if model_path and (path := Path(model_path).expanduser()).exists() else None
    model = arguments.model or existing
    saved = SavedModel(model) if model else None
    parameters = (saved.parameters if saved else Parameters()).updated(overrides)
    options = read_options(arguments, parameters)
    if saved and not options.projection:
        options = replace(options, projection=saved.projection)
    return Job(arguments.inputs[0], options, parameters, model)


def print_readings(readings: Sequence[Reading]) -> list[str]:
    """Say what each recording holds, and log and return the warnings. One that many share is given once.

    Raises:
        InputError: If every recording is left out.
    """
    warnings: list[str] = []
    by_warning: dict[str, list[Reading]] = {}
    for reading in readings:
        if reading.failure:
            warnings.append(f"leaving out {reading.path}: {reading.failure}")
        else:
            print(f"Read {reading.path}: {reading.overview}.")
        for warning in reading.warnings:
            by_warning.setdefault(warning, []).append(reading)
    for warning, (first, *others) in by_warning.items():
        warnings.append(f"{first.path}{f' and {len(others):,} more' * bool(others)}: {warning}")
    if dropped := sum((reading.dropped for reading in readings), Counter[str]()):
        warnings.append(f"dropped samples: {describe_drops(dropped)}")
    for warning in warnings:
        _logger.warning(warning)
    if all(reading.failure for reading in readings):
        raise InputError(f"none of the {len(readings):,} recordings can be used; the lines above say why")
    return warnings


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, not {text}")
    return int(text)
