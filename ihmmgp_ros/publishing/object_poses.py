"""Computes the poses of Autoware objects, in the fixed frame and along predicted paths."""

import numpy as np

from ihmmgp_ros.arrays import Floats, as_points
from ihmmgp_ros.formats.messages.tracked_objects import POSE, POSE_COVARIANCE
from ihmmgp_ros.traffic.poses import Pose
from ihmmgp_ros.traffic.prediction.geometry import last_nonzero

_LEAST_STEP = 0.25  # m; a shorter step is jitter, and says nothing about the heading


def placed_states(states: Floats, placement: Pose | None) -> Floats:
    """Transform (n, 127) states into the fixed frame. Twists are in object axes, and do not change."""
    if placement is None:
        return states
    placed, axes = states.copy(), np.kron(np.eye(2), placement.turn(np.eye(3)))
    for row, (x, y, z, *rotation) in enumerate(_oriented(states).tolist()):
        pose = placement @ Pose((x, y, z), tuple(rotation))
        placed[row, POSE] = *pose.translation, *pose.rotation
    with np.errstate(invalid="ignore", over="ignore"):
        placed[:, POSE_COVARIANCE] = (axes.T @ states[:, POSE_COVARIANCE].reshape(-1, 6, 6) @ axes).reshape(
            -1, 36
        )
    return placed


def poses_along(states: Floats, paths: Floats) -> Floats:
    """Return (r, s, 7) poses that start at r states, and move as the (r, s, 2) paths do.

    The orientation follows the path, and stays constant while the object stands or reverses.
    """
    x, y, z, qx, qy, qz, qw = _oriented(states).T[..., None]
    with np.errstate(invalid="ignore", over="ignore"):  # an object that came with NaN goes out with it
        offsets = as_points(paths - paths[:, :1])
        steps = np.diff(offsets)
        heading = qw * qw + qx * qx - qy * qy - qz * qz + 2j * (qx * qy + qw * qz)
        bearings = np.angle(
            last_nonzero(np.hstack([heading, np.where(np.abs(steps) > _LEAST_STEP, steps, 0)]))
        )
        bearings[:, 1:] -= np.pi * np.rint(np.diff(bearings) / np.pi).cumsum(axis=1)
        turn = np.exp(0.5j * (bearings - bearings[:, :1]))
        tilt, yaw = (qx + 1j * qy) * turn, (qw + 1j * qz) * turn
        parts = (
            x + offsets.real,
            y + offsets.imag,
            z.repeat(offsets.shape[1], 1),
            tilt.real,
            tilt.imag,
            yaw.imag,
            yaw.real,
        )
    return np.array(parts).transpose(1, 2, 0)


def _oriented(states: Floats) -> Floats:
    """Return the (n, 7) poses, with the identity in place of a zero (missing) quaternion."""
    poses = states[:, POSE].copy()
    poses[:, -1] += ~poses[:, 3:].any(axis=1)
    return poses
