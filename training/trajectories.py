"""What a road user really did, which a simulator gives and a tracker spoils."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.traffic import RoadUserClass

STEP = 0.1
"""s between the points of a trajectory."""


@dataclass
class Trajectory:
    """A road user's centre, as x + iy, at each step from the `first` on."""

    first: int
    points: np.ndarray
    kind: RoadUserClass
    length: float
    heading: complex = 1  # until it moves


def waves(random: np.random.Generator, places: np.ndarray, shortest: float, longest: float) -> np.ndarray:
    """Return a smooth random function of some places, with a deviation of about 1."""
    lengths, phases = np.exp(random.uniform(np.log(shortest), np.log(longest), 3)), random.uniform(0, 7, 3)
    return np.sin(2 * np.pi * places[:, None] / lengths + phases) @ random.normal(0, 0.8, 3)
