"""Position covariances, and their calibration against what vehicles then did."""

from enum import IntEnum

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points
from ihmmgp_ros.records import Records
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.prediction.kinematics import STEPS

POSITION_STD = 0.1
"""m. How well a track's position is taken to be known."""

REGION_90 = -2 * np.log(0.1)
"""The squared Mahalanobis distance that holds 90% of a Gaussian in the plane."""


class PathKind(IntEnum):
    """What a path rests on. Each kind errs in its own way, and is calibrated by itself."""

    KINEMATIC = 0
    STAYING = 1
    MOVING = 2


_MISS_RATE = 0.1
_STEP_PER_PATH, _STEP_PER_FRAME = 0.01, 0.8  # in log variance; small, since the outcome comes seconds late
_FIRST_LOG_SCALE = 1.0  # until errors have been seen, too wide is the safer fault
_LOG_SCALE_LIMITS = (-3.0, 6.0)


def scatter(deviations: Points, weights: Floats) -> Floats:
    """Return the (r, s, 2, 2) mean outer products of (r, k, s) deviations under (r, k) weights."""
    x, y = deviations.real, deviations.imag
    shares = (weights / weights.sum(axis=1, keepdims=True))[:, None]
    xx, xy, yy = ((shares @ product)[:, 0] for product in (x * x, x * y, y * y))
    return np.array([[xx, xy], [xy, yy]]).transpose(2, 3, 0, 1)


def squared_mahalanobis(errors: Points, covariances: Floats) -> Floats:
    """Return the (...) squared lengths of errors under their (..., 2, 2) covariances."""
    x, y = errors.real, errors.imag
    xx, xy, yy = covariances[..., 0, 0], covariances[..., 0, 1], covariances[..., 1, 1]
    return np.asarray((yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy))


class Calibration(Stateful):
    """A factor on the covariances for each kind and step: raised by every miss, and lowered by every hit.

    It settles where the 90% ellipse misses one time in ten, whatever the shape of the errors.
    """

    STATE = (Array("_log_scales", float, (...,)),)

    def __init__(self) -> None:
        self._log_scales = np.full((len(PathKind), STEPS), _FIRST_LOG_SCALE)

    def scale(self, modes: Records, in_traffic: Bools) -> Records:
        """Multiply, in place, the covariances of the paths of those (n,) tracks that are in traffic."""
        log_scales = self._log_scales[modes["kind"]] * in_traffic[modes["row"], None]
        modes["covariances"] *= np.exp(log_scales)[..., None, None]
        return modes

    def update(self, kinds: Ints, errors: Points, covariances: Floats, is_seen: Bools) -> None:
        """Learn from the (r, STEPS) errors of past paths, which were given these covariances."""
        excess = ((squared_mahalanobis(errors, covariances) > REGION_90) - _MISS_RATE) * is_seen
        step = min(_STEP_PER_PATH, _STEP_PER_FRAME / len(kinds))
        moved = self._log_scales + step * (np.arange(len(PathKind))[:, None] == kinds) @ excess
        self._log_scales = moved.clip(*_LOG_SCALE_LIMITS)
