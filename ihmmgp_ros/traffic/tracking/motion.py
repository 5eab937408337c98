"""Each road user's motion: a Kalman filter on its velocities, which smooths as much as the noise demands."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Points, unit
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.road_users import TREND_TIMES
from ihmmgp_ros.traffic.tracking.noise import BLOCK, Noise

PRIOR = np.diag([15.0, 1.2, 0.7]) ** 2
"""The covariance of a new road user's velocity, acceleration and jerk."""
STANDING_SPEED = 0.5
"""m/s. Below it, a velocity shows no heading."""

_POWERS = np.array([[0, 1, 2], [0, 0, 1], [0, 0, 0]])
_TAYLOR = np.array([[1, 1, 1 / 2], [0, 1, 1], [0, 0, 1]])
_FADING = np.array([[0, 1 / 8, 1 / 2], [0, 1 / 4, 1 / 2], [0, 0, 1]])  # 1/s
_DRIFT_POWERS = np.array([[5, 4, 3], [4, 3, 2], [3, 2, 1]])
_DRIFT = 0.7 * np.array([[1 / 20, 1 / 8, 1 / 6], [1 / 8, 1 / 3, 1 / 2], [1 / 6, 1 / 2, 1]])  # of white snap
_LONGEST_STEP = 3.0  # s; after it, the past says no more
_SURE = 3.5  # standard deviations by which a speed must exceed 0
_JOLT = 5.0  # m/s
_SETTLING = 0.7  # s over which a standing track's positions are averaged
_CREEP = 2.0  # m; a box may shift this far as more of a parked car comes into view
_SLOW = np.array([0.5, 1.5])  # m/s, between which a standing track's noise gives way to a moving one's
_CREEP_MISSES = 6.0  # usual misses, by which noise adds to that
_USUAL_TURN = 10.0  # m of radius


def advance(
    users: Records, seconds: Floats, velocities: Points, is_measured: Bools, noise: Noise, scale: float
) -> None:
    """Bring road users on by (n,) seconds, in place, to their new (n,) velocities."""
    steps = np.minimum(seconds, _LONGEST_STEP)[:, None, None]
    transition = _TAYLOR * steps**_POWERS * np.exp(-_FADING * steps)
    motion = (transition @ users["motion"][..., None])[..., 0]
    covariance = transition @ users["covariance"] @ transition.transpose(0, 2, 1)
    covariance += scale**2 * _DRIFT * steps**_DRIFT_POWERS

    stds = np.interp(np.abs(motion[:, 0]), scale * _SLOW, [noise.standing, noise.moving])
    # A sample is noisier than its block's mean, by the number of them in a block.
    variances = stds**2 * np.where(seconds > 0, np.maximum(BLOCK / np.maximum(seconds, 0.01), 1), 1)
    chance = _SURE * np.sqrt(covariance[:, 0, 0] + variances)
    # No car jolts so. The tracker has changed its mind, and that is no acceleration.
    starts_over = is_measured & (np.abs(velocities - motion[:, 0]) > _JOLT * scale + chance)
    motion[starts_over], covariance[starts_over] = 0, PRIOR * scale**2
    gains = covariance[:, 0] * (is_measured / (covariance[:, 0, 0] + variances))[:, None]
    users["motion"] = motion + gains * (velocities - motion[:, 0])[:, None]
    users["covariance"] = covariance - gains[:, :, None] * covariance[:, None, 0]
    users["measured"] = np.where(is_measured, velocities, motion[:, 0])
    _note_trends(users, seconds)


def locate(users: Records, seconds: Floats, positions: Points, noise: Noise, scale: float) -> None:
    """Put road users at their new (n,) positions, in place, once their motion is up to date."""
    trembles = (users["tremble"] + positions - users["position"]) * np.exp(-seconds / _SETTLING)
    users["position"], users["tremble"] = positions, trembles * ~is_astir(users)
    _note_stops(users, seconds, noise, scale)


def add_to_blocks(users: Records, seconds: Floats) -> None:
    """Add each latest velocity to its open block, in place, and close the blocks that are full."""
    users["block"] += users["measured"] * seconds
    users["block_time"] += seconds
    full = np.flatnonzero(users["block_time"] >= BLOCK)
    if len(full):
        means = users["block"][full] / users["block_time"][full]
        users["blocks"][full] = np.column_stack([means, users["blocks"][full, :-1]])
        users["block_count"][full] += 1
        users["block"][full] = users["block_time"][full] = 0


def chance_speeds(users: Records) -> Floats:
    """Return the (n,) speeds that noise alone could give road users."""
    return np.asarray(_SURE * np.sqrt(users["covariance"][:, 0, 0]))


def is_astir(users: Records) -> Bools:
    """Return whether each one's speed is more than noise."""
    return np.asarray(np.abs(users["motion"][:, 0]) > chance_speeds(users))


def _note_stops(users: Records, seconds: Floats, noise: Noise, scale: float) -> None:
    speeds = np.abs(users["motion"][:, 0])
    users["is_moving"] = is_moving = is_astir(users) & (speeds > STANDING_SPEED * scale)
    users["top_speed"] = np.maximum(users["top_speed"], speeds * is_moving)
    creep = _CREEP * scale + _CREEP_MISSES * noise.miss
    has_left = is_moving & (np.abs(users["position"] - users["rest"]) > creep)
    _steer(users, seconds, has_left, scale)

    users["has_moved"] |= has_left
    users["rested"] = ~has_left * (users["rested"] + seconds)
    np.copyto(users["rest"], users["position"], where=has_left)


def _steer(users: Records, seconds: Floats, has_left: Bools, scale: float) -> None:
    """Turn the headings towards the velocities. Slow cars turn little, and their directions are noisy."""
    headings, velocities = users["heading"], users["motion"][:, 0]
    directions, speeds = unit(velocities), np.abs(velocities)
    turns = speeds * seconds / (_USUAL_TURN * scale)
    gains = np.minimum(turns * speeds / np.sqrt(users["covariance"][:, 0, 0]), 1)
    gains[(headings == 0) | (has_left & ((directions * headings.conj()).real < 0))] = 1
    users["heading"] = unit(headings + users["is_moving"] * gains * (directions - headings))


def _note_trends(users: Records, seconds: Floats) -> None:
    users["age"] += seconds
    users["samples"] += 1
    shares = np.maximum(-np.expm1(-seconds[:, None] / TREND_TIMES), 1 / users["samples"][:, None])
    users["trends"] += shares * (users["measured"][:, None] - users["trends"])
