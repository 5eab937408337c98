"""What to read of a recording, and how."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.traffic.tracks import DEFAULT_EGO_FRAME, NANOSECONDS

DEFAULT_TOPIC = "/tracks"
COLUMN_NAMES = ("t", "id", "x", "y", "vx", "vy", "class", "z", "yaw", "length", "width", "run")
TABLE_OPTIONS = (
    *("site", "period", "intersection", "table", "columns", "decimal", "ego"),
    *("time_unit", "frame_rate", "length_unit"),
)
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
"""Seconds per unit of time."""
PACKED = "hhmmss"
"""As a unit of time: the digits of a time of day, and then any of a second's fraction."""
METRES = {"m": 1.0, "ft": 0.3048, "cm": 1e-2, "mm": 1e-3, "km": 1e3}
"""Metres per unit of length."""
DEGREES = "deg"
"""As a unit of length: x is a longitude and y a latitude."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The command line's reading options, under the same names. Most recordings need none.

    Attributes:
        start: Seconds to skip after the first sample.
        duration: Seconds to read from there.
        topics: A bag's track topics.
        frame_id: The coordinate frame of a table, or of messages that name none.
        site: NGSIM's Location.
        period: One of several recordings in a table, counted from 1.
        intersection: The NGSIM Int_ID to crop around.
        columns: The table's own headings, by their name in `COLUMN_NAMES`.
        table: Part of the name of one table in a zip, a workbook or a database.
        frame_rate: The rate in Hz, for a table whose times are frame numbers.
        time_unit: The unit of a table's times: a key of `SECONDS`, or `PACKED`.
        length_unit: Of a table's positions, velocities and sizes: a key of `METRES`, or `DEGREES`.
        projection: The map projection for longitude and latitude. The default is their UTM zone.
        vehicle_classes: The classes that are motor vehicles, where their names do not tell.
        decimal: A table's decimal mark.
        ego: A second table, of the poses of the vehicle that saw a table's tracks.
        ego_frame: That vehicle's coordinate frame. It comes from the parameter of this name.
    """

    start: float = 0.0
    duration: float = math.inf
    topics: tuple[str, ...] = (DEFAULT_TOPIC,)
    frame_id: str = ""
    site: str | None = None
    period: int | None = None
    intersection: int | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    table: str | None = None
    frame_rate: float | None = None
    time_unit: str | None = None
    length_unit: str | None = None
    projection: str = ""
    vehicle_classes: tuple[str, ...] = ()
    decimal: str | None = None
    ego: Path | str | None = None
    ego_frame: str = DEFAULT_EGO_FRAME

    def __post_init__(self) -> None:
        if not (0 <= self.start < 2**31 and self.duration > 0):
            raise ParameterError("--start must be 0 or more seconds, and --duration more than 0")
        if self.frame_rate is not None and (self.time_unit or not 0 < self.frame_rate < math.inf):
            raise ParameterError("--frame-rate must be more than 0 Hz, and takes the place of --time-unit")
        object.__setattr__(self, "vehicle_classes", tuple(self.vehicle_classes))
        if unknown := [name for name in self.columns if name not in COLUMN_NAMES]:
            raise ParameterError(f"--column maps {', '.join(COLUMN_NAMES)}, not {unknown[0]}")

    def window_ns(self, first_ns: int) -> tuple[int, int]:
        """Return the half-open range of stamps to read, given the recording's first stamp."""
        start_ns = first_ns + round(self.start * NANOSECONDS)
        return start_ns, start_ns + round(min(self.duration, 2**32) * NANOSECONDS)

    def refuse(self, kind_of_input: str, *names: str) -> None:
        """Raise if any of these options is set, so that none is silently ignored."""
        for name in names:
            if getattr(self, name) != getattr(ReadOptions(), name):
                flag = name.removesuffix("s").replace("_", "-")
                raise InputError(f"--{flag} does not apply to {kind_of_input}; leave it out")
