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


def raw(records: Records) -> Records:
    """View records as bytes, which copy many times faster than they do column by column."""
    return records.view(f"V{records.itemsize}")


def join(*parts: Records) -> Records:
    """Concatenate records of one type."""
    return np.concatenate(list(map(raw, parts))).view(parts[0].dtype)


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
