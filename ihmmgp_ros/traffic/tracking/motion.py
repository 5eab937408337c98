"""A Kalman filter on each road user's velocity, acceleration and jerk, and what follows from it."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Points, unit
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.road_users import TREND_TIMES
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracking.noise import BLOCK, Noise

PRIOR = np.diag([15.0, 1.2, 0.7]) ** 2
"""The covariance of a new road user's velocity, acceleration and jerk."""
STANDING_SPEEDS = np.array([0.5, 0.5, 0.2])
"""m/s, by class. Below it, a velocity shows no heading."""

# The transition matrix is a Taylor series whose terms decay, and the process noise is white snap.
_TRANSITION_POWERS = np.array([[0, 1, 2], [0, 0, 1], [0, 0, 0]])
_TRANSITION = np.array([[1, 1, 1 / 2], [0, 1, 1], [0, 0, 1]])
_DECAY_RATES = np.array([[0, 1 / 8, 1 / 2], [0, 1 / 4, 1 / 2], [0, 0, 1]])  # 1/s
_PROCESS_POWERS = np.array([[5, 4, 3], [4, 3, 2], [3, 2, 1]])
_PROCESS_NOISE = 0.7 * np.array([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]])

_LONGEST_STEP = 3.0  # s; after it, the past says no more
_SIGNIFICANCE = 3.5  # standard deviations
_RESET_INNOVATION = 5.0  # m/s
_SLOW = np.array([0.5, 1.5])  # m/s, between which a standing track's noise gives way to a moving one's
_JITTER_TIME = 0.7  # s over which a standing track's positions are averaged
_LARGEST_JITTER = 1.0  # m
_STOP_RADIUS = 2.0  # m; a box may shift this far as more of a parked car comes into view
_STOP_INNOVATIONS = 6.0  # median innovations that are added to that radius
_TURNING_RADII = np.array([10.0, 3.0, 0.01])  # m, by class
_WRONG_YAW = 0.8  # the cosine from a road user's first motion, below which its yaw was no heading


def update_motion(
    users: Records, seconds: Floats, velocities: Points, is_measured: Bools, noise: Noise, scale: float
) -> None:
    """Predict road users (n,) seconds ahead and update them with their (n,) velocities, in place."""
    steps = np.minimum(seconds, _LONGEST_STEP)[:, None, None]
    if len(steps) and (steps == steps[0]).all():  # usually all were in the last batch
        steps = steps[:1]
    transition = _TRANSITION * steps**_TRANSITION_POWERS * np.exp(-_DECAY_RATES * steps)
    motion = (transition @ users["motion"][..., None])[..., 0]
    covariance = transition @ users["covariance"] @ transition.transpose(0, 2, 1)
    covariance += scale**2 * _PROCESS_NOISE * steps**_PROCESS_POWERS

    stds = np.interp(np.abs(motion[:, 0]), scale * _SLOW, [noise.standing, noise.moving])
    # A sample is noisier than its block's mean, by the number of samples in a block.
    variances = stds**2 * np.where(seconds > 0, np.maximum(BLOCK / np.maximum(seconds, 0.01), 1), 1)
    # No car changes its velocity so fast. The input has corrected itself, so the filter starts again.
    limits = _RESET_INNOVATION * scale + _SIGNIFICANCE * np.sqrt(covariance[:, 0, 0] + variances)
    if (resets := is_measured & (np.abs(velocities - motion[:, 0]) > limits)).any():
        motion[resets], covariance[resets] = 0, PRIOR * scale**2
    gains = covariance[:, 0] * (is_measured / (covariance[:, 0, 0] + variances))[:, None]
    users["motion"] = motion + gains * (velocities - motion[:, 0])[:, None]
    users["covariance"] = covariance - gains[:, :, None] * covariance[:, None, 0]
    users["measured"] = np.where(is_measured, velocities, motion[:, 0])

    users["age"] += seconds
    users["samples"] += 1
    shares = np.maximum(-np.expm1(-seconds[:, None] / TREND_TIMES), 1 / users["samples"][:, None])
    users["trends"] += shares * (users["measured"][:, None] - users["trends"])


def update_position(
    users: Records, seconds: Floats, measured: Measurements, noise: Noise, scale: float
) -> None:
    """Put road users at their new (n,) positions, and update their headings and stops, in place."""
    positions, speeds = measured.positions, np.abs(users["motion"][:, 0])
    is_significant = speeds > noise_speeds(users)
    jitter = (users["jitter"] + positions - users["position"]) * np.exp(seconds / -_JITTER_TIME)
    is_noise = ~is_significant & ~users["has_jumped"] & (np.abs(jitter) < _LARGEST_JITTER * scale)
    users["position"], users["jitter"] = positions, jitter * is_noise
    users["is_moving"] = is_moving = is_significant & (speeds > STANDING_SPEEDS[users["class"]] * scale)

    has_left = is_moving & (np.abs(positions - users["stop_position"]) > stop_radius(noise, scale))
    np.copyto(users["heading"], measured.headings, where=users["top_speed"] == 0)
    _update_headings(users, seconds, has_left, scale)
    users["top_speed"] = np.maximum(users["top_speed"], speeds * is_moving)
    users["has_moved"] |= has_left
    users["stop_duration"] = ~has_left * (users["stop_duration"] + seconds)
    np.copyto(users["stop_position"], positions, where=has_left)


def stop_radius(noise: Noise, scale: float) -> float:
    """Return how many metres a standing road user's position may wander."""
    return _STOP_RADIUS * scale + _STOP_INNOVATIONS * noise.innovation


def noise_speeds(users: Records) -> Floats:
    """Return the (n,) speeds that noise alone could give road users."""
    return np.asarray(_SIGNIFICANCE * np.sqrt(users["covariance"][:, 0, 0]))


def has_significant_speed(users: Records) -> Bools:
    """Return whether each one's speed is more than noise."""
    return np.asarray(np.abs(users["motion"][:, 0]) > noise_speeds(users))


def _update_headings(users: Records, seconds: Floats, has_left: Bools, scale: float) -> None:
    """Turn the headings towards the velocities. Slow cars turn little, and their directions are noisy."""
    headings, velocities = users["heading"], users["motion"][:, 0]
    directions, speeds = unit(velocities), np.abs(velocities)
    turns = speeds * seconds / (_TURNING_RADII[users["class"]] * scale)
    gains = np.minimum(turns * speeds / np.sqrt(users["covariance"][:, 0, 0]), 1)
    cosines = (directions * headings.conj()).real
    gains[((users["top_speed"] == 0) & (cosines < _WRONG_YAW)) | (has_left & (cosines < 0))] = 1
    users["heading"] = unit(headings + users["is_moving"] * gains * (directions - headings))
