"""Tables kept as numpy records, and their columns as the plain arrays of a model file."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import NamedArrays
from ihmmgp_ros.model.checks import stored

Records = NDArray[Any]
"""A one-dimensional structured array."""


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


def join(first: Records, second: Records) -> Records:
    """Concatenate records of one type. As raw bytes, that is many times faster than column by column."""
    raw = f"V{first.itemsize}"
    return np.concatenate([first.view(raw), second.view(raw)]).view(first.dtype)


def to_columns(records: Records) -> NamedArrays:
    """Copy each column out."""
    return {name: records[name].copy() for name in records.dtype.names or ()}


def from_columns(dtype: np.dtype[Any], arrays: NamedArrays) -> Records:
    """Take back what `to_columns` gave, refusing columns that do not fit together."""
    names = dtype.names or ()
    count = np.size(arrays.get(names[0], ())) // int(np.prod(dtype[0].shape))
    columns = {
        name: stored(arrays, name, (count, *dtype[name].shape), dtype[name].base.type) for name in names
    }
    return make_records(dtype, **columns)
