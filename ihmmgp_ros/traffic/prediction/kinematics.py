"""What physics alone says about a path.

A path is held as steps of PATH_STEP seconds, each with a length and a direction. Progress is the distance
covered so far.
"""

from functools import cache

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, unit
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.tracking.motion import STANDING_SPEED

STEPS = 16
"""How many steps a snippet holds. A longer path is a chain of several."""

TIMES = PATH_STEP * np.arange(1, STEPS + 1)
"""When each step ends."""

TYPICAL_STEP = 9
"""The one that ends at 5 s. Where one step must stand for a whole path, it does."""

MAX_ACCELERATION = 4.0  # m/s^2
MAX_BRAKING = 8.0  # m/s^2, and as much sideways
MIN_RADIUS = 3.0  # m

_MIDDLES = TIMES - PATH_STEP / 2
_ACCELERATION_GAINS = 3.0 * (1 - np.exp(-_MIDDLES / 3.0))  # s; an acceleration fades in 3 s
_TURNING_GAINS = 1.5 * (1 - np.exp(-_MIDDLES / 1.5))  # s; a turn fades sooner
_INTEGRAL = PATH_STEP * np.tri(STEPS).T  # a product with it is faster than a cumulative sum
_CREEP = 0.2  # m/s; anything slower is a tracker's jitter
_SETTING_OFF = 0.7  # m; a stopped car that would go less far stays where it is
_STEADYING = 0.1  # m; a step that is hardly longer shows no direction


def kinematic_progress(situations: Records) -> Floats:
    """Return the (..., STEPS) progress if the acceleration fades and nobody reverses."""
    speeds = situations["speed"][..., None] + situations["acceleration"][..., None] * _ACCELERATION_GAINS
    return np.asarray(np.maximum(speeds, 0) @ _INTEGRAL)


def kinematic_offsets(situations: Records) -> Points:
    """Return (n, STEPS) offsets in the vehicles' own axes, if the rate of turn fades as well."""
    speeds = situations["speed"][:, None]
    lengths = step_lengths(kinematic_progress(situations)) * (speeds > STANDING_SPEED)
    turns = situations["curvature"][:, None] * speeds * _TURNING_GAINS
    return np.asarray((lengths * np.exp(1j * turns)).cumsum(axis=1))


def step_lengths(progress: Floats) -> Floats:
    """Turn (..., STEPS) progress into the length of each step."""
    lengths = progress.astype(float)
    lengths[..., 1:] -= progress[..., :-1]
    return lengths


def feasible_lengths(progress: Floats, speeds: Floats) -> Floats:
    """Turn (r, s) progress into step lengths that a car can drive from its (r,) speed."""
    full_throttle, full_brake = _speed_changes(progress.shape[1])
    least = (speeds < _CREEP)[:, None] * _SETTING_OFF
    wanted = step_lengths(np.maximum.accumulate(progress * (progress > least), axis=1)) / PATH_STEP
    wanted = np.concatenate([speeds[:, None], wanted * (wanted >= _CREEP)], axis=1)
    wanted = np.minimum.accumulate(wanted - full_throttle, axis=1) + full_throttle
    wanted = np.maximum.accumulate(wanted - full_brake, axis=1) + full_brake
    return np.asarray(PATH_STEP * wanted[:, 1:])


@cache
def _speed_changes(steps: int) -> tuple[Floats, Floats]:
    """Return the greatest gain and loss of speed, at the start and by the middle of each step."""
    middles = np.maximum(np.arange(steps + 1) - 0.5, 0) * PATH_STEP
    return MAX_ACCELERATION * middles, -MAX_BRAKING * middles


def feasible_offsets(lengths: Floats, directions: Points, headings: Points) -> Points:
    """Chain (r, s) steps into offsets from the start, turning no harder than a car can."""
    first = np.where(headings == 0, directions[:, 0], headings)[:, None]
    wanted = np.angle(directions * np.concatenate([first, directions[:, :-1]], axis=1).conj()).cumsum(axis=1)
    limits = np.minimum(lengths / MIN_RADIUS, MAX_BRAKING * PATH_STEP**2 / np.maximum(lengths, 1e-9)).cumsum(
        axis=1
    )
    # The angle is limited, and not each turn, so that a turn which was cut short is made up for later.
    wanted = np.minimum(np.minimum.accumulate(wanted - limits, axis=1), 0) + limits
    wanted = np.maximum(np.maximum.accumulate(wanted + limits, axis=1), 0) - limits
    return np.asarray((lengths * first * np.exp(1j * wanted)).cumsum(axis=1))


def nearest_feasible(offsets: Points, speeds: Floats, headings: Points) -> Points:
    """Return offsets like these (r, s), which a car can drive from its (r,) speed and heading."""
    steps = offsets.copy()
    steps[:, 1:] -= offsets[:, :-1]
    directions = unit(steps + _STEADYING * headings[:, None])
    progress = (steps * directions.conj()).real.cumsum(axis=1)
    return feasible_offsets(feasible_lengths(progress, speeds), directions, headings)
