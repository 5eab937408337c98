"""What is known of a road user, whichever ids the tracker gives it."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Points

TREND_TIMES = np.array([1.0, 3.0])
"""s. Over which the velocity's running means reach back."""

ROAD_USER = np.dtype(
    [
        ("key", "i8"),  # its own, for life
        ("name", "i8"),  # the key of the tracker's present id for it
        ("stamp_ns", "i8"),
        ("position", "c16"),
        ("tremble", "c16"),  # how much of that is noise, while it stands
        ("measured", "c16"),  # the latest sample's velocity
        ("motion", "c16", (3,)),  # the estimated velocity, acceleration and jerk
        ("covariance", "f8", (3, 3)),  # of those, on each axis
        ("trends", "c16", TREND_TIMES.shape),
        ("heading", "c16"),  # kept through a stop; 0 if it has never moved
        ("top_speed", "f8"),
        ("age", "f8"),  # in seconds
        ("rest", "c16"),  # where it stood last, or else first appeared
        ("rested", "f8"),  # seconds for which it has stayed near there
        ("block", "c16"),  # metres that the measured velocities add up to, in the open block
        ("block_time", "f8"),
        ("blocks", "c16", (4,)),  # the mean velocities of the last ones, newest first
        ("block_count", "i8"),
        ("samples", "i8"),
        ("has_moved", "?"),
        ("is_moving", "?"),
        ("is_vehicle", "?"),
        ("is_original", "?"),  # it was there when the episode began
    ],
    align=True,
)

DIRECTED = ("tremble", "measured", "motion", "trends", "heading", "block", "blocks")
"""The columns that turn with the map."""


class TrackStatus(IntEnum):
    """Whether a track may teach."""

    CONFIRMED = 0
    TENTATIVE = 1
    """Too brief, so far, to be told from a ghost."""
    PARKED = 2
    RENAMED = 3
    """It goes on under another id."""


@dataclass(frozen=True)
class Reports:
    """What a batch says of n tracks, with 0 in place of what is missing or impossible."""

    stamp_ns: int
    names: Ints
    positions: Points
    velocities: Points
    has_position: Bools
    has_velocity: Bools
    is_sound: Bools
    is_vehicle: Bools
