"""Carries paths forward to a later message. Routes stay, and the progress along them is estimated again."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Records, make_records, unit
from ihmmgp_ros.traffic.prediction.geometry import interpolate_rows, last_nonzero
from ihmmgp_ros.traffic.prediction.index.snippet_index import NEIGHBOURS
from ihmmgp_ros.traffic.prediction.index.snippets import COORDINATES, coordinates, squared_distances
from ihmmgp_ros.traffic.prediction.kinematics import (
    KNOTS,
    MAX_ACCELERATION,
    STEPS,
    feasible_lengths,
    kinematic_progress,
)
from ihmmgp_ros.traffic.prediction.knn.clusters import (
    CLUSTER,
    MAX_CLUSTERS,
    neighbour_weights,
    similarity_of,
)
from ihmmgp_ros.traffic.prediction.knn.neighbours import Neighbours
from ihmmgp_ros.traffic.results import PATH_STEP

_CHANGED = 2.0  # by which the squared distance to the nearest neighbour may grow, before they no longer fit
_FAR = 1000.0  # m by which a route runs straight on past its end


@cache
def plan_type(steps: int) -> np.dtype[Any]:
    """A plan is all that there is to carry forward for one track, whose paths have so many steps."""
    points = steps + 2
    plan = [
        ("key", "i8"),
        ("frame", "i8"),  # the count of frames when it was made
        ("is_learned", "?"),
        ("limit", "f8"),  # of the squared distance to the nearest neighbour
        ("coordinates", "f8", (COORDINATES, NEIGHBOURS)),
        ("penalties", "f8", (NEIGHBOURS,)),
        ("members", "?", (MAX_CLUSTERS, NEIGHBOURS)),
        ("spread", "f8"),
        ("skew", "f8", (MAX_CLUSTERS,)),
        ("residuals", "f8", (MAX_CLUSTERS, STEPS)),  # the progress beyond the kinematic one
        ("stds", "f8", (MAX_CLUSTERS, len(KNOTS), 2)),
        ("route", "c16", (MAX_CLUSTERS, points)),
        ("reached", "f8", (MAX_CLUSTERS, points)),  # metres along the route
    ]
    return np.dtype(plan, align=True)


def make_plans(tracks: Records, neighbours: Neighbours, clusters: Records, offsets: Points) -> Records:
    """Return a plan for each track that was searched for, given all (r, s) offsets."""
    own = tracks.take(neighbours.rows)
    firsts, stops = (
        np.searchsorted(clusters["row"], neighbours.rows, side)[:, None] for side in ("left", "right")
    )
    wanted = firsts + np.arange(MAX_CLUSTERS)
    paths = np.minimum(wanted, stops - 1)
    starts = tracks.take(clusters["row"])
    routes = np.column_stack([np.zeros(len(offsets)), offsets])
    onward = unit(last_nonzero(np.column_stack([starts["heading"], np.diff(routes)]))[:, -1])
    routes = np.column_stack([routes, routes[:, -1] + _FAR * onward])
    reached = np.abs(np.diff(routes, prepend=0)).cumsum(axis=1)[paths]
    places = coordinates(neighbours.snippets, 0j)
    return make_records(
        plan_type(offsets.shape[1]),
        key=own["key"],
        is_learned=clusters["similarity"][paths[:, 0]] > 0,
        limit=neighbours.distances.min(axis=1) + _CHANGED,
        coordinates=places.swapaxes(0, 1),
        penalties=neighbours.distances - squared_distances(own[:, None], places),
        members=clusters["members"][paths] & (wanted < stops)[..., None],
        spread=clusters["spread"][paths[:, 0]],
        skew=clusters["skew"][paths],
        residuals=reached[..., 1 : STEPS + 1] - kinematic_progress(own)[:, None],
        stds=clusters["stds"][paths],
        route=own["position"][:, None, None] + routes[paths],
        reached=reached,
    )


def distances_now(tracks: Records, plans: Records) -> Floats:
    """Return the (n, k) squared distances from tracks to the neighbours of their plans."""
    return np.asarray(
        squared_distances(tracks[:, None], plans["coordinates"].swapaxes(0, 1)) + plans["penalties"]
    )


def carried_clusters(
    tracks: Records, rows: Ints, plans: Records, distances: Floats
) -> tuple[Records, Points]:
    """Return the clusters and the (r, s) offsets of the tracks at `rows`, which have these learned plans."""
    tracks = tracks.take(rows)
    supports = (plans["members"] @ neighbour_weights(distances)[..., None])[..., 0]
    order = np.argsort(-supports, axis=1, kind="stable")
    owners, ranks = np.nonzero(-np.sort(-supports, axis=1))
    chosen = owners, order[owners, ranks]

    progress = kinematic_progress(tracks)[owners] + plans["residuals"][chosen]
    lengths = feasible_lengths(progress, tracks["speed"][owners], tracks["class"][owners])
    offsets = _along(plans["route"][chosen], plans["reached"][chosen], tracks["position"][owners], lengths)
    clusters = make_records(
        CLUSTER,
        row=rows[owners],
        confidence=supports[chosen] / supports.sum(axis=1)[owners],
        similarity=similarity_of(distances)[owners],
        spread=plans["spread"][owners],
        skew=plans["skew"][chosen],
        stds=plans["stds"][chosen],
    )
    return clusters, offsets


def _along(routes: Points, reached: Floats, positions: Points, lengths: Floats) -> Points:
    """Step along (r, s + 2) routes from (r,) positions: by (r, STEPS) lengths, then at their own pace."""
    pace = np.diff(reached[:, STEPS:-1])
    leeway = MAX_ACCELERATION * PATH_STEP**2 * np.arange(1, pace.shape[1] + 1)
    pace = pace.clip(lengths[:, -1:] - leeway, lengths[:, -1:] + leeway)
    ahead = unit(routes[np.arange(len(routes)), (reached > 0).argmax(axis=1)] - routes[:, 0])
    start = np.maximum(((positions - routes[:, 0]) * ahead.conj()).real, 0)
    points = interpolate_rows(np.column_stack([start, lengths, pace]).cumsum(axis=1), reached, routes)
    return np.asarray(points[:, 1:] - points[:, :1])
