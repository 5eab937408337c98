"""Each track's situation: how it moves now, and what is ahead of it."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, join, make_records
from ihmmgp_ros.traffic.frames import TREND_TIMES, Ego, Frame, TrackStatus, is_inside
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.kinematics import MAX_ACCELERATION, MAX_BRAKING, MIN_RADIUS
from ihmmgp_ros.traffic.prediction.lights import LIGHT_INPUTS
from ihmmgp_ros.traffic.prediction.surroundings import describe_surroundings
from ihmmgp_ros.traffic.tracking.motion import has_significant_speed, noise_speeds
from ihmmgp_ros.traffic.tracking.track_table import USUAL_SIZES
from ihmmgp_ros.traffic.tracks import RoadUserClass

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
    ("class", "i4"),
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
        ("noise_speed", "f4"),  # below which its tracker cannot tell moving from standing
        ("size", "f4", (2,)),
        ("z", "f4"),
        ("slope", "f4"),  # metres of rise for each metre ahead
        ("is_parked", "?"),  # and at rest
        ("is_obstacle", "?"),  # it is no ghost
        ("is_on_straight", "?"),
        ("road_angle", "f4"),  # from its heading to that straight road
        ("light", "f4", (LIGHT_INPUTS,)),
    ]
)

_COPIED = ("key", "stamp_ns", "position", "jitter", "heading", "top_speed", "age", "class", "size", "z")
_MAX_JERK = 3.0  # m/s^3
_LEAST_RUN = 3.0  # m; over a shorter way, noise hides the slope
_STEEPEST = 0.35


def is_in_traffic(frame: Frame, parameters: Parameters) -> Bools:
    """Return which of a frame's tracks are searched for and learned from."""
    is_parked = frame.statuses == TrackStatus.PARKED.value
    return np.asarray(is_inside(frame.positions, parameters.region) & ~is_parked)


def situations(users: Records, statuses: Ints, ego: Ego | None = None) -> Records:
    """Return the (n,) situations of road users. Only a confirmed one, or the ego, counts as a leader."""
    if not len(users):
        return np.zeros(0, TRACK)
    headings = users["heading"]
    # Real is ahead, and imaginary to the left. Noise must not make a stopped car seem to set off.
    to_own_axes = headings.conj() * has_significant_speed(users)
    velocities, accelerations, jerks = users["motion"].T * to_own_axes
    speeds = np.maximum(velocities.real, 0)
    # A pedestrian is at full speed within a step or two, so an acceleration says nothing of the next seconds.
    has_wheels = users["class"] != RoadUserClass.PEDESTRIAN.value
    accelerations, jerks = accelerations * has_wheels, jerks * has_wheels
    tracks = make_records(
        TRACK,
        **{name: users[name] for name in _COPIED},
        speed=speeds,
        acceleration=accelerations.real.clip(-MAX_BRAKING, MAX_ACCELERATION),
        jerk=jerks.real.clip(-_MAX_JERK, _MAX_JERK),
        # A curve barely shows at walking pace, so there it is damped.
        curvature=(accelerations.imag / (speeds**2 + 4)).clip(-1 / MIN_RADIUS, 1 / MIN_RADIUS),
        waited=users["stop_duration"] * ~users["is_moving"],
        residual=(users["measured"] * to_own_axes - speeds) * users["is_moving"],
        trends=users["trends"] * headings.conj()[:, None] - speeds[:, None],
        side_jerk=jerks.imag.clip(-_MAX_JERK, _MAX_JERK),
        noise_speed=noise_speeds(users),
        slope=_slopes(users["rise"], users["run"]),
        is_parked=(statuses == TrackStatus.PARKED.value) & ~users["is_moving"],
        is_obstacle=(statuses == TrackStatus.CONFIRMED.value) | (statuses == TrackStatus.PARKED.value),
    )
    describe_surroundings(tracks, with_ego(tracks.compress(statuses == TrackStatus.CONFIRMED.value), ego))
    return tracks


def with_ego(tracks: Records, ego: Ego | None) -> Records:
    """Return the situations, and after them that of the ego, if there is one."""
    if ego is None:
        return tracks
    own = make_records(
        TRACK,
        position=[ego.position],
        heading=ego.heading,
        speed=max(ego.speed, 0),
        size=USUAL_SIZES[RoadUserClass.VEHICLE],
        is_obstacle=True,
    )
    return join(tracks, own)


def _slopes(rises: Floats, runs: Floats) -> Floats:
    return np.asarray((rises * runs**3 / (runs**4 + _LEAST_RUN**4)).clip(-_STEEPEST, _STEEPEST))
