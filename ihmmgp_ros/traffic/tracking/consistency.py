"""Checks each reported velocity against the motion of the track's positions."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Points
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracking.noise import Noise

_AVERAGING_TIME = 0.5  # s
_JUMP = 1.0  # m by which a step may differ from the average one
_TOLERANCE, _RELATIVE_TOLERANCE = 1.5, 0.4  # m/s, and a share of the speed
_INNOVATIONS = 4.0  # median innovations, by which noise widens both


def checked_velocities(
    users: Records, seconds: Floats, measured: Measurements, noise: Noise, scale: float
) -> Points:
    """Return the (n,) reported velocities, or those of the positions where these contradict them.

    A velocity must contradict both the latest step, which a jump of the box would spoil, and the average
    of the steps, which lags behind. The road users' columns for this check are updated in place.
    """
    reported, has_step = measured.velocities, (seconds > 0) & measured.has_position
    steps = (measured.positions - users["position"]) / np.maximum(seconds, 1e-9)
    margin, averages = _INNOVATIONS * noise.innovation, users["average_step"]

    # A lone jump is left out of the average. After two in a row, it is the average that was wrong.
    is_jump = np.abs(steps - averages) * seconds > _JUMP * scale + margin
    is_skipped = is_jump & ~users["has_jumped"] & (users["samples"] > 1)
    gains = np.where(is_jump | (users["samples"] == 1), 1, -np.expm1(seconds / -_AVERAGING_TIME))
    averages += (has_step & ~is_skipped) * gains * (steps - averages)
    users["has_jumped"] = is_skipped

    tolerances = _TOLERANCE * scale + _RELATIVE_TOLERANCE * np.abs(averages) + margin / _AVERAGING_TIME
    was_replaced = users["is_replaced"]
    is_replaced: Bools = np.abs(reported - averages) > tolerances / (1 + was_replaced)
    is_replaced &= was_replaced | (np.abs(reported - steps) > tolerances)
    users["is_replaced"] = is_replaced & measured.has_velocity & (users["samples"] > 1)
    return np.where(users["is_replaced"], averages, reported)
