"""Works out which of a table's columns hold what, and in which units."""

import re

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.read_options import METRES, SECONDS, ReadOptions
from ihmmgp_ros.formats.tables.header import Header, key, split_unit

# The plain format's heading comes first. The others are DLR-UT's, INTERACTION's and everyday ones.
HEADINGS = {
    "t": ("t", "timestamp_ms", "timestamp", "time", "t_s", "time_s", "t_ms", "time_ms"),
    "id": ("id", "track_id", "vehicle_id", "object_id"),
    "x": ("x", "center_easting", "x_m"),
    "y": ("y", "center_northing", "y_m"),
    "vx": ("vx", "velocity_easting"),
    "vy": ("vy", "velocity_northing"),
    "class": ("class", "agent_type", "object_type", "classification", "type"),
}
_REQUIRED = ("t", "id", "x", "y")
_DEGREES = {"lat", "latitude", "lon", "lng", "long", "longitude"}

_TIME_UNITS = SECONDS | {"sec": 1.0, "seconds": 1.0, "msec": 1e-3, "\u03bcs": 1e-6, "utc": 1.0}
_LENGTH_UNITS = METRES | {"metres": 1.0, "meters": 1.0, "feet": METRES["ft"]}
_SPEED_UNITS = {f"{unit}/s": metres for unit, metres in METRES.items()} | {
    "mps": 1.0,
    "km/h": 1 / 3.6,
    "kmh": 1 / 3.6,
    "kph": 1 / 3.6,
    "mph": 0.44704,
}


def find_columns(header: Header, options: ReadOptions) -> dict[str, int]:
    """Return the column of t, id, x and y, and of vx, vy and class if the table has them."""
    listing = ", ".join(heading[:40] for heading in header.headings[:40])
    theirs, columns = options.columns, {}
    for name, usual in HEADINGS.items():
        column = header.find(theirs[name]) if name in theirs else header.find(*usual)
        if column is not None:
            columns[name] = column
        elif name in theirs:
            raise InputError(f"there is no column {theirs[name]}; choose from {listing}")

    needed = [*_REQUIRED, *(("vx", "vy") if columns.keys() & {"vx", "vy"} else ())]
    if missing := [name for name in needed if name not in columns]:
        raise InputError(
            f"there is no column for {', '.join(missing)} among {listing}; "
            f"name one with --column {missing[0]}=HEADING"
        )
    if len(set(columns.values())) < len(columns):
        raise InputError("one column is used for two things; check each --column")
    _check_coordinates(header, columns, options)
    return columns


def si_factor(name: str, heading: str, options: ReadOptions) -> float:
    """Return the factor to SI units, by the options or by a heading such as "x (ft)" or "t_ms"."""
    if name == "t" and options.time_unit:
        return SECONDS[options.time_unit]
    if name in ("x", "y") and options.length_unit:
        return METRES[options.length_unit]

    units = {"t": _TIME_UNITS, "x": _LENGTH_UNITS, "y": _LENGTH_UNITS}.get(name, _SPEED_UNITS)
    title, unit = (part.casefold() for part in split_unit(heading))
    if unit and unit not in units:
        raise InputError(f"the unit of {heading} is not known; use one of {', '.join(units)}")
    suffix = "ms" if key(title) == "timestampms" else re.split(r"[\W_]", title)[-1]
    return units.get(unit or suffix, 1.0 if name == "t" else METRES[options.length_unit or "m"])


def _check_coordinates(header: Header, columns: dict[str, int], options: ReadOptions) -> None:
    coordinates = {key(header.headings[columns[name]]) for name in "xy"}
    if coordinates & _DEGREES:
        raise InputError("x and y cannot be degrees; project them to metres first, such as to UTM")
    if (
        coordinates & {"localx", "globalx"}
        and header.find("Vehicle_ID") is not None
        and not options.length_unit
    ):
        raise InputError("these columns are NGSIM's, which are usually in feet; give --length-unit")
