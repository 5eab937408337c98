"""Each track's situation: how it moves now, and what is ahead of it."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints
from ihmmgp_ros.records import Records, make_records
from ihmmgp_ros.traffic.frames import Frame, is_inside
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.kinematics import MAX_ACCELERATION, MAX_BRAKING, MIN_RADIUS
from ihmmgp_ros.traffic.road_users import TREND_TIMES, TrackStatus
from ihmmgp_ros.traffic.tracking.motion import has_significant_speed

SITUATION_COLUMNS = [
    ("position", "c16"),
    ("heading", "c8"),  # kept through a stop; 0 if the track has never moved
    ("speed", "f4"),
    ("acceleration", "f4"),  # along the heading, as is the jerk
    ("jerk", "f4"),
    ("curvature", "f4"),
    ("waited", "f4"),  # seconds since it last moved
    ("leader_closeness", "f4"),  # from 0, with no vehicle ahead, to 1
    ("leader_speed", "f4"),
    ("leader_acceleration", "f4"),
]
TRACK = np.dtype(
    [
        ("key", "i8"),
        ("stamp_ns", "i8"),
        *SITUATION_COLUMNS,
        ("jitter", "c8"),  # the part of its position that is noise
        ("residual", "c8"),  # the measured velocity less the estimated one, in its own axes
        ("trends", "c8", TREND_TIMES.shape),  # likewise, the velocity's running means
        ("side_jerk", "f4"),
        ("top_speed", "f4"),
        ("age", "f4"),
    ]
)

_MAX_JERK = 3.0  # m/s^3
_NEIGHBOURS = 16  # among which a leader is sought
_HALF_LANE, _LANE_SPREAD = 1.5, 0.04  # m, and m more per m ahead
_LEADER_RANGE = 25.0  # m


def is_in_traffic(frame: Frame, parameters: Parameters) -> Bools:
    """Return which of a frame's tracks get learned paths: the vehicles in the region that are not parked."""
    is_seen = frame.road_users["is_vehicle"] & is_inside(frame.positions, parameters.region)
    return np.asarray(is_seen & (frame.statuses != TrackStatus.PARKED.value))


def situations(users: Records, statuses: Ints) -> Records:
    """Return the (n,) situations of road users. Only a confirmed one counts as a vehicle ahead."""
    headings = users["heading"]
    # Real is ahead, and imaginary to the left. Noise must not make a stopped car seem to set off.
    to_own_axes = headings.conj() * has_significant_speed(users)
    velocities, accelerations, jerks = users["motion"].T * to_own_axes
    speeds = np.maximum(velocities.real, 0)
    tracks = make_records(
        TRACK,
        key=users["key"],
        stamp_ns=users["stamp_ns"],
        position=users["position"],
        jitter=users["jitter"],
        heading=headings,
        speed=speeds,
        acceleration=accelerations.real.clip(-MAX_BRAKING, MAX_ACCELERATION),
        jerk=jerks.real.clip(-_MAX_JERK, _MAX_JERK),
        # A curve barely shows at walking pace, so there it is damped.
        curvature=(accelerations.imag / (speeds**2 + 4)).clip(-1 / MIN_RADIUS, 1 / MIN_RADIUS),
        waited=users["stop_duration"] * ~users["is_moving"],
        residual=(users["measured"] * to_own_axes - speeds) * users["is_moving"],
        trends=users["trends"] * headings.conj()[:, None] - speeds[:, None],
        side_jerk=jerks.imag.clip(-_MAX_JERK, _MAX_JERK),
        top_speed=users["top_speed"],
        age=users["age"],
    )
    if len(tracks):
        _find_leaders(tracks, statuses == TrackStatus.CONFIRMED.value)
    return tracks


def _find_leaders(tracks: Records, may_lead: Bools) -> None:
    """Fill in the columns about the nearest track ahead, in the same lane and not oncoming."""
    positions, to_own_axes = tracks["position"], tracks["heading"].conj()[:, None]
    # For an intersection's tracks, all pairs cost less than a k-d tree, and than importing one.
    count = min(_NEIGHBOURS, len(tracks))
    nearby = np.abs(positions - positions[:, None]).argpartition(count - 1, axis=1)[:, :count]
    offsets = (positions[nearby] - positions[:, None]) * to_own_axes
    is_ahead = (offsets.real > 1) & (np.abs(offsets.imag) < _HALF_LANE + _LANE_SPREAD * offsets.real)
    is_ahead &= (tracks["heading"][nearby] * to_own_axes).real >= 0
    is_ahead &= may_lead[nearby]
    gaps = np.where(is_ahead, offsets.real, np.inf)
    rows = np.arange(len(tracks))
    leaders = np.where(is_ahead.any(axis=1), nearby[rows, gaps.argmin(axis=1)], rows)
    tracks["leader_closeness"] = np.exp(-gaps.min(axis=1) / _LEADER_RANGE)
    tracks["leader_speed"] = tracks["speed"][leaders]
    tracks["leader_acceleration"] = tracks["acceleration"][leaders]
