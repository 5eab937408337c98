"""`ihmmgp convert`: a table of tracks to a ROS 2 bag."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from ihmmgp_ros.cli.options import (
    add_input_arguments,
    add_parameter_arguments,
    input_files,
    read_options,
    read_overrides,
)
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.writer import STORAGES, BagWriter
from ihmmgp_ros.formats.misreading import check_reading
from ihmmgp_ros.formats.recording import is_bag
from ihmmgp_ros.formats.tables.conversion import Conversion
from ihmmgp_ros.formats.tables.table_tracks import TableRecording
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID

_logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_input_arguments(parser)
    parser.add_argument("bag", type=Path, metavar="BAG", help="the folder to write")
    parser.add_argument("--storage", choices=STORAGES, default="sqlite3", help="default: %(default)s")
    parser.add_argument("--force", action="store_true", help="replace BAG if it is a bag already")
    add_parameter_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Write one cloud for each instant of the table, and print what was written."""
    (path,), parameters = arguments.inputs, Parameters().updated(read_overrides(arguments))
    options = read_options(arguments, parameters)
    if is_bag(path):
        raise InputError(f"{path} is not a table; fit and replay read a bag as it is")
    if arguments.topic:
        raise InputError("--topic does not apply to a table, whose tracks go on /tracks; leave it out")

    with BagWriter(
        arguments.bag, storage=arguments.storage, force=arguments.force, inputs=input_files(arguments)
    ) as bag:
        table = TableRecording(path, replace(options, frame_id=options.frame_id or DEFAULT_FRAME_ID))
        check_reading(table, table.overview(), parameters, print)
        bag.note_projection(table.projection)
        conversion = Conversion(table, parameters)
        for batch, cloud in tqdm(
            conversion.clouds(bag.make), total=table.batch_count, leave=False, disable=None
        ):
            bag.write_transforms(batch.transforms, batch.stamp_ns)
            bag.write(batch.topic, cloud, batch.stamp_ns)

    if conversion.dropped:
        _logger.warning("dropped rows: %s", describe_drops(conversion.dropped))
    print(
        f"Wrote {conversion.row_count:,} samples of {conversion.track_count:,} tracks to {arguments.bag}, "
        f"as {table.batch_count:,} clouds on {table.topics[0]}."
    )
    if any(table.origin):
        x, y = table.origin
        print(f"Their x and y are relative to ({x:.0f}, {y:.0f}), which is in origin_x and origin_y.")
