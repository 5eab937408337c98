"""The units of NGSIM's positions and sizes, and velocities from positions. Its v_Vel has no direction."""

import logging
from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.options import METRES
from ihmmgp_ros.formats.tables.rows import TrackRows, jumps
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_FOOT = METRES["ft"]
_HALF_WINDOW_NS = 700_000_000
"""The velocity comes from 15 samples, at 10 Hz."""
_LONGEST_STEP_NS = NANOSECONDS
_JITTER_SPEED = 0.2
"""m/s. Standing cars seem to move sideways this fast."""
_JITTER_SPEED_AT_REST = 1.0
"""m/s. The higher threshold for samples whose v_Vel is 0."""
_LONGEST_CAR_IN_METRES = 7.0
"""A typical car's v_Length is 15 in feet, and 4.5 in metres."""
_DIRECTIONS = {1: (1.0, 0.0), 2: (0.0, 1.0), 3: (-1.0, 0.0), 4: (0.0, -1.0)}  # east, north, west, south

_logger = logging.getLogger(__name__)


def local_unit(tracks: Ints, local: Floats, columns: Mapping[str, Floats]) -> str:
    """Return "ft", or "m" where someone has converted Local_X and Local_Y but not Global_X and Global_Y."""
    ratio = _global_per_local(tracks, local, columns)
    if ratio and abs(ratio * _FOOT - 1) < 0.2:
        _logger.warning("Local_X and Local_Y move 0.3 times as far as Global_X and Global_Y: reading metres")
        return "m"
    if ratio and abs(ratio / _FOOT - 1) < 0.2:
        return "ft"
    if ratio and abs(ratio - 1) >= 0.2:
        raise InputError(
            f"the Global coordinates move {ratio:.2g} times as far as the Local ones; "
            "give the unit of Local_X and Local_Y with --length-unit"
        )
    if size_unit(columns) == "m":
        raise InputError(
            "v_Length seems to be in metres, not NGSIM's feet; "
            "give the unit of Local_X and Local_Y with --length-unit m or ft"
        )
    return "ft"


def size_unit(columns: Mapping[str, Floats]) -> str:
    """Return "ft", or "m" where someone has converted v_Length."""
    lengths = columns.get("v_Length", np.zeros(0))
    return "m" if (lengths > 0).any() and np.median(lengths[lengths > 0]) < _LONGEST_CAR_IN_METRES else "ft"


def velocities_of(rows: TrackRows, columns: Mapping[str, Floats]) -> Floats:
    """Return (m, 2) in m/s for rows ordered by track and then time; NaN where nothing gives a direction."""
    velocities = _smoothed_slopes(rows)
    reported = columns.get("v_Vel", np.full(len(rows), np.nan)) * _FOOT
    if "Direction" in columns:
        lone = np.isnan(velocities[:, 0]) & (np.abs(reported) < 50)
        for code, direction in _DIRECTIONS.items():
            chosen = lone & (columns["Direction"] == code)
            velocities[chosen] = np.outer(reported[chosen], direction)
    jitter = np.where(reported == 0, _JITTER_SPEED_AT_REST, _JITTER_SPEED)
    velocities[np.hypot(*velocities.T) < jitter] = 0.0
    return velocities


def _smoothed_slopes(rows: TrackRows) -> Floats:
    """Divide the Savitzky-Golay derivative of position by that of time, which allows for missing samples."""
    steps_ns = np.diff(rows.stamps_ns)
    joined = (rows.tracks[1:] == rows.tracks[:-1]) & (steps_ns <= _LONGEST_STEP_NS) & ~jumps(rows)
    usual_step_ns = np.median(steps_ns[joined]) if joined.any() else _LONGEST_STEP_NS
    half = max(1, round(_HALF_WINDOW_NS / usual_step_ns))

    # Each unbroken stretch is padded with its own first and last sample, so that one pass serves them all.
    before, after = half * np.r_[True, ~joined], half * np.r_[~joined, True]
    copies = before + 1 + after
    places = np.cumsum(copies) - 1 - after
    seconds, x, y = (
        np.correlate(np.repeat(values, copies), np.arange(-half, half + 1.0))[places - half]
        for values in ((rows.stamps_ns - rows.stamps_ns.min()) / NANOSECONDS, *rows.positions.T)
    )
    seconds[(before > 0) & (after > 0)] = np.nan
    return np.column_stack([x / seconds, y / seconds])


def _global_per_local(tracks: Ints, local: Floats, columns: Mapping[str, Floats]) -> float | None:
    """Compare how far each vehicle gets in the two coordinate systems. None if either shows no motion."""
    if "Global_X" not in columns or "Global_Y" not in columns:
        return None
    sample = slice(None, None, max(1, len(tracks) // 100_000))
    points = np.column_stack([local[sample], columns["Global_X"][sample], columns["Global_Y"][sample]])
    valid = (np.abs(points) < 1e9).all(axis=1)
    order = np.argsort(tracks[sample][valid], kind="stable")
    points, owners = points[valid][order], tracks[sample][valid][order]
    _, first, owner = np.unique(owners, return_index=True, return_inverse=True)
    moves = points - points[first[owner]]
    local_moves, global_moves = np.hypot(*moves[:, :2].T), np.hypot(*moves[:, 2:].T)
    far = local_moves > 5.0
    ratio = float(np.median(global_moves[far] / local_moves[far])) if far.any() else 0.0
    return ratio or None
