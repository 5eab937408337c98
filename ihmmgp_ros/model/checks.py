"""Refuses numbers and arrays that the model cannot use, before they can change it."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError, ParameterError

# Far above any measurement, and low enough that sums of squares cannot overflow.
_LARGEST = 1e100


def require_positive(**numbers: float) -> None:
    """Refuse any of the named numbers that is not finite and above zero."""
    for name, number in numbers.items():
        if not 0 < number < math.inf:
            raise ParameterError(f"{name} must be a positive number, not {number}")


def as_rows(name: str, rows: ArrayLike, columns: int) -> Floats:
    """Return a finite (n, columns) array. With `columns` 0, any width will do."""
    try:
        array = np.asarray(rows, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers with one row per point") from error
    if array.shape[:1] == (0,):
        return np.empty((0, columns))
    if array.ndim != 2 or array.shape[1] == 0 or columns not in (0, array.shape[1]):
        raise InputError(f"{name} must have shape (n, {columns or 'dimensions'}), not {array.shape}")
    if not np.vdot(array, array) < _LARGEST:
        raise InputError(f"{name} holds NaN, infinite or huge numbers; drop those rows first")
    return array


def as_frame(locations: ArrayLike, values: ArrayLike, inputs: int, outputs: int) -> tuple[Floats, Floats]:
    """Return finite (n, inputs) locations and (n, outputs) values."""
    locations, values = as_rows("locations", locations, inputs), as_rows("values", values, outputs)
    if len(locations) != len(values):
        raise InputError(f"a frame needs one value per location, not {len(values)} for {len(locations)}")
    return locations, values
