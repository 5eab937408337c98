"""Position covariances, and their calibration against what road users then did."""

from enum import IntEnum

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS

POSITION_STD = 0.1
"""m. How well a track's position is taken to be known."""

MISS_RATE = 0.1
REGION_90 = -2 * np.log(MISS_RATE)
"""The squared Mahalanobis distance that holds 90% of a Gaussian in the plane."""


class PathKind(IntEnum):
    """What a path rests on. Each kind errs in its own way, and is calibrated by itself."""

    KINEMATIC = 0
    STAYING = 1
    MOVING = 2
    ALTERNATIVE = 3
    """Any path but a track's first."""


_STEP_PER_PATH, _STEP_PER_FRAME = 0.01, 0.8  # in log variance; small, since the outcome comes seconds late
_FIRST_LOG_SCALE = 1.0  # until errors have been seen, too wide is the safer fault
_LOG_SCALE_LIMITS = (-3.0, 3.0)


def covariances_of(stds: Floats, directions: Points) -> Floats:
    """Return (..., 2, 2) covariances, given (..., 2) deviations along and across (...) directions."""
    along, across = stds[..., 0] ** 2, stds[..., 1] ** 2
    mean, excess = (along + across) / 2, (along - across) / 2 * directions**2
    covariances = np.empty((*directions.shape, 2, 2))
    covariances[..., 0, 0], covariances[..., 1, 1] = mean + excess.real, mean - excess.real
    covariances[..., 0, 1] = covariances[..., 1, 0] = excess.imag
    return covariances


class Calibration(Stateful):
    """A factor on the variances for each kind and knot: raised by every miss, and lowered by every hit.

    It settles where the 90% ellipse misses one time in ten, whatever the shape of the errors.
    """

    STATE = {"log_scales": Array("_log_scales", float, (...,))}

    def __init__(self) -> None:
        self._log_scales = np.full((len(PathKind), len(KNOTS)), _FIRST_LOG_SCALE)

    def factors(self, kinds: Ints) -> Floats:
        """Return the (..., knots, 1) factors on the standard deviations."""
        return np.asarray(np.exp(self._log_scales / 2)[kinds, :, None])

    def update(self, kinds: Ints, scaled_errors: Floats, is_seen: Bools) -> None:
        """Learn from the (r, knots, 2) errors of past paths, in their own standard deviations."""
        excess = (((scaled_errors**2).sum(axis=2) > REGION_90) - MISS_RATE) * is_seen
        step = min(_STEP_PER_PATH, _STEP_PER_FRAME / max(len(kinds), 1))
        moved = self._log_scales + step * (np.arange(len(PathKind))[:, None] == kinds) @ excess
        self._log_scales = moved.clip(*_LOG_SCALE_LIMITS)
