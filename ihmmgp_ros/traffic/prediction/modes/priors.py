"""Each track's candidate paths before anything is learned, at the knots and in Frenet coordinates.

The candidates are the first path, the other clusters of the neighbours, constant velocity, and a few
manoeuvres along the first path.
"""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, as_pairs
from ihmmgp_ros.records import Records, make_records
from ihmmgp_ros.traffic.prediction.calibration import POSITION_STD, PathKind
from ihmmgp_ros.traffic.prediction.clusters import MAX_CLUSTERS
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS, STEPS, TIMES, TYPICAL_KNOT, steps_of
from ihmmgp_ros.traffic.prediction.residual.features import INPUTS, USUAL_ERRORS
from ihmmgp_ros.traffic.prediction.residual.model import FirstPaths
from ihmmgp_ros.traffic.tracks import RoadUserClass

# Departures from the first path, in usual errors: faster, slower, much faster, and turns to either side.
_WHILE_MOVING = np.array([0.4, -0.6, 1.2, -0.2 + 0.2j, -0.2 - 0.2j])
_WHILE_WALKING = np.array([0.8, -1.2, -3.5, 0j, 0j])
# One that waits may set off sooner or later, and a pedestrian in any direction.
_WHILE_WAITING = np.array([0.3, 1.0, 2.5, 1.5 + 0.5j, 1.5 - 0.5j])
_WHILE_STANDING = np.array([1.2, -2.0, 3.5, 2.0j, -2.0j])
_ANCHORS = np.array([[_WHILE_WAITING, _WHILE_MOVING]] * 2 + [[_WHILE_STANDING, _WHILE_WALKING]])
_MANOEUVRE_SHARES = np.array(
    [[0.04, 0.04, 0.04, 0.01, 0.01], [0.2, 0.25, 0.1, 0.05, 0.05]]
)  # against the clusters' 1

MANOEUVRES = _ANCHORS.shape[2]
ROUTES = MAX_CLUSTERS + 1
"""How many candidates have a shape of their own."""
CANDIDATES = ROUTES + MANOEUVRES
UNITS = np.array([1.0, 0.5, 0.25])[:, None] * USUAL_ERRORS[KNOTS]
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

_STEADY_SHARE = 0.1
_TURNS = np.array([0, 0, 0, -0.15 + 0.25j, -0.15 - 0.25j])[:, None] * np.array([0.0, 0.3, 0.8, 1.2])
_STAYING = 1.0  # m; a path that goes less far stays put
_OTHER_STD = 0.3  # in usual errors
_LARGEST_INPUT = 8.0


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
    classes, units = tracks["class"], UNITS[tracks["class"]]
    own_offsets = routes[..., :STEPS].cumsum(axis=2)[..., KNOTS]
    progress = own_offsets[:, 0].real
    moves = np.minimum(progress[:, TYPICAL_KNOT] / (2 * units[:, TYPICAL_KNOT]), 1)
    mixture = np.column_stack([1 - moves, moves])
    manoeuvres = progress[:, None] + (mixture[:, None] @ _ANCHORS[classes])[:, 0, :, None] * units[:, None]
    manoeuvres += (
        _TURNS * (progress * np.minimum(1, 10 / np.maximum(tracks["speed"], 1))[:, None] ** 3)[:, None]
    )
    offsets = np.hstack([own_offsets, manoeuvres])
    shares = np.column_stack(
        [summaries["shares"], _STEADY_SHARE * (tracks["speed"] > 0), mixture @ _MANOEUVRE_SHARES]
    )
    has_no_way = (first.features.axes == 0) & (classes != RoadUserClass.PEDESTRIAN.value)
    shares[has_no_way, ROUTES:] = 0
    shares[tracks["is_parked"], 1:] = 0

    kinds = np.where(progress[:, -1] < _STAYING, PathKind.STAYING.value, PathKind.MOVING.value)
    is_known = summaries["similarity"] > 0
    stds = (
        summaries["stds"]
        * np.where(is_known[:, None], 1, units / UNITS[RoadUserClass.VEHICLE.value])[..., None]
    )
    departures = (offsets[:, 1:MAX_CLUSTERS, TYPICAL_KNOT] - progress[:, TYPICAL_KNOT, None]) / units[
        :, TYPICAL_KNOT, None
    ]
    own = [
        np.sqrt(progress / units) - 1,
        (progress - tracks["speed"][:, None] * TIMES[KNOTS]) / units,
        np.log(stds[:, TYPICAL_KNOT:] / units[:, TYPICAL_KNOT:, None]).reshape(-1, 4) / 2 + 1,
        np.angle(first.routes.directions[:, KNOTS[TYPICAL_KNOT:]] * first.features.axes.conj()[:, None] + 0j),
        as_pairs(departures).reshape(-1, 4) / 2,
        2 * np.sqrt(summaries["shares"][:, 1:]),
        np.column_stack([np.tanh(tracks["noise_speed"]), 2 * moves, np.minimum(tracks["waited"], 5) / 3]),
    ]
    return make_records(
        PRIOR,
        inputs=np.hstack([first.features.inputs, *own]).clip(-_LARGEST_INPUT, _LARGEST_INPUT),
        kind=kinds * is_known,
        offsets=offsets,
        shares=shares,
        first_stds=stds,
        **{"class": classes},
    )


def prior_stds(priors: Records) -> Floats:
    """Return the (n, CANDIDATES, knots, 2) standard deviations, along and across the route."""
    stds = np.empty((len(priors), CANDIDATES, len(KNOTS), 2), np.float32)
    stds[:, 1:] = (POSITION_STD + _OTHER_STD * UNITS)[priors["class"], None, :, None]
    stds[:, 0] = priors["first_stds"]
    return stds
