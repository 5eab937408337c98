"""Each track's candidate paths before anything is learned, at the knots and in Frenet coordinates.

The candidates are the first path, the other clusters of the neighbours, constant velocity, and a few
manoeuvres along the first path.
"""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Records, as_pairs, make_records
from ihmmgp_ros.traffic.prediction.calibration import POSITION_STD, PathKind
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS, STEPS, TIMES, TYPICAL_KNOT, steps_of
from ihmmgp_ros.traffic.prediction.knn.clusters import MAX_CLUSTERS
from ihmmgp_ros.traffic.prediction.residual.features import INPUTS, LARGEST_INPUT, USUAL_ERRORS
from ihmmgp_ros.traffic.prediction.residual.model import FirstPaths
from ihmmgp_ros.traffic.tracks import RoadUserClass

# The manoeuvres are faster, slower, much faster, left, right and stopping. These are their departures from
# the first path, in usual errors. One that waits may set off sooner or later, and a pedestrian any way.
_DRIVING = (0.4, -0.6, 1.2, -0.2 + 0.2j, -0.2 - 0.2j, 0)
_WAITING = (0.3, 1.0, 2.5, 1.5 + 0.5j, 1.5 - 0.5j, 0.6)
_WALKING = (0.7, -0.8, 3.0, 0.9j, -0.9j, -1.0)
_STANDING = (1.2, -2.0, 3.5, 2.0j, -2.0j, 0.5)
_ANCHORS = np.array([[_WAITING, _DRIVING], [_WAITING, _DRIVING], [_STANDING, _WALKING]])
# A turn on wheels and a stop depart further at each knot, by these shares of the progress.
_TURN, _STOP = (-0.15 + 0.25j) * np.array([0.0, 0.3, 0.8, 1.2]), np.array([-0.15, -0.3, -0.5, -0.69])
_TURNING_SPEED = 10.0  # m/s, above which turns flatten

# Their odds against the clusters' 1, while waiting and while moving.
_MANOEUVRE_SHARES = np.array([[0.03, 0.03, 0.03, 0.01, 0.01, 0.03], [0.2, 0.2, 0.1, 0.05, 0.05, 0.08]])
_STEADY_SHARE = 0.1

ROUTES = MAX_CLUSTERS + 1
"""How many candidates have a shape of their own."""
CANDIDATES = ROUTES + len(_DRIVING)
_CLASS_SCALES = np.array([1.0, 0.5, 0.25])
UNITS = _CLASS_SCALES[:, None] * USUAL_ERRORS[KNOTS]
"""m. The usual errors at the knots, by class."""

PRIOR = np.dtype(
    [
        ("inputs", "f2", (INPUTS + 23,)),
        ("class", "i1"),
        ("kind", "i1"),  # of the first path
        ("offsets", "c8", (CANDIDATES, len(KNOTS))),
        ("shares", "f4", (CANDIDATES,)),  # 0 for a cluster that is absent
        ("first_stds", "f4", (len(KNOTS), 2)),
    ]
)

_STAYING = 1.0  # m; a path that goes less far stays put
_OTHER_STD = 0.3  # in usual errors


def frenet_routes(summaries: Records, first: FirstPaths) -> Points:
    """Return the (n, ROUTES, s) steps of the candidates that have a shape of their own."""
    steps = np.repeat(first.lengths[:, None] + 0j, ROUTES, axis=1)
    rows, ranks = summaries["shares"][:, 1:].nonzero()
    steps[rows, 1 + ranks] = first.routes.take(rows).to_frenet(
        steps_of(summaries["offsets"][rows, 1 + ranks])
    )
    steady = steps_of(first.features.steady) * first.features.axes[:, None]
    steps[:, -1] = first.routes.to_frenet(steady.take(np.arange(steps.shape[2]), axis=1, mode="clip"))
    return steps


def make_priors(tracks: Records, summaries: Records, first: FirstPaths, routes: Points) -> Records:
    """Return the (n,) priors of tracks, given their k-NN summaries, first paths and `frenet_routes`."""
    classes, is_known = tracks["class"], summaries["similarity"] > 0
    offsets = routes[..., :STEPS].cumsum(axis=2)[..., KNOTS]
    progress = offsets[:, 0].real
    moving = np.minimum(progress[:, TYPICAL_KNOT] / (2 * UNITS[classes, TYPICAL_KNOT]), 1)
    mixtures = np.column_stack([1 - moving, moving])

    steady_shares = _STEADY_SHARE * (tracks["speed"] > 0)
    shares = np.column_stack([summaries["shares"], steady_shares, mixtures @ _MANOEUVRE_SHARES])
    shares[(first.features.axes == 0) & (classes != RoadUserClass.PEDESTRIAN.value), ROUTES:] = 0
    shares[tracks["is_parked"], 1:] = 0

    # Without neighbours, a summary has the spread of a car.
    stds = summaries["stds"] * np.where(is_known, 1, _CLASS_SCALES[classes])[:, None, None]
    kinds = np.where(progress[:, -1] < _STAYING, PathKind.STAYING.value, PathKind.MOVING.value)
    inputs = np.column_stack(
        [first.features.inputs, *_path_inputs(tracks, first, offsets, shares, stds), 2 * moving]
    )
    return make_records(
        PRIOR,
        inputs=inputs.clip(-LARGEST_INPUT, LARGEST_INPUT),
        kind=np.where(is_known, kinds, PathKind.KINEMATIC.value),
        offsets=np.hstack([offsets, _manoeuvres(tracks, progress, mixtures)]),
        shares=shares,
        first_stds=stds,
        **{"class": classes},
    )


def prior_stds(priors: Records) -> Floats:
    """Return the (n, CANDIDATES, knots, 2) standard deviations, along and across the route."""
    stds = np.empty((len(priors), CANDIDATES, len(KNOTS), 2))
    stds[:, 1:] = (POSITION_STD + _OTHER_STD * UNITS)[priors["class"], None, :, None]
    stds[:, 0] = priors["first_stds"]
    return stds


def _manoeuvres(tracks: Records, progress: Floats, mixtures: Floats) -> Points:
    """Return (n, 6, knots) offsets, given the progress and (n, 2) mixtures of waiting and moving."""
    anchors = (mixtures[:, None] @ _ANCHORS[tracks["class"]])[:, 0]
    offsets = progress[:, None] + anchors[..., None] * UNITS[tracks["class"], None]
    turns = _TURN * progress / np.maximum(tracks["speed"][:, None] / _TURNING_SPEED, 1) ** 3
    turns[tracks["class"] == RoadUserClass.PEDESTRIAN.value] = 0
    offsets[:, -3:] += np.stack([turns, turns.conj(), _STOP * progress], axis=1)
    return np.asarray(offsets)


def _path_inputs(
    tracks: Records, first: FirstPaths, offsets: Points, shares: Floats, stds: Floats
) -> list[Floats]:
    """Describe the first path, its spread and the other clusters, in columns of about unit size."""
    units, progress, later = UNITS[tracks["class"]], offsets[:, 0].real, slice(TYPICAL_KNOT, None)
    ends = offsets[:, :MAX_CLUSTERS, TYPICAL_KNOT] / units[:, TYPICAL_KNOT, None]
    return [
        np.sqrt(progress / units) - 1,
        (progress - tracks["speed"][:, None] * TIMES[KNOTS]) / units,
        np.log(stds[:, later] / units[:, later, None]).reshape(-1, 4) / 2 + 1,
        np.angle(first.routes.directions[:, KNOTS[later]] * first.features.axes.conj()[:, None] + 0j),
        as_pairs(ends[:, 1:] - ends[:, :1]).reshape(-1, 4) / 2,
        2 * np.sqrt(shares[:, 1:MAX_CLUSTERS]),
        np.tanh(tracks["noise_speed"]),
        np.minimum(tracks["waited"], 5) / 3,
    ]
