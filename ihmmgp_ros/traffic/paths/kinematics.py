"""What physics alone says about a path.

A path is held as steps of PATH_STEP seconds. Each has a length, and an angle from the track's axis.
The angles follow from its route: by how much it turns between points at even distances.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints, Points, Singles
from ihmmgp_ros.traffic.results import PATH_STEP

STEPS = 16
"""How many steps a snippet holds, and the network gives."""
TIMES: Floats = PATH_STEP * np.arange(1.0, STEPS + 1)
"""When each step ends."""
SUMS = np.tri(STEPS, dtype=np.float32).T.copy()
"""A product with it gives running sums."""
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
_TURN_LIMITS = _ROUNDING * np.array([1 / RADII, BRAKINGS * PATH_STEP**2])
_ERROR_SCALES = np.array([1.0, 0.5, 0.25], np.float32)
_ROUTE_TIME = 7.0  # s at the present speed
_ROUTE_MARGINS = np.array([45.0, 25.0, 6.0], np.float32)  # m more, for speeding up
_MIDDLES = SUMS - np.eye(STEPS, dtype=np.float32) / 2


def usual_errors(classes: Ints, steps: int = STEPS) -> Singles:
    """Return the (n, steps) metres by which a path is typically off. Errors are compared in this unit."""
    return _usual_errors(steps).take(classes, axis=0)


@cache
def _usual_errors(steps: int) -> Singles:
    times = PATH_STEP * np.arange(1, 1 + steps, dtype=np.float32)
    return np.outer(_ERROR_SCALES, 0.3 * times**2 / (1 + times / 10) + 0.1)


def route_spacings(speeds: Singles, classes: Ints) -> Singles:
    """Return the (n,) metres between the STEPS points at which a route gives its direction."""
    return np.asarray((_ROUTE_TIME * speeds + _ROUTE_MARGINS[classes]) / STEPS)


def angles_along(
    turns: Singles, lengths: Singles, spacings: Singles
) -> tuple[Singles, Callable[[Singles], tuple[Singles, Singles]]]:
    """Return (n, m, STEPS) routes' angles at the middles of the steps. Past its end, one runs straight on.

    Also return the pullback, from a gradient in the angles to those in the turns and the lengths.
    """
    places = product(lengths, _MIDDLES) / spacings[:, None, None]
    within = np.minimum(np.maximum(places, 0), STEPS - 1e-3)
    passed = np.floor(within)
    cells = passed.astype(np.intp) + np.arange(0, turns.size, STEPS).reshape(*turns.shape[:2], 1)
    slopes, to_come = turns.take(cells), passed + 1 - within

    def pullback(gradient: Singles) -> tuple[Singles, Singles]:
        whole, part = (
            np.bincount(cells.ravel(), each.ravel(), turns.size).astype(turns.dtype).reshape(turns.shape)
            for each in (gradient, gradient * to_come)
        )
        in_places = gradient * slopes * (within == places) / spacings[:, None, None]
        return product(whole, SUMS.T) - part, product(in_places, _MIDDLES.T)

    return running_sums(turns).take(cells) - to_come * slopes, pullback


def limit_turns(lengths: Singles, angles: Singles, classes: Ints) -> None:
    """Change (n, m, s) angles, in place, to the nearest that steps of these lengths can take."""
    bends, grips = _TURN_LIMITS.take(classes, axis=1)[..., None, None]
    limits = np.minimum(lengths * bends, grips / (lengths + 1e-9))
    sharp = (np.abs(differences(angles)) > limits).any(axis=2).nonzero()
    # The angle is limited, and not each turn, so that a turn which was cut short is made up for later.
    limits = limits[sharp].cumsum(axis=1)
    capped = np.minimum(np.minimum.accumulate(angles[sharp] - limits, axis=1), 0) + limits
    angles[sharp] = np.maximum(np.maximum.accumulate(capped + limits, axis=1), 0) - limits


def directions_of(angles: Singles) -> Points:
    """Return exp(i angles), many times faster than numpy's complex function."""
    directions = np.empty(angles.shape, np.result_type(angles, np.complex64))
    directions.real, directions.imag = np.cos(angles), np.sin(angles)
    return directions


def differences(values: Singles) -> Singles:
    """Return what each of (..., s) values adds to the one before it. The first adds to 0."""
    return product(values, _differencing(values.shape[-1]))


def running_sums(values: NDArray[Any]) -> NDArray[Any]:
    """Return the cumulative sums of (..., s) values. On so short an axis, a product is the fastest."""
    return product(values, _summing(values.shape[-1]))


def product(values: NDArray[Any], matrix: NDArray[Any]) -> NDArray[Any]:
    """Multiply (..., a) values by an (a, b) matrix in one call to BLAS, and not in one for each track."""
    flat: NDArray[Any] = values.reshape(-1, len(matrix)) @ matrix
    return flat.reshape(*values.shape[:-1], matrix.shape[1])


@cache
def _differencing(size: int) -> Singles:
    return np.eye(size, dtype=np.float32) - np.eye(size, k=1, dtype=np.float32)


@cache
def _summing(size: int) -> Singles:
    return np.tri(size, dtype=np.float32).T.copy()
