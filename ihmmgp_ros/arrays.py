"""Names for the array types in signatures. Docstrings give the shapes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Strings = NDArray[np.str_]

NamedArrays = dict[str, NDArray[Any]]
"""What an object has learned, in a form that numpy can store without pickle."""


def nest(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> NamedArrays:
    """Name a part's arrays `prefix/name`, so that several parts fit in one dictionary."""
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Mapping[str, NDArray[Any]]) -> NamedArrays:
    """Take back the arrays that `nest` put under `prefix`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}
