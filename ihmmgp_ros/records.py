"""Tables kept as numpy records."""

from __future__ import annotations

from functools import lru_cache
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


def are_finite(records: Records) -> bool:
    """Whether no column has a NaN or an infinity."""
    return all(np.isfinite(records.getfield(*run)).all() for run in _float_runs(records.dtype))


@lru_cache
def _float_runs(dtype: np.dtype[Any]) -> list[tuple[np.dtype[Any], int]]:
    """Return the type and offset of each run of like floats in a record. A run is checked in one step."""
    runs: list[tuple[np.dtype[Any], int, int]] = []
    for column, start, *_ in (dtype.fields or {}).values():
        if column.base.kind in "fc":
            real, stop = np.empty(0, column.base).real.dtype, start + column.itemsize
            if runs and (runs[-1][0], runs[-1][2]) == (real, start):
                start = runs.pop()[1]
            runs.append((real, start, stop))
    return [(np.dtype((real, ((stop - start) // real.itemsize,))), start) for real, start, stop in runs]
