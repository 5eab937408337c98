"""The options that several commands share: parameters, workers, a model and the outputs."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from ihmmgp_ros.cli.inputs import add_reading_arguments, read_options
from ihmmgp_ros.formats.model_file import read_header
from ihmmgp_ros.formats.parameter_files import parse_assignment, read_parameter_file
from ihmmgp_ros.jobs.running import Job
from ihmmgp_ros.traffic.parameters import Parameters, run_parameters


def add_parameter_arguments(parser: argparse.ArgumentParser) -> None:
    """Add --config and -p."""
    parser.add_argument("--config", type=Path, metavar="FILE", help="a ROS 2 parameter file")
    parser.add_argument(
        "-p",
        "--param",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a parameter, overriding --config; may be repeated",
    )


def read_overrides(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the values that --config and -p set."""
    from_file = read_parameter_file(arguments.config) if arguments.config else {}
    return from_file | dict(map(parse_assignment, arguments.param))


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
    option("inputs", type=Path, nargs="+", metavar="INPUT", help="bags, tables, or folders of them")
    add_reading_arguments(parser)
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
    saved, projection = read_header(model) if model else (Parameters(), "")
    parameters = saved.updated(overrides)
    options = replace(read_options(arguments, parameters), projection=arguments.projection or projection)
    return Job(arguments.inputs[0], options, parameters, model)


def job_inputs(arguments: argparse.Namespace, *more: Path | None) -> list[Path]:
    """Return the files and folders that no output may touch."""
    return [*arguments.inputs, *filter(None, [arguments.ego, *more])]


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, not {text}")
    return int(text)
