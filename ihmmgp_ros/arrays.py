"""The array types in signatures, ways between them, tables kept as numpy records, and subsampling."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray["np.floating[Any]"]  # numpy 1.21 cannot subscript it
"""In single precision, which the network uses."""
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Strings = NDArray[np.str_]
Points = NDArray[np.complex128]
"""Positions or directions in the plane are complex numbers, x + iy. A product with a unit one rotates."""

NamedArrays = dict[str, NDArray[Any]]
"""What an object has learned, in a form that numpy can store without pickle."""

_Value = TypeVar("_Value")

Records = NDArray[Any]
"""A one-dimensional structured array."""


def as_points(pairs: Floats) -> Points:
    """Turn (..., 2) coordinates into (...) points."""
    return np.array(pairs[..., :2], dtype=float, order="C").view(complex)[..., 0]


def as_pairs(points: Points) -> Floats:
    """Turn (...) points into (..., 2) coordinates."""
    return np.array(points[..., None], dtype=complex, order="C").view(float)


def unit(vectors: Points) -> Points:
    """Scale vectors to length 1. Zero, which stands for an unknown direction, stays zero."""
    return np.asarray(vectors * (1 / np.maximum(np.abs(vectors), 1e-12)))


def axes_of(headings: Points) -> Points:
    """Return the x axes of those with these headings or, where none is known, the map's."""
    return np.asarray(headings + (headings == 0))


def arcsinh(values: Singles) -> Singles:
    """As numpy's, which is several times slower. It keeps small values, and compresses large ones."""
    return np.asarray(np.copysign(np.log(np.abs(values) + np.sqrt(values * values + 1)), values))


def forward_filled(vectors: Points) -> Points:
    """Replace each zero among (r, s) vectors with the last one before it in its row that is not."""
    is_kept = vectors != 0
    is_kept[:, 0] = True
    places = np.maximum.accumulate(is_kept.ravel() * np.arange(vectors.size))
    return np.asarray(vectors.take(places).reshape(vectors.shape))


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


def make_records(dtype: np.dtype[Any], **columns: Any) -> Records:
    """Gather columns into records. The first column gives their number, and the others may broadcast."""
    records = np.zeros(len(next(iter(columns.values()))), dtype)
    for name, column in columns.items():
        records[name] = column
    return records


def recast(records: Records, dtype: np.dtype[Any], **columns: Any) -> Records:
    """Return records of another type: these columns, and the ones that both types share."""
    shared = {name: records[name] for name in dtype.names or () if name in (records.dtype.names or ())}
    return make_records(dtype, **(shared | columns))


def raw(records: Records) -> Records:
    """View records as bytes, which copy many times faster than they do column by column."""
    return records.view(f"V{records.itemsize}")


def join(*parts: Records) -> Records:
    """Concatenate records of one type."""
    return np.concatenate(list(map(raw, parts))).view(parts[0].dtype)


def are_finite(records: Records) -> bool:
    """Whether no column has a NaN or an infinity."""
    columns = (records[name] for name in records.dtype.names or ())
    return all(np.isfinite(column).all() for column in columns if column.dtype.kind in "fc")


class EvenSample(Generic[_Value]):
    """Keeps every n-th `run` of a stream's items, and doubles n whenever their sizes pass a limit."""

    def __init__(self, limit: int, run: int = 1) -> None:
        self._limit, self._run = limit, run
        self._kept: list[tuple[int, int, _Value]] = []
        self._count, self._size, self._stride = 0, 0, 1

    def __iter__(self) -> Iterator[_Value]:
        return (item for _, _, item in self._kept)

    def add(self, item: _Value, size: int = 1) -> None:
        """Take the next item."""
        run, self._count = self._count // self._run, self._count + 1
        if run % self._stride == 0:
            self._kept.append((run, size, item))
            self._size += size
        if self._size > self._limit and run >= self._stride:
            self._stride *= 2
            self._kept = [each for each in self._kept if each[0] % self._stride == 0]
            self._size = sum(size for _, size, _ in self._kept)
