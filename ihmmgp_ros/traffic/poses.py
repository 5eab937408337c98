"""Rigid motions in space, in plain floats: for one at a time, scipy's take ten times as long."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats

Vector = tuple[float, float, float]
Quaternion = tuple[float, float, float, float]
"""x, y, z and w, as in ROS."""


@dataclass(frozen=True, slots=True)
class Pose:
    """Where one coordinate frame lies in another. It takes points from the first into the second."""

    translation: Vector = (0.0, 0.0, 0.0)
    rotation: Quaternion = (0.0, 0.0, 0.0, 1.0)

    def __matmul__(self, other: Pose) -> Pose:
        (x, y, z), (dx, dy, dz) = self.translation, _rotated(self.rotation, other.translation)
        return Pose((x + dx, y + dy, z + dz), _product(self.rotation, other.rotation))

    def inverse(self) -> Pose:
        """Return the pose that undoes this one."""
        back = _conjugate(self.rotation)
        return Pose(_scaled(_rotated(back, self.translation), -1.0), back)

    def toward(self, other: Pose, share: float) -> Pose:
        """Go a share of the way to another pose, in a straight line and at an even rate of turn."""
        x, y, z = (a + share * (b - a) for a, b in zip(self.translation, other.translation, strict=True))
        turn = _from_rotation_vector(_scaled(_turn_between(self, other), share))
        return Pose((x, y, z), _product(self.rotation, turn))

    def turn(self, vectors: Floats) -> Floats:
        """Rotate (n, 3) vectors."""
        axes = [_rotated(self.rotation, axis) for axis in ((1, 0, 0), (0, 1, 0), (0, 0, 1))]
        turned: Floats = vectors @ np.array(axes)
        return turned

    def move(self, points: Floats) -> Floats:
        """Rotate and translate (n, 3) points."""
        moved: Floats = self.turn(points) + self.translation
        return moved

    @property
    def heading(self) -> complex:
        """The direction of the frame's x axis over the ground, of length 1."""
        x, y, _ = _rotated(self.rotation, (1, 0, 0))
        return complex(x, y) / (math.hypot(x, y) or 1.0)


@dataclass(frozen=True, slots=True)
class Twist:
    """How a coordinate frame moves, along and about its own axes, each second."""

    linear: Vector = (0.0, 0.0, 0.0)
    angular: Vector = (0.0, 0.0, 0.0)

    @staticmethod
    def between(first: Pose, second: Pose, seconds: float) -> Twist:
        """Return the steady motion that leads from one pose to another."""
        (x0, y0, z0), (x1, y1, z1) = first.translation, second.translation
        # In a steady turn, the chord lies along the heading of half way.
        step = _rotated(_conjugate(first.toward(second, 0.5).rotation), (x1 - x0, y1 - y0, z1 - z0))
        return Twist(_scaled(step, 1 / seconds), _scaled(_turn_between(first, second), 1 / seconds))

    def over(self, seconds: float) -> Pose:
        """Return where the frame comes to lie in itself, a short time later."""
        half_turn = _from_rotation_vector(_scaled(self.angular, seconds / 2))
        return Pose(_rotated(half_turn, _scaled(self.linear, seconds)), _product(half_turn, half_turn))


def _scaled(vector: Vector, factor: float) -> Vector:
    x, y, z = vector
    return x * factor, y * factor, z * factor


def _conjugate(rotation: Quaternion) -> Quaternion:
    x, y, z, w = rotation
    return -x, -y, -z, w


def _product(first: Quaternion, second: Quaternion) -> Quaternion:
    (x, y, z, w), (a, b, c, d) = first, second
    return (
        w * a + x * d + y * c - z * b,
        w * b + y * d + z * a - x * c,
        w * c + z * d + x * b - y * a,
        w * d - x * a - y * b - z * c,
    )


def _rotated(rotation: Quaternion, vector: Vector) -> Vector:
    return _product(_product(rotation, (*vector, 0.0)), _conjugate(rotation))[:3]


def _turn_between(first: Pose, second: Pose) -> Vector:
    """Return the shorter turn, as its axis in the first pose's frame times its angle."""
    x, y, z, w = _product(_conjugate(first.rotation), second.rotation)
    sine = math.hypot(x, y, z)
    return _scaled((x, y, z), math.copysign(2 * math.atan2(sine, abs(w)), w) / sine if sine else 0.0)


def _from_rotation_vector(turn: Vector) -> Quaternion:
    angle = math.hypot(*turn)
    return *_scaled(turn, math.sin(angle / 2) / angle if angle else 0.0), math.cos(angle / 2)
