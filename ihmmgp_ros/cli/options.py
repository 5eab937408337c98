"""The options that several commands share: the input, how to read it, and the parameters."""

import argparse
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from ihmmgp_ros.formats.parameter_files import parse_assignment, read_parameter_file
from ihmmgp_ros.formats.read_options import COLUMN_NAMES, DEGREES, METRES, PACKED, SECONDS, ReadOptions
from ihmmgp_ros.traffic.parameters import Parameters


def add_input_arguments(parser: argparse.ArgumentParser, *, takes_many: bool = False) -> None:
    """Add INPUT, which becomes the list `arguments.inputs`, and the options that say how to read it."""
    meaning = "bags, tables, or folders of them" if takes_many else "the recording of tracks"
    parser.add_argument("inputs", type=Path, nargs="+" if takes_many else 1, metavar="INPUT", help=meaning)
    option = parser.add_argument_group("reading the input").add_argument
    option("--start", type=float, default=0.0, metavar="SECONDS", help="skip this long from the first sample")
    option("--duration", type=float, default=math.inf, metavar="SECONDS", help="read only this long")
    option("--frame-id", default="", metavar="NAME", help="coordinate frame of an input that names none")
    option("--topic", action="append", help="bag: a track topic; may be repeated (default: input_topics)")
    option("--site", metavar="NAME", help="NGSIM: the Location to read")
    option("--period", type=int, metavar="N", help="table: which of its runs to read, counted from 1")
    option("--intersection", type=int, metavar="N", help="NGSIM: crop around this Int_ID")
    option(
        "--column",
        type=_column_mapping,
        action="append",
        metavar="NAME=THEIRS",
        help=f"table: its column name for one of {', '.join(COLUMN_NAMES)}; may be repeated",
    )
    option("--ego", type=Path, metavar="FILE", help="table: the t,x,y,yaw of the vehicle that saw it")
    option("--table", metavar="NAME", help="zip, xlsx or SQLite: part of the name of the table to read")
    option("--frame-rate", type=float, metavar="HZ", help="table: its times count frames, at this rate")
    option("--time-unit", choices=(*SECONDS, PACKED), help="table: the unit of its times")
    option(
        "--length-unit",
        choices=(*METRES, DEGREES),
        help="table: the unit of its positions, sizes and, per second, velocities; in deg, x is a longitude",
    )
    option(
        "--projection",
        default="",
        metavar="CRS",
        help="table: projection of lon/lat (default: their UTM zone)",
    )
    option(
        "--vehicle-class",
        action="extend",
        type=lambda text: text.split(","),
        metavar="NAME",
        help="a class of motor vehicles; may be repeated (default: vehicle_classes)",
    )
    option(
        "--decimal", choices=(".", ","), metavar="MARK", help="table: its decimal mark, a point or a comma"
    )


def read_options(arguments: argparse.Namespace, parameters: Parameters) -> ReadOptions:
    """Gather the options that `add_input_arguments` added."""
    names = [each.name for each in fields(ReadOptions) if each.name in arguments]
    return ReadOptions(
        **{name: getattr(arguments, name) for name in names},
        topics=tuple(arguments.topic or parameters.input_topics),
        columns=dict(arguments.column or ()),
        vehicle_classes=tuple(arguments.vehicle_class or parameters.vehicle_classes),
        ego_frame=parameters.ego_frame,
    )


def input_files(arguments: argparse.Namespace, *more: Path | None) -> list[Path]:
    """Return the files and folders that no output may touch."""
    return [*arguments.inputs, *filter(None, [arguments.ego, *more])]


def _column_mapping(text: str) -> tuple[str, str]:
    name, _, theirs = text.partition("=")
    if not theirs:
        raise argparse.ArgumentTypeError(f"write NAME=THEIRS, such as t=time, not {text}")
    return name.strip().lower(), theirs.strip()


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
