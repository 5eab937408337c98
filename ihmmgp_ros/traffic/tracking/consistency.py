"""Checks each reported velocity against the motion of the track's positions."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracking.motion import STANDING_SPEEDS, stop_radius
from ihmmgp_ros.traffic.tracking.noise import Noise

_AVERAGING_TIME = 0.5  # s
_JUMP = 1.0  # m by which a step may differ from the average one
_TOLERANCES = np.array([1.5, 1.0, 0.5])  # m/s, by class
_RELATIVE_TOLERANCE = 0.4  # of the speed
_MARGIN = 4.0  # times the noise in a step, by which the limits widen
_NOISE_GAIN = 0.25


def checked_velocities(
    users: Records, seconds: Floats, measured: Measurements, noise: Noise, scale: float
) -> Points:
    """Return the (n,) reported velocities, or those of the positions where these contradict them.

    A velocity must contradict both the latest step, which a jump of the box would spoil, and the average
    of the steps, which lags behind. The road users are updated in place.
    """
    reported, was_replaced = measured.velocities, users["is_replaced"]
    steps = (measured.positions - users["position"]) / np.maximum(seconds, 1e-9)
    _average_steps(users, seconds * measured.has_position, steps, noise, scale)

    averages = users["average_step"]
    tolerances = _TOLERANCES[users["class"]] * scale + _RELATIVE_TOLERANCE * np.abs(averages)
    tolerances += _MARGIN * users["step_noise"] / _AVERAGING_TIME
    is_replaced = np.abs(reported - averages) > tolerances / (1 + was_replaced)
    is_replaced &= was_replaced | (np.abs(reported - steps) > tolerances)
    # Those tolerances let a slow road user pass for standing, so a velocity of 0 must also keep it in place.
    largest_shifts = stop_radius(noise, scale) + users["size"][:, 0] / 2
    has_left = was_replaced | (np.abs(measured.positions - users["stop_position"]) > largest_shifts)
    is_replaced |= (reported == 0) & has_left & (np.abs(averages) > STANDING_SPEEDS[users["class"]] * scale)
    is_replaced &= measured.has_velocity & (users["samples"] > 1)
    if (is_new := is_replaced & ~was_replaced).any():  # the change is no acceleration
        users["motion"][is_new] = averages[is_new, None] * [1, 0, 0]
        users["trends"][is_new] = averages[is_new, None]
    users["is_replaced"] = is_replaced
    return np.where(is_replaced, averages, reported)


def _average_steps(users: Records, seconds: Floats, steps: Points, noise: Noise, scale: float) -> None:
    """A lone jump is left out. After two in a row, it is the average that was wrong."""
    changes, is_young = steps - users["average_step"], users["samples"] <= 1
    distances = np.abs(changes) * seconds
    is_jump = (distances > _JUMP * scale + _MARGIN * users["step_noise"]) & ~is_young
    is_lone = is_jump & ~users["has_jumped"]
    gains = np.maximum(-np.expm1(seconds / -_AVERAGING_TIME), 1 / np.maximum(users["samples"], 1))
    users["average_step"] += np.where(is_jump, ~is_lone, gains * (seconds > 0)) * changes
    users["step_noise"] += _NOISE_GAIN * (distances - users["step_noise"]) * ((seconds > 0) & ~is_lone)
    users["step_noise"][is_young], users["has_jumped"] = noise.innovation, is_lone
