"""The array types in signatures, and ways between them. Docstrings give the shapes."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Strings = NDArray[np.str_]
Points = NDArray[np.complex128]
"""Positions or directions in the plane are complex numbers, x + iy. A product with a unit one rotates."""

NamedArrays = dict[str, NDArray[Any]]
"""What an object has learned, in a form that numpy can store without pickle."""

_Value = TypeVar("_Value")


def as_points(pairs: Floats) -> Points:
    """Turn (..., 2) coordinates into (...) points."""
    return np.array(pairs[..., :2], dtype=float, order="C").view(complex)[..., 0]


def as_pairs(points: Points) -> Floats:
    """Turn (...) points into (..., 2) coordinates."""
    return np.array(points[..., None], dtype=complex, order="C").view(float)


def unit(vectors: Points) -> Points:
    """Scale vectors to length 1. Zero, which stands for an unknown direction, stays zero."""
    return np.asarray(vectors * (1 / np.maximum(np.abs(vectors), 1e-12)))


def replace_values(values: Ints, new_values: Mapping[int, int]) -> Ints:
    """Return a copy, with each key of the mapping replaced by its value."""
    replaced = values.copy()
    for old, new in new_values.items():
        replaced[values == old] = new
    return replaced


def nest(prefix: str, arrays: Mapping[str, _Value]) -> dict[str, _Value]:
    """Name a part's arrays `prefix/name`, so that several parts fit in one dictionary."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def by_prefix(arrays: Mapping[str, _Value]) -> dict[str, dict[str, _Value]]:
    """Take back every part that `nest` put in, in one pass."""
    parts: dict[str, dict[str, _Value]] = {}
    for name, array in arrays.items():
        prefix, _, rest = name.partition("/")
        parts.setdefault(prefix, {})[rest] = array
    return parts


def unnest(prefix: str, arrays: Mapping[str, _Value]) -> dict[str, _Value]:
    """Take back the arrays that `nest` put under `prefix`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}
