"""The road users around each track, as inputs to the network, and its leader and blocker among them."""

import numpy as np
from scipy.spatial import cKDTree

from ihmmgp_ros.arrays import Bools, Ints, Records, Singles, arcsinh, join, make_records
from ihmmgp_ros.traffic.frames import Ego
from ihmmgp_ros.traffic.paths.situations import TRACK
from ihmmgp_ros.traffic.tracking.track_table import USUAL_SIZES
from ihmmgp_ros.traffic.tracks import RoadUserClass

OTHERS = 12
OTHER_INPUTS, OTHER_SIDEWAYS = 20, 5
"""How many inputs describe each of the others, and how many of the last ones a mirror turns negative."""
BRAKING_NEEDED = 4
"""Among them: the deceleration that avoids one."""

_PEDESTRIAN = RoadUserClass.PEDESTRIAN.value
_LOOK_AHEAD = 2.5  # s; the others are those nearest to where a track will be, as they will be then
_AHEAD = 6.0  # m more, so that one that waits looks into the junction
_SIGHT = 130.0  # m
_PARKED_COST, _PEDESTRIAN_COST = 14.0, 8.0  # m further away, so that they crowd out no vehicle
_HALF_LANE, _LANE_SPREAD = 1.5, 0.04  # m, and m more per m ahead
_RANGE = 25.0  # m over which a leader's closeness falls to 1/e
_USUAL_HEIGHT, _HEADROOM = 1.5, 1.5  # m
_ASIDE_COST = 10.0  # m further ahead, for each metre aside
_CLEARANCE = 1.2  # times the distance at which two touch
_SAME_WAY = 0.7  # the least cosine between two headings
_SLOPE_DOUBT = 0.03
_NOBODY = np.zeros(1, TRACK)


def describe_surroundings(tracks: Records, ego: Ego | None) -> Singles:
    """Return the network's (n, OTHER_INPUTS, OTHERS), and fill in the leaders and blockers in place."""
    obstacles = tracks["is_obstacle"].nonzero()[0]
    scene = join(tracks.take(obstacles), *([_as_track(ego)] if ego else []), _NOBODY)
    rows = _nearest(tracks, scene[:-1])
    is_there = (rows < len(scene) - 1) & (scene["key"][rows] != tracks["key"][:, None])
    to_own_axes = tracks["axis"].conj()[:, None]
    offsets = (scene["position"][rows] - tracks["position"][:, None]).astype(np.complex64) * to_own_axes
    headings, x, y = scene["heading"][rows] * to_own_axes, offsets.real, offsets.imag
    if len(tracks) and tracks["z"].max() - tracks["z"].min() > _HEADROOM:
        is_there &= _are_level(tracks, scene, rows, x)
    columns = [
        scene[name] for name in ("speed", "acceleration", "curvature", "waited", "length", "is_parked")
    ]
    facts = np.array([*columns, scene["class"] == _PEDESTRIAN], np.float32).take(rows, axis=1)
    speeds, accelerations, curvatures, waited, lengths, is_parked, is_pedestrian = facts

    # A track with nobody ahead in its lane counts as its own leader, infinitely far away.
    is_ahead = is_there & (x > 1)
    is_in_lane = is_ahead & (np.abs(y) < _HALF_LANE + _LANE_SPREAD * x)
    may_lead = is_in_lane & (headings.real >= 0) & (is_parked == 0)
    distances = np.where(may_lead, x, np.inf)
    leaders = np.arange(len(tracks)), distances.argmin(axis=1)
    tracks["leader_closeness"] = np.exp(distances[leaders] / -_RANGE)
    tracks["leader_speed"] = np.where(may_lead[leaders], speeds[leaders], tracks["speed"])
    tracks["leader_acceleration"] = np.where(
        may_lead[leaders], accelerations[leaders], tracks["acceleration"]
    )

    nearest = leaders[0], np.where(is_in_lane, x + _ASIDE_COST * np.abs(y), np.inf).argmin(axis=1)
    is_blocked, blockers = is_in_lane[nearest] & (tracks["class"] != _PEDESTRIAN), rows[nearest]
    tracks["blocker_offset"] = offsets[nearest]
    tracks["blocker_row"] = np.concatenate([obstacles, [-1, -1]])[blockers]
    tracks["blocker_clearance"] = is_blocked * _CLEARANCE * (lengths[nearest] + tracks["length"]) / 2
    tracks["blocker_leads"] = (headings.real[nearest] > _SAME_WAY) & (scene["class"][blockers] == 0)

    velocities = headings * speeds - tracks["speed"][:, None]
    gaps = np.maximum(x - (lengths + tracks["length"][:, None]) / 2, 0.5)
    in_lane, squares = np.exp(np.maximum(y * y / -4, -20)) * is_ahead, x * x + y * y
    # When and how near it passes the ground just ahead, if both keep their velocities.
    ahead = offsets - _AHEAD
    soon = -(ahead * velocities.conj()).real / (velocities.real**2 + velocities.imag**2 + 1)
    soon = np.minimum(np.maximum(soon, -1), 8)
    inputs = np.array(
        [
            is_there,
            x / 20,
            2 * in_lane,
            3 * in_lane * np.exp(gaps / -8),
            in_lane * np.minimum(np.minimum(velocities.real, 0) ** 2 / (2 * gaps), 8),
            20 / (squares + 10),
            headings.real,
            velocities.real / 5,
            speeds / 5,
            accelerations,
            np.log1p(waited) / 2,
            soon / 3,
            2 * np.exp(np.abs(ahead + soon * velocities) / -5),
            is_parked,
            is_pedestrian,
            arcsinh(y / 3),
            2 * headings.imag,
            velocities.imag / 5,
            20 * curvatures,
            arcsinh(200 * y / (squares + 100)),  # the curvature of the arc that leads to it
        ]
    )
    inputs *= is_there
    return inputs.swapaxes(0, 1)


def _nearest(tracks: Records, scene: Records) -> Ints:
    """Return (n, OTHERS) rows of the scene, or its length where it has too few."""
    places = scene["position"] + scene["heading"] * scene["speed"] * (0.8 * _LOOK_AHEAD)
    costs = _PARKED_COST * scene["is_parked"] + _PEDESTRIAN_COST * (scene["class"] == _PEDESTRIAN)
    tree = cKDTree(np.array([places.real, places.imag, costs]).T, balanced_tree=False, compact_nodes=False)
    places = tracks["position"] + tracks["heading"] * (tracks["speed"] * _LOOK_AHEAD + _AHEAD)
    queries = np.array([places.real, places.imag, np.zeros(len(places))]).T
    return np.asarray(tree.query(queries, OTHERS, distance_upper_bound=_SIGHT)[1])


def _are_level(tracks: Records, scene: Records, rows: Ints, ahead: Singles) -> Bools:
    """Return which of the others are neither above a track nor below it."""
    own, others = (np.maximum(each["height"], _USUAL_HEIGHT) / 2 for each in (tracks, scene))
    rises = scene["z"][rows] - tracks["z"][:, None] - tracks["slope"][:, None] * ahead
    return np.asarray(np.abs(rises) < own[:, None] + others[rows] + _HEADROOM + _SLOPE_DOUBT * np.abs(ahead))


def _as_track(ego: Ego) -> Records:
    return make_records(
        TRACK,
        position=[ego.position],
        heading=ego.heading,
        speed=max(ego.speed, 0),
        length=USUAL_SIZES[RoadUserClass.VEHICLE, 0],
        z=ego.height,
    )
