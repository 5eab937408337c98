"""Each track's situation: how it moves now, and the light ahead of it."""

import numpy as np
from scipy.special import expit

from ihmmgp_ros.arrays import Floats, Ints, Points, Records, Singles, arcsinh, axes_of, make_records
from ihmmgp_ros.traffic.frames import Ego, TrackStatus
from ihmmgp_ros.traffic.paths.kinematics import ACCELERATIONS, BRAKINGS, RADII
from ihmmgp_ros.traffic.signals.in_view import SignalsInView
from ihmmgp_ros.traffic.tracking.motion import noise_speeds
from ihmmgp_ros.traffic.tracks import NANOSECONDS, RoadUserClass
from ihmmgp_ros.traffic.validation.validator import PARKED_ANYWHERE

SITUATION_COLUMNS = [
    ("position", "c16"),
    ("heading", "c8"),  # kept through a stop; 0 if nothing has shown it
    ("speed", "f4"),
    ("acceleration", "f4"),  # along the heading, as is the jerk
    ("jerk", "f4"),
    ("curvature", "f4"),
    ("waited", "f4"),  # seconds since it last moved
    ("leader_closeness", "f4"),  # from 0, with nobody ahead, to 1
    ("leader_speed", "f4"),
    ("leader_acceleration", "f4"),
    ("class", "i4"),
]
"""What a search compares."""

_VECTORS, _FACTS, _LIGHT_INPUTS = 12, 10, 10
TRACK = np.dtype(
    [
        *SITUATION_COLUMNS,
        ("key", "i8"),
        ("stamp_ns", "i8"),
        ("axis", "c8"),  # its heading, or a guess at it, or else the map's x axis
        ("jitter", "c8"),  # the part of its position that is noise
        ("vectors", "c8", (_VECTORS,)),  # inputs to the network, in its own axes
        ("facts", "f4", (_FACTS,)),  # likewise, those without a direction
        ("light", "f4", (_LIGHT_INPUTS,)),  # likewise, 0 with no known light ahead
        ("noise_speed", "f4"),  # below which its tracker cannot tell moving from standing
        ("position_std", "f4"),
        ("length", "f4"),
        ("height", "f4"),
        ("z", "f4"),
        ("slope", "f4"),  # metres of rise for each metre ahead
        ("blocker_offset", "c8"),  # to whoever is nearest ahead in its lane, in its own axes
        ("blocker_row", "i4"),  # or -1 for the ego
        ("blocker_clearance", "f4"),  # between their centres at a stop; 0 with nobody there
        ("blocker_leads", "?"),  # it is a vehicle that goes the same way
        ("is_confirmed", "?"),
        ("is_parked", "?"),
        ("is_obstacle", "?"),
        ("is_fixed", "?"),  # it has long been parked, or stands and has no likely heading
    ],
    align=True,
)
OWN_INPUTS, OWN_SIDEWAYS = 17 + _FACTS + _LIGHT_INPUTS + 2 * _VECTORS, 2 + _VECTORS
"""How many inputs describe a track, and how many of the last ones a mirror turns negative."""
ACCELERATION, PARKED, SWERVE = 4, 13, 1 - OWN_SIDEWAYS
"""Among them: the acceleration, whether it passes for parked, and the sideways jerk."""

_COPIED = ("key", "stamp_ns", "position", "jitter", "heading", "class", "z", "height", "position_std")
_VEHICLE, _PEDESTRIAN = RoadUserClass.VEHICLE.value, RoadUserClass.PEDESTRIAN.value
_MAX_JERK = 3.0  # m/s^3
_LEAST_RUN = 3.0  # m; over a shorter way, noise hides the slope
_STEEPEST = 0.35
_ASIDE_COST, _FARTHEST_IN_LINE = 5.0, 80.0  # m further ahead for each metre aside, and m in all
_VECTOR_GAINS = np.array([1, 2, 2, 5, 3, 2, 1, 3, 3, 2, 2, 2], np.float32)

_FAR_OFF = 60.0  # s; also an unknown countdown
_AMBER = 2.0  # s after the end of a green, for which drivers go on
_LONGEST_APPROACH = 8.0  # s


def situations(users: Records, statuses: Ints, ego: Ego | None) -> Records:
    """Return the (n,) situations of road users, without their leaders and lights."""
    headings, motion, is_moving = users["heading"], users["motion"], users["is_moving"]
    noise, blocks = noise_speeds(users), users["blocks"]
    # Real is ahead, and imaginary to the left. Noise must not make a stopped car seem to set off.
    likely = _likely_headings(users, ego)
    axes = axes_of(likely)
    to_own_axes = axes.conj()
    is_significant = (np.abs(motion[:, 0]) > noise) & (headings != 0)
    velocities, accelerations, jerks = motion.T * (to_own_axes * is_significant)
    speeds, has_wheels = np.maximum(velocities.real, 0), users["class"] != _PEDESTRIAN
    is_confirmed, is_parked = statuses == TrackStatus.CONFIRMED.value, statuses == TrackStatus.PARKED.value

    # The network also gets the motion as it was measured, and every velocity as a departure from the speed.
    blocks = np.where(blocks == 0, motion[:, :1], blocks)
    jitter, measured, average = (users[name][:, None] for name in ("jitter", "measured", "average_step"))
    columns = motion[:, 1:], jitter, motion[:, :1], measured, users["trends"], average, blocks
    vectors = np.concatenate(columns, axis=1)
    vectors *= to_own_axes[:, None]
    vectors[:, 3:] -= speeds[:, None]
    facts = [
        (users["top_speed"] - speeds) / 3,
        2 * np.exp(users["age"] / -2),
        np.sqrt(users["stop_duration"]) / 2,
        2 * noise,
        4 * users["age"] / users["samples"],  # how slow its tracker is
        10 * users["step_noise"],
        users["size"][:, 0] / 4,
        users["has_moved"],
        users["is_labelled"],
        is_moving,
    ]
    return make_records(
        TRACK,
        **{name: users[name] for name in _COPIED},
        axis=axes,
        speed=speeds,
        # A pedestrian is at full speed within a step or two, so an acceleration says little.
        acceleration=_limited(accelerations.real, -BRAKINGS[_VEHICLE], ACCELERATIONS[_VEHICLE]) * has_wheels,
        jerk=_limited(jerks.real, -_MAX_JERK, _MAX_JERK) * has_wheels,
        # A curve barely shows at walking pace, so there it is damped.
        curvature=_limited(accelerations.imag / (speeds**2 + 4), -1 / RADII[_VEHICLE], 1 / RADII[_VEHICLE])
        * has_wheels,
        waited=users["stop_duration"] * ~is_moving,
        vectors=vectors * _VECTOR_GAINS,
        facts=np.array(facts).T,
        noise_speed=noise,
        length=users["size"][:, 0],
        slope=_limited(
            users["rise"] * users["run"] ** 3 / (users["run"] ** 4 + _LEAST_RUN**4), -_STEEPEST, _STEEPEST
        ),
        is_confirmed=is_confirmed,
        is_parked=is_parked,
        is_obstacle=(is_confirmed | is_parked) & users["is_solid"],
        is_fixed=(is_parked & ~is_moving & (users["stop_duration"] >= PARKED_ANYWHERE)) | (likely == 0),
    )


def _likely_headings(users: Records, ego: Ego | None) -> Points:
    """A vehicle that has shown none likely faces as the one does with which it stands most nearly in line."""
    headings, positions, is_vehicle = users["heading"].copy(), users["position"], users["class"] == _VEHICLE
    rows, known = (is_vehicle & (headings == 0)).nonzero()[0], (is_vehicle & (headings != 0)).nonzero()[0]
    if len(rows) and (len(known) or ego):
        places, axes = (
            np.concatenate([positions[known], [ego.position] if ego else []]),
            np.concatenate([headings[known], [ego.heading] if ego else []]),
        )
        offsets = (positions[rows, None] - places) * axes.conj()
        costs = np.abs(offsets.real) + _ASIDE_COST * np.abs(offsets.imag)
        headings[rows] = axes[costs.argmin(axis=1)] * (costs.min(axis=1) < _FARTHEST_IN_LINE)
    return np.asarray(headings)


def describe_lights(tracks: Records, in_view: SignalsInView) -> None:
    """Fill in the vehicles' `light` column, in place."""
    rows, lines, distances = in_view.ahead_of(tracks["position"], tracks["heading"])
    signals = in_view.signals
    is_known = (signals.go[lines] >= 0) & (tracks["class"][rows] == _VEHICLE)
    if not is_known.any():
        return
    rows, lines, distances = rows[is_known], lines[is_known], distances[is_known]
    elapsed, speeds = (tracks["stamp_ns"][rows] - in_view.end_ns) / NANOSECONDS, tracks["speed"][rows]
    countdowns = np.array([signals.until_go[lines], signals.until_stop[lines]])
    until_go, until_stop = np.maximum(np.fmin(countdowns - elapsed, _FAR_OFF), 0)
    go = signals.go[lines]
    stop, arrivals = 1 - go, np.minimum(distances / np.maximum(speeds, 1), _LONGEST_APPROACH)
    meets_red = stop * expit(until_go - arrivals) + go * expit((arrivals - until_stop - _AMBER) / 2)
    inputs = [
        np.exp(distances / -15),
        distances / 60,
        go,
        stop,
        go * np.exp(until_stop / -5),
        stop * np.exp(until_go / -2),
        stop * expit(4 - until_go),
        stop * expit((7 - until_go) / 1.5),
        meets_red,
        meets_red * speeds**2 / (4 * distances + 4),  # half the braking that stops it at the line
    ]
    tracks["light"][rows] = 2 * np.array(inputs).T


def own_inputs(tracks: Records) -> Singles:
    """Return the network's (n, OWN_INPUTS)."""
    speeds, closeness, classes = tracks["speed"], tracks["leader_closeness"], tracks["class"]
    nearness = np.sqrt(closeness)
    scalars = [
        np.ones(len(tracks)),  # it carries the biases
        speeds / 5,
        speeds**2 / 200,
        2 * np.exp(-speeds),
        tracks["acceleration"],
        np.sqrt(tracks["waited"]) / 2,
        3 * closeness,
        nearness * (tracks["leader_speed"] - speeds) / 2,
        2 * nearness * tracks["leader_acceleration"],
        classes == RoadUserClass.CYCLIST.value,
        classes == _PEDESTRIAN,
        tracks["is_confirmed"],
        tracks["is_fixed"],
        tracks["is_parked"],
        tracks["heading"] == 0,
    ]
    vectors, turn_rates = tracks["vectors"].T, tracks["curvature"] * (speeds + 2) * (speeds + 8)
    columns = [np.array(scalars), tracks["facts"].T, tracks["light"].T, vectors.real, vectors.imag]
    turning = np.array([turn_rates / 2, 20 * tracks["curvature"]])
    return arcsinh(np.concatenate([*columns, turning], dtype=np.float32).T)


def _limited(values: Floats, least: float, most: float) -> Floats:
    """As `clip`, which takes four times as long on so few."""
    return np.asarray(np.minimum(np.maximum(values, least), most))
