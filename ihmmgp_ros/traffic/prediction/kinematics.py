"""What physics alone says about a path.

A path is held as steps of PATH_STEP seconds, each with a length and a direction. Offsets are their sums
so far, and progress is the distance covered so far.
"""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Records, unit
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.tracking.motion import STANDING_SPEEDS

STEPS = 16
"""How many steps a snippet holds. A longer path is a chain of several."""

TIMES: Floats = PATH_STEP * np.arange(1.0, STEPS + 1)
"""When each step ends."""

TYPICAL_STEP = 9
"""The one that ends at 5 s. Where one step must stand for a whole path, it does."""

KNOTS = np.array([2, 5, TYPICAL_STEP, STEPS - 1])
"""The steps at which modes and their spreads are learned. Those between them are interpolated."""
TYPICAL_KNOT = 2

MAX_ACCELERATION = 4.0  # m/s^2
MAX_BRAKING = 8.0  # m/s^2, and as much sideways
MIN_RADIUS = 3.0  # m

# By class: vehicle, cyclist and pedestrian. One that is already above its top speed may keep its own.
_ACCELERATIONS = np.array([MAX_ACCELERATION, 2.5, 2.0])
_BRAKINGS = np.array([MAX_BRAKING, 5.0, 4.0])
_RADII = np.array([MIN_RADIUS, 1.0, 0.01])
_TOP_SPEEDS = np.array([60.0, 12.0, 5.0])

_MIDDLES = TIMES - PATH_STEP / 2
_ACCELERATION_GAINS = 3.0 * (1 - np.exp(-_MIDDLES / 3.0))  # s; an acceleration fades in 3 s
_TURNING_GAINS = 1.5 * (1 - np.exp(-_MIDDLES / 1.5))  # s; a turn fades sooner
_LANE_CHANGE_TIME = 0.8  # s; the time constant of a critically damped return to the road's direction
_RETURN = np.exp(-_MIDDLES / _LANE_CHANGE_TIME)
_INTEGRAL = PATH_STEP * np.tri(STEPS).T  # a product with it is faster than a cumulative sum
_CREEP = 0.2  # m/s; anything slower is a tracker's jitter
_SETTING_OFF = 0.7  # m; a stopped car that would go less far stays where it is
_STEADYING = 0.1  # m; a step that is hardly longer shows no direction


def kinematic_progress(situations: Records) -> Floats:
    """Return the (..., STEPS) progress if the acceleration fades and nobody reverses."""
    speeds = situations["speed"][..., None] + situations["acceleration"][..., None] * _ACCELERATION_GAINS
    return np.asarray(np.maximum(speeds, 0) @ _INTEGRAL)


def kinematic_offsets(tracks: Records) -> Points:
    """Return (n, STEPS) offsets in the tracks' own axes, if the rate of turn fades as well."""
    speeds = tracks["speed"][:, None]
    lengths = step_lengths(kinematic_progress(tracks)) * (speeds > STANDING_SPEEDS[tracks["class"], None])
    turn_rates = tracks["curvature"][:, None] * speeds
    turns = np.where(
        tracks["is_on_straight"][:, None],
        _turns_to_road(tracks) + turn_rates * _MIDDLES * _RETURN,
        turn_rates * _TURNING_GAINS,
    )
    return np.asarray((lengths * np.exp(1j * turns)).cumsum(axis=1))


def steady_offsets(tracks: Records) -> Points:
    """Return (n, STEPS) offsets in the tracks' own axes, at the measured velocity. A lane change ends."""
    velocities = (tracks["speed"] + tracks["residual"])[:, None]
    return np.asarray(velocities * (np.exp(1j * _turns_to_road(tracks)) @ _INTEGRAL))


def _turns_to_road(tracks: Records) -> Floats:
    return np.asarray(tracks["road_angle"][:, None] * (1 - (1 + _MIDDLES / _LANE_CHANGE_TIME) * _RETURN))


def reach(tracks: Records, times: Floats) -> Floats:
    """Return the (n, t) distances that tracks could cover, given the doubt about their speeds."""
    classes, speeds = (
        tracks["class"],
        (tracks["speed"] + np.abs(tracks["residual"]) + tracks["noise_speed"])[:, None],
    )
    accelerations = _ACCELERATIONS[classes, None]
    rising = np.minimum(times, np.maximum(_TOP_SPEEDS[classes, None] - speeds, 0) / accelerations)
    return np.asarray(speeds * times + accelerations * rising * (times - rising / 2))


def step_lengths(progress: Floats) -> Floats:
    """Turn (..., STEPS) progress into the length of each step."""
    lengths = progress.astype(float)
    lengths[..., 1:] -= progress[..., :-1]
    return lengths


def feasible_lengths(progress: Floats, speeds: Floats, classes: Ints) -> Floats:
    """Turn (r, s) progress into step lengths that road users can keep to, from their (r,) speeds."""
    middles = np.maximum(np.arange(progress.shape[1] + 1) - 0.5, 0) * PATH_STEP
    full_throttle, full_brake = _ACCELERATIONS[classes, None] * middles, -_BRAKINGS[classes, None] * middles
    least = (speeds < _CREEP)[:, None] * _SETTING_OFF
    wanted = step_lengths(np.maximum.accumulate(progress * (progress > least), axis=1)) / PATH_STEP
    wanted = np.minimum(wanted * (wanted >= _CREEP), np.maximum(_TOP_SPEEDS[classes], speeds)[:, None])
    wanted = np.concatenate([speeds[:, None], wanted], axis=1)
    wanted = np.minimum.accumulate(wanted - full_throttle, axis=1) + full_throttle
    wanted = np.maximum.accumulate(wanted - full_brake, axis=1) + full_brake
    return np.asarray(PATH_STEP * wanted[:, 1:] * (wanted[:, 1:] > 1e-9))


def feasible_steps(lengths: Floats, directions: Points, headings: Points, classes: Ints) -> Points:
    """Return (r, s) steps of these lengths, as near to these directions as turning allows."""
    first = np.where(headings == 0, directions[:, 0], headings)[:, None]
    wanted = np.angle(directions * np.concatenate([first, directions[:, :-1]], axis=1).conj()).cumsum(axis=1)
    grip = _BRAKINGS[classes, None] * PATH_STEP**2
    limits = np.minimum(lengths / _RADII[classes, None], grip / np.maximum(lengths, 1e-9)).cumsum(axis=1)
    # The angle is limited, and not each turn, so that a turn which was cut short is made up for later.
    wanted = np.minimum(np.minimum.accumulate(wanted - limits, axis=1), 0) + limits
    wanted = np.maximum(np.maximum.accumulate(wanted + limits, axis=1), 0) - limits
    return np.asarray(lengths * first * np.exp(1j * wanted))


def nearest_feasible(steps: Points, speeds: Floats, headings: Points, classes: Ints) -> Points:
    """Return steps like these (r, s), which are possible from the (r,) speeds and headings."""
    headings = np.where(headings == 0, unit(steps.sum(axis=1)), headings)
    directions = unit(steps + _STEADYING * headings[:, None])
    progress = (steps * directions.conj()).real.cumsum(axis=1)
    return feasible_steps(feasible_lengths(progress, speeds, classes), directions, headings, classes)


def steps_of(offsets: Points) -> Points:
    """Turn (..., s) offsets from the start into the steps between them."""
    steps = offsets.copy()
    steps[..., 1:] -= offsets[..., :-1]
    return steps
