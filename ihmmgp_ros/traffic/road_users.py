"""The tracker's estimate of a road user, whichever ids the input gives it."""

from enum import IntEnum

import numpy as np

TREND_TIMES = np.array([1.0, 3.0])
"""s. The time constants of the velocity's moving averages."""

ROAD_USER = np.dtype(
    [
        ("key", "i8"),  # its own, for life
        ("track_key", "i8"),  # of the id that the input gives it at present
        ("stamp_ns", "i8"),
        ("position", "c16"),
        ("jitter", "c16"),  # the part of that which is noise, while it stands
        ("measured", "c16"),  # the latest sample's velocity
        ("motion", "c16", (3,)),  # the estimated velocity, acceleration and jerk
        ("covariance", "f8", (3, 3)),  # of those, on each axis
        ("trends", "c16", TREND_TIMES.shape),  # the velocity's moving averages
        ("heading", "c16"),  # kept through a stop; until it first moves, the input's yaw or else 0
        ("top_speed", "f8"),
        ("age", "f8"),  # in seconds
        ("stop_position", "c16"),  # where it stood last, or else first appeared
        ("stop_duration", "f8"),  # seconds for which it has stayed near there
        ("block", "c16"),  # metres that the measured velocities add up to, in the open block
        ("block_time", "f8"),
        ("blocks", "c16", (4,)),  # the mean velocities of the last blocks, newest first
        ("block_count", "i8"),
        ("samples", "i8"),
        ("average_step", "c16"),  # the velocity that its positions show
        ("step_noise", "f8"),  # metres by which its steps differ from that
        ("class", "i8"),  # a RoadUserClass, never OTHER
        ("size", "f8", (2,)),  # length and width
        ("z", "f8"),
        ("rise", "f8"),  # over the last metres of its way
        ("run", "f8"),  # those metres
        ("has_jumped", "?"),  # in its latest step
        ("is_replaced", "?"),  # its positions contradict the latest sample's velocity
        ("has_moved", "?"),
        ("is_moving", "?"),
        ("is_vehicle", "?"),
        ("is_initial", "?"),  # it was there when the episode began
    ],
    align=True,
)

POSITION_COLUMNS = ("position", "stop_position")
VECTOR_COLUMNS = ("jitter", "measured", "motion", "trends", "heading", "block", "blocks", "average_step")


class TrackStatus(IntEnum):
    """The result of track validation. Only confirmed tracks are learned from."""

    CONFIRMED = 0
    TENTATIVE = 1
    """Too brief, so far, to be told from a ghost."""
    PARKED = 2
    RENAMED = 3
    """It goes on under another id."""
