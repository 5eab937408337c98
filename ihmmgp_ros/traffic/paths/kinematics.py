"""What physics alone says about a path.

A path is held as steps of PATH_STEP seconds. Each has a length, and an angle from the track's heading.
"""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Singles
from ihmmgp_ros.traffic.results import PATH_STEP

STEPS = 16
"""How many steps a snippet holds, and the network gives."""
TIMES: Floats = PATH_STEP * np.arange(1.0, STEPS + 1)
"""When each step ends."""
SUMS = np.tri(STEPS, dtype=np.float32).T
"""A product with it gives running sums, and is faster than a cumulative sum."""
TYPICAL_STEP = 9
"""The one that ends at 5 s. Where one step must stand for a whole path, it does."""

# By class: vehicle, cyclist and pedestrian.
ACCELERATIONS = np.array([4.0, 2.5, 2.0], np.float32)
"""m/s^2."""
BRAKINGS = np.array([8.0, 5.0, 4.0], np.float32)
"""m/s^2, and as much sideways."""
RADII = np.array([3.0, 1.0, 0.01], np.float32)
"""m, of the tightest turn."""
TOP_SPEEDS = np.array([60.0, 12.0, 5.0], np.float32)
"""m/s. One that is already faster may keep its own."""
CREEP = 0.1
"""m/s. Anything slower is standing."""

_ROUNDING = 0.999  # of a limit, so that single precision stays within it
_ERROR_SCALES = np.array([1.0, 0.5, 0.25], np.float32)
_ROUTE_TIME = 7.0  # s at the present speed
_ROUTE_MARGINS = np.array([45.0, 25.0, 6.0], np.float32)  # m more, for speeding up


def usual_errors(classes: Ints, times: Singles = TIMES) -> Singles:
    """Return the (n, t) metres by which a path is typically off. Errors are compared in this unit."""
    return _ERROR_SCALES[classes, None] * (0.3 * times**2 / (1 + times / 10) + 0.1).astype(np.float32)


def route_spacings(speeds: Singles, classes: Ints) -> Singles:
    """Return the (n,) metres between the STEPS points at which a route gives its direction."""
    return np.asarray((_ROUTE_TIME * speeds + _ROUTE_MARGINS[classes]) / STEPS)


def limit_turns(lengths: Singles, angles: Singles, classes: Ints) -> Singles:
    """Return the (n, m, s) angles nearest to these that steps of these lengths can take."""
    radii, grips = RADII[classes, None, None], BRAKINGS[classes, None, None] * PATH_STEP**2
    limits = _ROUNDING * np.minimum(lengths / radii, grips / (lengths + 1e-9)).cumsum(axis=2)
    # The angle is limited, and not each turn, so that a turn which was cut short is made up for later.
    angles = np.minimum(np.minimum.accumulate(angles - limits, axis=2), 0) + limits
    return np.asarray(np.maximum(np.maximum.accumulate(angles + limits, axis=2), 0) - limits)


def directions_of(angles: Singles) -> Points:
    """Return exp(i angles), many times faster than numpy's complex function."""
    directions = np.empty(angles.shape, np.result_type(angles, np.complex64))
    directions.real, directions.imag = np.cos(angles), np.sin(angles)
    return directions


def differences(values: Singles) -> Singles:
    """Return what each of (..., s) values adds to the one before it. The first adds to 0."""
    result = values.copy()
    result[..., 1:] -= values[..., :-1]
    return result
