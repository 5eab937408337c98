"""The tracks in a table, one instant at a time."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, as_points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.misreading import dropped_note
from ihmmgp_ros.formats.read_options import DEFAULT_TOPIC, METRES, ReadOptions
from ihmmgp_ros.formats.reader import Motion, Overview, Recording
from ihmmgp_ros.formats.tables.datasets import ngsim
from ihmmgp_ros.formats.tables.datasets.forms import FORMS, form_of
from ihmmgp_ros.formats.tables.ego import EgoPoses, read_ego
from ihmmgp_ros.formats.tables.files import Source
from ihmmgp_ros.formats.tables.headings import FALLBACK_HEADINGS, HEADINGS, find_columns
from ihmmgp_ros.formats.tables.kinds import chosen_source, open_table
from ihmmgp_ros.formats.tables.named_columns import read_named_columns
from ihmmgp_ros.formats.tables.rows import OPTIONAL_ARRAYS, TrackRows
from ihmmgp_ros.formats.tables.table import Table
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID, NANOSECONDS, TrackBatch

_NEAR_ORIGIN = 100.0
"""m. A scene further out would open outside RViz's view, so it gets an origin of its own."""
_MAX_SENSOR_RANGE = 300.0  # m from a vehicle
_KNOWN_HEADINGS = [
    heading
    for headings in (
        *HEADINGS.values(),
        *(form.signature for form in FORMS),
        *FALLBACK_HEADINGS.values(),
        ngsim.HEADINGS,
        [axis + unit for axis in "xy" for unit in METRES],
    )
    for heading in headings
]


class TableRecording(Recording):
    """A table, which is read whole since its rows may be in any order.

    Attributes:
        rows: The usable samples, ordered by track and then time.
        origin: A round map position near the samples, or (0, 0) if they are already near that.
        is_relative: Whether they are in the frame of a vehicle whose poses came with them.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options
        self.topics: tuple[str, ...] = (DEFAULT_TOPIC,)
        self.dropped: Counter[str] = Counter()
        self._frame_id = options.frame_id or (DEFAULT_FRAME_ID if options.ego else "")
        self._ego_frame = options.ego_frame
        try:
            self.rows = _in_window(_read_rows(path, options, self.dropped), options)
            self._instants = _instants_of(self.rows)
        except InputError as error:
            raise InputError(f"{path}: {error}{dropped_note(self.dropped)}") from error
        except MemoryError:
            raise InputError(f"{path}: there is too little memory to read it; split it by time") from None
        self.batch_count = len(self._instants)
        self.is_relative = bool(options.ego) and self._frame_id.lstrip("/") == self._ego_frame.lstrip("/")
        self.origin = (0.0, 0.0) if self.is_relative else _round_origin(self.rows.positions)
        self._ego = self._read_ego(Path(options.ego), options) if options.ego else None
        self.projection = self.rows.projection or (self._ego.projection if self._ego else "")

    def messages(self) -> Iterator[tuple[TrackBatch, str | None, Any]]:
        """See `Recording`."""
        return ((batch, None, None) for batch in self.batches_of(self.rows.by_time()))

    def overview(self) -> Overview:
        """Return the summary statistics of the rows."""
        rows = self.rows
        vehicles = rows[rows.is_vehicle] if rows.is_vehicle.any() else rows
        everyone, counted = (np.count_nonzero(np.bincount(each.tracks)) for each in (rows, vehicles))
        counted *= bool(rows.is_vehicle.any())
        x, y = rows.positions.T
        return Overview(
            vehicles=int(counted),
            others=int(everyone - counted),
            duration=int(self._instants[-1] - self._instants[0]) / NANOSECONDS,
            corners=np.array([[x.min(), y.min()], [x.max(), y.max()]]),
            motion=replace(
                Motion.of(vehicles.some_tracks().as_samples(), has_velocities=rows.velocities is not None),
                repeats=self.dropped["repeated id and time"] / (len(rows) + self.dropped.total()),
            ),
            where=self._frame_id if self.is_relative else self.projection,
            is_table=True,
        )

    def batches_of(self, rows: TrackRows) -> Iterator[TrackBatch]:
        """Yield a batch for each of the table's instants, from some of its rows in order of time."""
        ends = np.searchsorted(rows.stamps_ns, self._instants, side="right").tolist()
        parent = DEFAULT_FRAME_ID if self.is_relative else self._frame_id
        poses = (
            self._ego.transforms(self._instants, parent, self._ego_frame, self.origin) if self._ego else None
        )
        optional = {name: array for name in OPTIONAL_ARRAYS if (array := getattr(rows, name)) is not None}
        for stamp_ns, start, end in zip(self._instants.tolist(), [0, *ends[:-1]], ends, strict=True):
            yield TrackBatch(
                stamp_ns=stamp_ns,
                ids=rows.ids[rows.tracks[start:end]],
                positions=rows.positions[start:end],
                frame_id=self._frame_id,
                origin=self.origin,
                topic=DEFAULT_TOPIC,
                transforms=next(poses) if poses else (),
                **{name: array[start:end] for name, array in optional.items()},
            )

    def _read_ego(self, path: Path, options: ReadOptions) -> EgoPoses:
        """Read the vehicle's poses, and refuse them if their times or positions do not match the tracks."""
        rows = self.rows
        ego = read_ego(
            path, replace(options, projection=rows.projection or options.projection), rows.headings
        )
        is_covered = (rows.stamps_ns >= ego.stamps_ns[0]) & (rows.stamps_ns <= ego.stamps_ns[-1])
        if not is_covered.any():
            spans = (
                f"{ns[0] / NANOSECONDS:.1f} to {ns[-1] / NANOSECONDS:.1f} s"
                for ns in (ego.stamps_ns, self._instants)
            )
            raise InputError(
                "{}: its times are {}, and the tracks' {}; put both on the same clock".format(path, *spans)
            )
        vehicle = (
            0j if self.is_relative else ego.points[np.searchsorted(ego.stamps_ns, rows.stamps_ns[is_covered])]
        )
        distance = np.median(np.abs(as_points(rows.positions[is_covered]) - vehicle))
        if distance > _MAX_SENSOR_RANGE:
            raise InputError(
                f"{path}: the tracks are about {distance:,.0f} m from the vehicle; "
                f"give --frame-id {self._ego_frame} if they are relative to it, and only then"
            )
        return ego


def _read_rows(path: Path, options: ReadOptions, dropped: Counter[str]) -> TrackRows:
    source = chosen_source(path, options.table, lambda each: _holds_tracks(each, options))
    with np.errstate(all="ignore"):  # what is not finite is counted later
        table = _table_at(source, options, whole=True)
        read = ngsim.read_ngsim if ngsim.is_ngsim(table, options) else read_named_columns
        return read(table, options, dropped)


def _holds_tracks(source: Source, options: ReadOptions) -> bool:
    try:
        table = _table_at(source, options, whole=False)
        # An unclear unit is reported later, when the table is read.
        certain = replace(options, length_unit=options.length_unit or "m")
        return ngsim.is_ngsim(table, options) or bool(find_columns(table, form_of(table).headings, certain))
    except InputError:
        return False


def _table_at(source: Source, options: ReadOptions, *, whole: bool) -> Table:
    table = open_table(source, [*_KNOWN_HEADINGS, *options.columns.values()], options.decimal, whole=whole)
    table.headings = table.headings or ngsim.implied_headings(table.first_rows[0])
    return table


def _in_window(rows: TrackRows, options: ReadOptions) -> TrackRows:
    first_ns = int(rows.stamps_ns.min())
    start_ns, end_ns = options.window_ns(first_ns)
    inside = (rows.stamps_ns >= start_ns) & (rows.stamps_ns < end_ns)
    if not inside.any():
        length = (rows.stamps_ns.max() - first_ns) / NANOSECONDS
        raise InputError(f"no row lies in that time range of its {length:g} s; check --start and --duration")
    return rows[inside]


def _instants_of(rows: TrackRows) -> Ints:
    instants, sizes = np.unique(rows.stamps_ns, return_counts=True)
    if sizes.max() > MAX_TRACKS:
        raise InputError(
            f"{sizes.max():,} road users share the time {instants[sizes.argmax()] / NANOSECONDS:g} s, "
            f"and the limit is {MAX_TRACKS:,}; check the time column, or crop the table"
        )
    return instants


def _round_origin(positions: Floats) -> tuple[float, float]:
    centre = np.median(positions, axis=0)
    if np.abs(centre).max() <= _NEAR_ORIGIN:
        return 0.0, 0.0
    x, y = (np.round(centre, -1) + 0.0).tolist()  # adding 0 turns -0 into 0
    return x, y
