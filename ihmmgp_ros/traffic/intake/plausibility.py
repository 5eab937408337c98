"""Filters out physically impossible samples, and counts them by cause."""

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints

MAX_SPEED = 150.0
"""m/s. Faster than anything on a road."""
MAX_COORDINATE = 1e8
"""m. Beyond any map projection of the Earth."""
MAX_TRACKS = 2000
"""Road users in one message or frame. A jammed intersection holds a few hundred."""


def plausible_rows(
    stamps_ns: Ints, ids: NDArray[Any], positions: Floats, velocities: Floats | None, dropped: Counter[str]
) -> Ints:
    """Return the usable rows, ordered by id and then time, and add the others to `dropped` by cause.

    Of rows that repeat an (id, time), the first usable one stays.
    """
    farthest = np.maximum(np.abs(positions[:, 0]), np.abs(positions[:, 1]))
    with np.errstate(over="ignore"):
        speeds = np.zeros(len(ids)) if velocities is None else np.hypot(velocities[:, 0], velocities[:, 1])
    usable = (farthest <= MAX_COORDINATE) & (speeds <= MAX_SPEED)
    if not usable.all():
        finite = np.isfinite(farthest) & np.isfinite(speeds)
        too_far = finite & (farthest > MAX_COORDINATE)
        dropped += Counter(
            {
                "not finite": int(np.sum(~finite)),
                "impossible position": int(np.sum(too_far)),
                "impossible speed": int(np.sum(finite & ~too_far & ~usable)),
            }
        )

    rows = np.flatnonzero(usable)
    rows = rows[np.lexsort((stamps_ns[rows], ids[rows]))]
    sorted_ids, sorted_stamps = ids[rows], stamps_ns[rows]
    repeats = (sorted_ids[1:] == sorted_ids[:-1]) & (sorted_stamps[1:] == sorted_stamps[:-1])
    if repeats.any():
        dropped["repeated id and time"] += int(repeats.sum())
        return rows[np.r_[True, ~repeats]]
    return rows


def describe_drops(dropped: Counter[str]) -> str:
    """List the counts in one line, such as "12 not finite, 3 impossible speed"."""
    return ", ".join(f"{count:,} {cause}" for cause, count in dropped.most_common())
