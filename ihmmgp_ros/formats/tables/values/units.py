"""The unit that a heading states, in brackets or at its end."""

import math
import re

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.options import DEGREES, METRES, PACKED, SECONDS, ReadOptions
from ihmmgp_ros.formats.tables.header import key, split_unit


def _spellings(factor: float, *names: str) -> dict[str, float]:
    return dict.fromkeys(names, factor)


_DEGREES = (DEGREES, "degree", "degrees")
_PIXELS = ("px", "pixel", "pixels")
_TIMES = (
    SECONDS
    | _spellings(1.0, "sec", "secs", "second", "seconds", "utc", PACKED)
    | _spellings(1e-3, "msec", "millis", "milliseconds")
    | _spellings(1e-6, "\u03bcs", "usec", "micros", "microseconds")
    | _spellings(1e-9, "nsec", "nanos", "nanoseconds")
    | _spellings(60.0, "min", "minutes")
    | _spellings(1.0, "frame", "frames")
)
_LENGTHS = (
    METRES
    | _spellings(1.0, "metre", "metres", "meter", "meters", *_DEGREES, *_PIXELS)
    | _spellings(METRES["ft"], "feet", "foot")
)
_SPEEDS = (
    {unit + ending: metres for unit, metres in METRES.items() for ending in ("s", "ps")}
    | _spellings(METRES["ft"], "fps")
    | _spellings(1 / 3.6, "kmh", "kph", "kmph")
    | _spellings(0.44704, "mph")
)
_ANGLES = _spellings(1.0, "rad", "radians") | _spellings(math.pi / 180, *_DEGREES)
_UNITS = {"t": _TIMES, "x": _LENGTHS, "y": _LENGTHS, "vx": _SPEEDS, "vy": _SPEEDS, "yaw": _ANGLES}
_UNITS |= dict.fromkeys(("z", "length", "width"), _LENGTHS)
_METRES = "m, ft, cm, mm, km or deg"
_EXAMPLES = {"t": "s, ms, us or ns", "x": _METRES, "y": _METRES, "yaw": "rad or deg"}

LATITUDES, LONGITUDES = ("latitude", "lat"), ("longitude", "lon", "lng", "long")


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


def is_in_pixels(name: str, heading: str) -> bool:
    """Whether a position's heading says so."""
    return split_heading(name, heading)[1] in _PIXELS


def is_in_degrees(heading: str, options: ReadOptions) -> bool:
    """Whether a position is a latitude or a longitude."""
    if options.length_unit == DEGREES or split_heading("x", heading)[1] in _DEGREES:
        return True
    return names_any(heading, LATITUDES + LONGITUDES) and not split_heading("x", heading)[1]


def names_any(heading: str, words: tuple[str, ...]) -> bool:
    """Whether a heading ends in one of these words, before any unit: "gpsLat" ends in "lat"."""
    own = [word for word in _words(split_unit(heading)[0]) if word not in _DEGREES]
    return bool(own) and own[-1] in words


def _words(title: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).casefold())
