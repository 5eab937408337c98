"""`ihmmgp convert`: a table of tracks to a bag of point clouds, which gives the pipeline the same results."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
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
from ihmmgp_ros.formats.messages.point_cloud import cloud_holds_id, id_numbers, make_cloud
from ihmmgp_ros.formats.misreading import check_reading
from ihmmgp_ros.formats.recording import is_bag
from ihmmgp_ros.formats.tables.rows import TrackRows, count_drops
from ihmmgp_ros.formats.tables.table_tracks import TableRecording
from ihmmgp_ros.traffic.intake.plausibility import describe_drops, velocities_from_positions, velocity_warning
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
        rows = _cloud_rows(table, parameters)
        numbers, end = id_numbers(rows.ids)[rows.tracks], 0
        # An instant with no row left gets a cloud too, so that the frames stay the same.
        for batch in tqdm(table.batches_of(rows), total=table.batch_count, leave=False, disable=None):
            start, end = end, end + len(batch.ids)
            bag.write_transforms(batch.transforms, batch.stamp_ns)
            bag.write(batch.topic, make_cloud(bag.make, batch, numbers[start:end]), batch.stamp_ns)

    if table.dropped:
        _logger.warning("dropped rows: %s", describe_drops(table.dropped))
    print(
        f"Wrote {len(rows):,} samples of {len(np.unique(rows.tracks)):,} tracks to {arguments.bag}, "
        f"as {table.batch_count:,} clouds on {table.topics[0]}."
    )
    if any(table.origin):
        x, y = table.origin
        print(f"Their x and y are relative to ({x:.0f}, {y:.0f}), which is in origin_x and origin_y.")


def _cloud_rows(table: TableRecording, parameters: Parameters) -> TrackRows:
    """Return the rows as clouds are to hold them, in order of time."""
    rows = table.rows
    # Without velocities the pipeline derives them, exactly as it does for the table, and after any tf.
    if is_derived := parameters.velocity_source == "positions":
        velocities = None if table.is_relative else velocities_from_positions(rows.as_samples())
        rows = replace(rows, velocities=velocities)
    is_checked = rows.velocities is not None and not (is_derived or table.is_relative)
    if is_checked and (warning := velocity_warning(rows.some_tracks().as_samples())):
        _logger.warning(warning)
    if rows.velocities is not None:
        rows = rows[
            count_drops(np.isfinite(rows.velocities[:, 0]), "too brief for a velocity", table.dropped)
        ]
    if not len(rows):
        raise InputError(f"no row is left to convert ({describe_drops(table.dropped)})")
    if not parameters.vehicles_only:  # in a cloud without classes, every point is a vehicle
        rows = replace(rows, classes=None)
    if other := next((text for text in rows.ids.tolist() if text and not cloud_holds_id(text)), None):
        _logger.warning("a cloud cannot hold an id such as %r, so the tracks are renumbered", other)
        rows = replace(rows, ids=np.arange(len(rows.ids)).astype(str))
    return rows.by_time()
