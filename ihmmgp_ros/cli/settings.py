"""The --config and -p options, which several commands share."""

import argparse
from pathlib import Path
from typing import Any

from ihmmgp_ros.formats.parameter_files import parse_assignment, read_parameter_file


def add_parameter_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options."""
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
    """Return the values that the options set."""
    from_file = read_parameter_file(arguments.config) if arguments.config else {}
    return from_file | dict(map(parse_assignment, arguments.param))
