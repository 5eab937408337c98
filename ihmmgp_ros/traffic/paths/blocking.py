"""Keeps each first path behind whoever is in its way. The network mostly does so, and planners rely on it."""

import numpy as np

from ihmmgp_ros.arrays import Points, Records, Singles
from ihmmgp_ros.traffic.paths.kinematics import BRAKINGS, TIMES, differences, directions_of, limit_turns
from ihmmgp_ros.traffic.results import PATH_STEP

_HALF_WIDTH = 1.4  # m from a path
_MOVED_ASIDE = 1.5  # m, after which one that does not lead is out of the way
_LONGEST_CHAIN = 3  # one that brakes blocks the next
_TOLERANCE = 0.1  # m


def keep_behind(tracks: Records, lengths: Singles, angles: Singles, directions: Points) -> None:
    """Brake the (n, STEPS) first paths evenly, in place, where they would run into their blockers."""
    progress, clearances = lengths.cumsum(axis=1), tracks["blocker_clearance"]
    beyond = (tracks["blocker_offset"][:, None] - (lengths * directions).cumsum(axis=1)) * directions.conj()
    abreast = np.arange(len(tracks)), np.abs(beyond).argmin(axis=1)
    rooms = np.maximum(progress[abreast] + beyond[abreast].real - clearances, 0)
    is_blocked = (np.abs(beyond[abreast].imag) < _HALF_WIDTH) & (clearances > 0)
    rows = np.flatnonzero(is_blocked & (progress[:, -1] > rooms))
    others, leads, rooms = tracks["blocker_row"][rows], tracks["blocker_leads"][rows, None], rooms[rows, None]
    of_ego = tracks["leader_speed"][rows, None] * TIMES
    for _ in range(_LONGEST_CHAIN):
        advances = np.where(others[:, None] < 0, of_ego, progress[others])
        limits = rooms + np.where(leads, advances, np.where(advances < _MOVED_ASIDE, 0, np.inf))
        excess = progress[rows] - limits
        if not (is_late := excess.max(axis=1) > _TOLERANCE).any():
            break
        late, speeds = rows[is_late], tracks["speed"][rows[is_late], None]
        changes = differences(lengths[late] - PATH_STEP * speeds) / PATH_STEP**2
        spare = np.maximum(0.99 * BRAKINGS[tracks["class"][late]] + changes.min(axis=1), 0)
        brakings = np.minimum((2 * excess[is_late] / TIMES**2).max(axis=1), spare)[:, None]
        braked = differences(
            np.maximum.accumulate((progress[late] - brakings * TIMES**2 / 2).clip(0), axis=1)
        )
        braked *= (braked > 0).cumprod(axis=1)  # once it has stopped, it stays
        for row, own in zip(late.tolist(), braked, strict=True):
            angles[row] = np.interp(own.cumsum() - own / 2, progress[row] - lengths[row] / 2, angles[row])
        lengths[late], progress[late] = braked, braked.cumsum(axis=1)
        angles[late] = limit_turns(lengths[late, None], angles[late, None], tracks["class"][late])[:, 0]
        directions[late] = directions_of(angles[late])
