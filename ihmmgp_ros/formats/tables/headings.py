"""Which of a table's columns is which, and the unit that a heading states in brackets or at its end."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.read_options import DEGREES, METRES, PACKED, SECONDS, ReadOptions
from ihmmgp_ros.formats.tables.table import Table, key, split_unit

# The plain format's heading comes first. The others are DLR-UT's, INTERACTION's and everyday ones.
HEADINGS = {
    "t": ("t", "timestamp_ms", "timestamp", "time", "t_s", "time_s", "t_ms", "time_ms", "global_time"),
    "id": ("id", "track_id", "vehicle_id", "object_id", "car_id", "agent_id"),
    "x": ("x", "center_easting", "x_m", "easting", "position_x", "pos_x", "center_x", "local_x"),
    "y": ("y", "center_northing", "y_m", "northing", "position_y", "pos_y", "center_y", "local_y"),
    "vx": ("vx", "velocity_easting"),
    "vy": ("vy", "velocity_northing"),
    "class": (
        *("class", "agent_type", "object_type", "classification", "type", "class_name", "object_class"),
        *("agent_class", "vehicle_class", "vehicle_type", "category", "label", "class_id", "cls"),
    ),
}
OPTIONAL_HEADINGS = {
    "z": ("z",),
    "yaw": ("yaw", "psi_rad", "utm_angle"),
    "length": ("length",),
    "width": ("width",),
}
_FRAMES = ("frame", "frame_id", "frame_num", "frame_number", "frame_no", "frame_idx", "frame_index")
_LATITUDES, _LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")
FALLBACK_HEADINGS = {
    "t": _FRAMES,
    "id": ("obj_id", "track_uuid"),
    "x": (*_LONGITUDES, "utm_x", "tx", "translation_x"),
    "y": (*_LATITUDES, "utm_y", "ty", "translation_y"),
}
_LIKELY_VELOCITIES = ("velocity_{}", "vel_{}", "speed_{}", "{}_velocity", "{}_vel", "{}_speed")

_DEGREES = (DEGREES, "degree", "degrees")
_PIXELS = ("px", "pixel", "pixels")
_TIMES = (
    SECONDS
    | dict.fromkeys(["sec", "secs", "second", "seconds", "utc", PACKED], 1.0)
    | dict.fromkeys(["msec", "millis", "milliseconds"], 1e-3)
    | dict.fromkeys(["\u03bcs", "usec", "micros", "microseconds"], 1e-6)
    | dict.fromkeys(["nsec", "nanos", "nanoseconds"], 1e-9)
    | dict.fromkeys(["min", "minutes"], 60.0)
    | dict.fromkeys(["frame", "frames"], 1.0)
)
_LENGTHS = (
    METRES
    | dict.fromkeys(["metre", "metres", "meter", "meters", *_DEGREES, *_PIXELS], 1.0)
    | dict.fromkeys(["feet", "foot"], METRES["ft"])
)
_SPEEDS = (
    {unit + ending: metres for unit, metres in METRES.items() for ending in ("s", "ps")}
    | dict.fromkeys(["fps"], METRES["ft"])
    | dict.fromkeys(["kmh", "kph", "kmph"], 1 / 3.6)
    | dict.fromkeys(["mph"], 0.44704)
)
_ANGLES = dict.fromkeys(["rad", "radians"], 1.0) | dict.fromkeys([*_DEGREES], math.pi / 180)
_UNITS = {"t": _TIMES, "x": _LENGTHS, "y": _LENGTHS, "vx": _SPEEDS, "vy": _SPEEDS, "yaw": _ANGLES}
_UNITS |= dict.fromkeys(("z", "length", "width"), _LENGTHS)
_METRES = "m, ft, cm, mm, km or deg"
_EXAMPLES = {"t": "s, ms, us or ns", "x": _METRES, "y": _METRES, "yaw": "rad or deg"}


def find_columns(table: Table, own: Mapping[str, str], options: ReadOptions) -> dict[str, str]:
    """Return the heading of t, id, x and y, of vx, vy and class if it has them, and of any --column.

    `own` has a dataset's headings, where they differ from the usual ones.
    """
    listing = ", ".join(heading[:40] for heading in table.headings[:40] if heading)
    found = table.find_each(options.columns)
    if absent := [theirs for name, theirs in options.columns.items() if name not in found]:
        raise InputError(f"there is no column {absent[0]}; choose from {listing}")
    for name in [name for name in HEADINGS if name not in found]:
        first = [own[name]] if name in own else []
        first += _FRAMES if name == "t" and options.frame_rate else ()
        heading = find_column(table, name, (*first, *HEADINGS[name]))
        if heading and not (name == "class" and heading in found.values()):
            found[name] = heading

    needed = ["t", "id", "x", "y", *(("vx", "vy") if found.keys() & {"vx", "vy"} else ())]
    if missing := [name for name in needed if name not in found]:
        lack = "no positions are found: " * found.keys().isdisjoint("xy")
        otherwise = ", or run a tracker first if these are detections" * (missing == ["id"])
        raise InputError(
            f"{lack}there is no column for {', '.join(missing)} among {listing}; "
            f"name one with --column {missing[0]}=HEADING{otherwise}"
        )
    if len(set(found.values())) < len(found):
        raise InputError("one column is used for two things; check each --column")
    return found | _checked_positions(table, found["x"], found["y"], options)


def find_column(table: Table, name: str, choices: tuple[str, ...]) -> str | None:
    """Return the first of these headings that the table has, or else one of them before a unit."""
    for each in (choices, FALLBACK_HEADINGS.get(name, ())):
        if heading := table.find(*each):
            return heading
        parts = {heading: split_heading(name, heading) for heading in table.headings}
        if found := [heading for choice in each for heading in parts if parts[heading][0] == key(choice)]:
            return table.find(min(found, key=lambda heading: parts[heading][1] in _PIXELS))
    return None


def find_required(table: Table, choices: Mapping[str, tuple[str, ...]], advice: str) -> dict[str, str]:
    """Return a heading for each name, given those that it may have."""
    found = {name: heading for name, each in choices.items() if (heading := find_column(table, name, each))}
    if missing := [each[0] for name, each in choices.items() if name not in found]:
        raise InputError(f"there is no column {missing[0]}; {advice}")
    return found


def likely_velocities(table: Table, options: ReadOptions) -> dict[str, str]:
    """Return less usual headings of vx and vy, if there are both, in a known unit."""
    for pattern in _LIKELY_VELOCITIES:
        with suppress(InputError):
            found = {
                name: heading
                for name in ("vx", "vy")
                if (heading := find_column(table, name, (pattern.format(name[1]),)))
                and si_factor(name, heading, options)
            }
            if len(found) == 2:
                return found
    return {}


def split_heading(name: str, heading: str) -> tuple[str, str]:
    """Split the heading of a column of numbers: "carXft" gives "carx" and "ft". The unit may be ""."""
    title, bracketed = split_unit(heading.replace("\N{DEGREE SIGN}", DEGREES))
    if key(bracketed):
        return key(title), key(bracketed)
    units, words = _UNITS.get(name, {}), [word for word in _words(title) if word != "per"]
    for count in (2, 1):
        if len(words) > count and (unit := "".join(words[-count:])) in units:
            return "".join(words[:-count]), unit
    # With no break before it, a unit must follow the axis: "left" is not in feet.
    if (match := re.fullmatch(r"(.*(?:x|y|time|stamp))(.+)", key(title))) and match[2] in units:
        return match[1], match[2]
    return key(title), ""


def si_factor(name: str, heading: str, options: ReadOptions) -> float:
    """Return the factor to SI units, by the options or the heading. Degrees of position stay as they are."""
    if name == "t" and options.frame_rate:
        return 1 / options.frame_rate
    if name == "t" and options.time_unit:
        return _TIMES[options.time_unit]
    metres = METRES.get(options.length_unit or "m", 1.0)
    if name in ("x", "y") and options.length_unit:
        return 1.0 if is_in_degrees(heading, options) else metres

    unit = split_heading(name, heading)[1]
    if unit in _PIXELS:
        raise InputError(
            f"{heading} is in pixels; scale it to metres, or give --length-unit m to take it as it is"
        )
    if unit and unit not in _UNITS[name]:
        example = _EXAMPLES.get(name, "m/s, km/h, mph or ft/s")
        raise InputError(f"the unit of {heading} is not known; use {example}")
    return _UNITS[name].get(unit, metres if name in ("vx", "vy") else 1.0)


def optional_factor(name: str, heading: str, x_heading: str, options: ReadOptions) -> float:
    """Return the factor to SI units for yaw, z, length or width, or raise if the unit is unclear."""
    unit = split_heading(name, heading)[1]
    if name == "yaw":
        return si_factor(name, heading, options)
    if unit in _LENGTHS and unit not in (*_PIXELS, *_DEGREES):
        return _LENGTHS[unit]
    if not unit and (options.length_unit or si_factor("x", x_heading, options) == 1):
        return METRES.get(options.length_unit or "m", 1.0)
    raise InputError(f"the unit of {heading} is unclear; write it as in '{name} (m)' or '{name} (ft)'")


def is_in_degrees(heading: str, options: ReadOptions) -> bool:
    """Whether a position is a latitude or a longitude."""
    if options.length_unit == DEGREES or split_heading("x", heading)[1] in _DEGREES:
        return True
    return _names_any(heading, _LATITUDES + _LONGITUDES) and not split_heading("x", heading)[1]


def _checked_positions(table: Table, x: str, y: str, options: ReadOptions) -> dict[str, str]:
    """Refuse positions whose unit is in doubt, and make x the longitude whichever way they were named."""
    if is_in_degrees(x, options) != is_in_degrees(y, options):
        raise InputError(f"one of {x} and {y} cannot be degrees without the other; check each --column")
    is_stated = options.length_unit or split_heading("x", x)[1]
    if key(x) in ("localx", "globalx") and table.find("Vehicle_ID") and not is_stated:
        raise InputError(f"{x} is NGSIM's heading, usually in feet; give --length-unit m or ft")
    return {"x": y, "y": x} if is_in_degrees(x, options) and _names_any(x, _LATITUDES) else {}


def _names_any(heading: str, words: tuple[str, ...]) -> bool:
    """Whether a heading ends in one of these words, before any unit: "gpsLat" ends in "lat"."""
    own = [word for word in _words(split_unit(heading)[0]) if word not in _DEGREES]
    return bool(own) and own[-1] in words


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())
