"""Tables kept as numpy records."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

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
