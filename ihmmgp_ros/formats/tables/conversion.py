"""Converts a table of tracks to point clouds that give the pipeline the same results as the table."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Bools, Strings
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import MessageFactory
from ihmmgp_ros.formats.messages.point_cloud import cloud_holds_id, id_numbers, make_cloud
from ihmmgp_ros.formats.tables.rows import TrackRows, count_drops
from ihmmgp_ros.formats.tables.table_tracks import TableRecording
from ihmmgp_ros.traffic.intake.plausibility import describe_drops, velocities_from_positions, velocity_warning
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracks import TrackBatch

_logger = logging.getLogger(__name__)


class Conversion:
    """Selects the rows for the bag.

    Attributes:
        dropped: The table's rows that are left out, by cause.
        row_count: The number of rows that are kept.
        track_count: The number of road users in those rows.
    """

    def __init__(self, table: TableRecording, parameters: Parameters) -> None:
        self._table = table
        self.dropped = Counter(table.dropped)
        rows = _with_velocities(table, from_positions=parameters.velocity_source == "positions")
        wanted = _wanted(rows, self.dropped)
        if not wanted.any():
            raise InputError(f"no row is left to convert ({describe_drops(self.dropped)})")
        if not parameters.vehicles_only:  # in a cloud without classes, every point is a vehicle
            rows = replace(rows, classes=None)
        self._rows = replace(rows[wanted], ids=_numeric_ids(rows.ids)).by_time()
        self.row_count, self.track_count = len(self._rows), np.count_nonzero(np.bincount(self._rows.tracks))

    def clouds(self, make: MessageFactory) -> Iterator[tuple[TrackBatch, Any]]:
        """Yield a cloud for each of the table's instants, even an empty one, so that frames stay the same."""
        numbers, end = id_numbers(self._rows.ids), 0
        for batch in self._table.batches_of(self._rows):
            start, end = end, end + len(batch.ids)
            yield batch, make_cloud(make, batch, numbers[self._rows.tracks[start:end]])


def _with_velocities(table: TableRecording, *, from_positions: bool) -> TrackRows:
    rows = table.rows
    if table.is_relative:  # velocities can be derived only after tf has been applied
        return replace(rows, velocities=None) if from_positions else rows
    if from_positions:
        return replace(rows, velocities=velocities_from_positions(rows.as_samples()))
    if rows.velocities is None:  # the pipeline will derive them, exactly as it does for the table
        return rows
    if warning := velocity_warning(rows.some_tracks().as_samples()):
        _logger.warning(warning)
    return rows


def _wanted(rows: TrackRows, dropped: Counter[str]) -> Bools:
    if rows.velocities is None:
        return np.ones(len(rows), dtype=bool)
    return count_drops(np.isfinite(rows.velocities[:, 0]), "too brief for a velocity", dropped)


def _numeric_ids(ids: Strings) -> Strings:
    if other := next((text for text in ids.tolist() if text and not cloud_holds_id(text)), None):
        _logger.warning("a cloud cannot hold an id such as %r, so the tracks are renumbered", other)
        return np.arange(len(ids)).astype(str)
    return ids
