"""The colours for RViz and the plots, chosen to be distinct for colour-blind readers."""

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.traffic.parameters import Parameters

Colour = tuple[float, float, float]
"""Red, green and blue, from 0 to 1."""


def _colour(code: str) -> Colour:
    red, green, blue = (level / 255 for level in bytes.fromhex(code))
    return red, green, blue


GROUND = _colour("14181f")
ROAD = _colour("39404b")
DISTANT_ROAD = _colour("6b7584")
SITE = _colour("7fd4ff")
QUEUE = _colour("e8503a")
VEHICLE = _colour("ffffff")
EGO = _colour("ffb000")
OTHER_ROAD_USER = _colour("9aa3ad")
PATH = _colour("f3c6ff")
NEUTRAL = _colour("999999")

# Okabe and Ito's palette, then those of Paul Tol's colours that show on both white and black.
_PATTERNS = "e69f00 56b4e9 009e73 cc79a7 f0e442 0072b2 d55e00 bbcc33 aa4499 44bb99 ffaabb 999933"
_PATTERN_COLOURS = [_colour(code) for code in _PATTERNS.split()]

# Lightness rises with speed, so the scale also works in greyscale.
_SPEED_COLOURS = np.array([_colour(code) for code in ("3f7fe8", "2fc4d8", "a4ecb4", "fff27a")])


def pattern_colour(pattern_id: int) -> Colour:
    """Return a pattern's colour, which depends on its id alone. Ids 12 apart share one."""
    return NEUTRAL if pattern_id < 0 else _PATTERN_COLOURS[pattern_id % len(_PATTERN_COLOURS)]


def top_speed(parameters: Parameters) -> float:
    """Return the speed at which the colours end: by default 14 m/s, or 50 km/h."""
    return 3.5 * parameters.signal_std


def speed_colours(shares: Floats) -> Floats:
    """Return the (n, 3) colours of (n,) speeds, given as shares of the top speed."""
    stops = np.linspace(0, 1, len(_SPEED_COLOURS))
    return np.column_stack([np.interp(shares, stops, channel) for channel in _SPEED_COLOURS.T])
