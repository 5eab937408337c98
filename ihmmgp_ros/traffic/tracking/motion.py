"""Estimates each road user's motion: the input's noise, a check of its velocities, and a Kalman filter."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Points, Records, unit
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.frames import TREND_TIMES
from ihmmgp_ros.traffic.tracking.measurements import Measurements

BLOCK = 0.45
"""s. Noise is measured on the means of blocks this long, so that correlated noise counts too."""

_STANDING, _MOVING, _INNOVATION = range(3)
_INITIAL, _LEAST = 0.1, 0.003
_THIRD_DIFFERENCE = np.array([1.0, -3.0, 3.0, -1.0])  # real motion all but cancels in it
_MEDIAN_PER_STD = np.sqrt(2 * np.log(2) * 20)  # of its length, which has a Rayleigh distribution
_WINDOWS = (100.0, 100.0, 1000.0)  # measurements; the noise may change with the weather
_STANDING_SPEED = 1.0  # m/s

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
_SLOW = 0.5  # m/s; over the next 1 m/s, a standing track's noise gives way to a moving one's
_JITTER_TIME = 0.7  # s over which a standing track's positions are averaged
_LARGEST_JITTER = 1.0  # m
_STOP_RADIUS = 2.0  # m; a box may shift this far as more of a parked car comes into view
_STOP_INNOVATIONS = 6.0  # median innovations that are added to that radius
_TURNING_RADII = np.array([10.0, 3.0, 0.01])  # m, by class
_WRONG_YAW = 0.8  # the cosine from a road user's first motion, below which its yaw was no heading

_AVERAGING_TIME = 0.5  # s
_JUMP = 1.0  # m by which a step may differ from the average one
_TOLERANCES = np.array([1.5, 1.0, 0.5])  # m/s, by class
_RELATIVE_TOLERANCE = 0.4  # of the speed
_MARGIN = 4.0  # times the noise in a step, by which the limits widen
_NOISE_GAIN = 0.25


class Noise(Stateful):
    """Running medians, so that a swapped id or a sudden stop does not count. An update makes a new one."""

    STATE = {
        "levels": Array("_levels", float, (3,), least=1e-12),
        "counts": Array("_counts", float, (3,), least=0),
    }

    def __init__(self) -> None:
        self._levels, self._counts = [_INITIAL] * 3, [0.0] * 3

    @property
    def standing(self) -> float:
        """The noise in a block's velocity on each axis, for a standing track, in m/s."""
        return self._levels[_STANDING]

    @property
    def moving(self) -> float:
        """The same for a moving track."""
        return self._levels[_MOVING]

    @property
    def innovation(self) -> float:
        """The median distance between a sample and its prediction, in metres."""
        return self._levels[_INNOVATION]

    def updated(self, users: Records, innovations: Floats, scale: float) -> Noise:
        """Take in a batch's road users, and the innovations of those that kept their ids."""
        noise = Noise()
        noise._levels, noise._counts = self._levels.copy(), self._counts.copy()
        noise._add(_INNOVATION, innovations, scale)
        if len(blocks := users["blocks"][(users["block_time"] == 0) & (users["block_count"] >= 4)]):
            stds = np.abs(blocks @ _THIRD_DIFFERENCE) / _MEDIAN_PER_STD
            is_slow = np.abs(blocks.sum(axis=1)) < 4 * _STANDING_SPEED * scale
            noise._add(_STANDING, stds[is_slow], scale)
            noise._add(_MOVING, stds[~is_slow], scale)
        if not noise._counts[_STANDING]:
            noise._levels[_STANDING] = noise.moving
        return noise

    def _add(self, kind: int, values: Floats, scale: float) -> None:
        if len(values):
            self._counts[kind] = count = min(self._counts[kind] + len(values), _WINDOWS[kind])
            median = max(sorted(values.tolist())[len(values) // 2], _LEAST * scale)
            self._levels[kind] *= (median / self._levels[kind]) ** min(len(values) / count, 1)


def add_to_blocks(users: Records, seconds: Floats) -> None:
    """Add each latest velocity to its open block, in place, and close the blocks that are full."""
    users["block"] += users["measured"] * seconds
    users["block_time"] += seconds
    if len(full := (users["block_time"] >= BLOCK).nonzero()[0]):
        blocks = users["blocks"]
        blocks[full, 1:] = blocks[full, :-1]
        blocks[full, 0] = users["block"][full] / users["block_time"][full]
        users["block_count"][full] += 1
        users["block"][full] = users["block_time"][full] = 0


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

    shares = np.minimum(np.maximum(np.abs(motion[:, 0]) / scale - _SLOW, 0), 1)
    stds = noise.standing + shares * (noise.moving - noise.standing)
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
    # Noise may seem to move a waiting car for a moment, and must not turn it round for good.
    has_stayed = ~(is_moving | users["has_moved"]) & (measured.headings != 0)
    np.copyto(users["heading"], measured.headings, where=has_stayed | (users["top_speed"] == 0))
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
