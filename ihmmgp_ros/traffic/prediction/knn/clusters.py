"""Clusters what a track's neighbours did, and adapts each cluster into a path for the track."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Records, as_pairs, make_records, unit
from ihmmgp_ros.traffic.prediction.calibration import POSITION_STD
from ihmmgp_ros.traffic.prediction.geometry import interpolate_rows, weighted_medians
from ihmmgp_ros.traffic.prediction.index.snippet_index import NEIGHBOURS
from ihmmgp_ros.traffic.prediction.kinematics import (
    KNOTS,
    STEPS,
    TIMES,
    TYPICAL_STEP,
    feasible_lengths,
    feasible_steps,
    kinematic_offsets,
    kinematic_progress,
    step_lengths,
)

MAX_CLUSTERS = 3

CLUSTER = np.dtype(
    [
        ("row", "i8"),  # of its track in the frame
        ("confidence", "f8"),
        ("similarity", "f8"),  # of the track's nearest neighbour: from 0, with none, to 1
        ("spread", "f8"),  # of the neighbours' progress at TYPICAL_STEP, in metres
        ("skew", "f8"),  # by how much its mean exceeds this path's
        ("members", "?", (NEIGHBOURS,)),  # which of the track's neighbours went this way
        ("offsets", "c16", (STEPS,)),  # from the track's position
        ("stds", "f8", (len(KNOTS), 2)),  # of all neighbours about this path, along and across it
    ]
)

_OF_FIRST = ("similarity", "spread", "skew", "stds")
_WIDENING = 0.1  # the less alike the nearest neighbour is, the more of them get weight
_UNLIKE = 6.0  # squared distance
_PROGRESS_SCALE = 2.5  # in the root of metres: waiting and driving 15 m are different clusters
_ANGLE_SCALE = 0.5  # rad
_SAME_CLUSTER = 2.0  # squared distance, on those two scales
_LEAST_SUPPORT = 0.06
_HEADING_RANGE = 15.0  # m over which a vehicle's own heading gives way to the route's
_UNSEEN_WEIGHT = 0.02  # of a neighbour's direction, beyond where it was seen to go
_LEAST_SPREAD = 0.03  # of the progress, even if all neighbours agree


def kinematic_clusters(tracks: Records, rows: Ints) -> Records:
    """Return a stand-in for each of the tracks at `rows`, which have no neighbours, from its own motion."""
    tracks = tracks.take(rows)
    offsets = kinematic_offsets(tracks) * tracks["heading"][:, None]
    stds = POSITION_STD + 0.05 * TIMES[KNOTS] ** 2 + 0.15 * np.abs(offsets[:, KNOTS])
    return make_records(CLUSTER, row=rows, confidence=1.0, offsets=offsets, stds=stds[..., None])


def neighbour_clusters(tracks: Records, rows: Ints, neighbours: Records, distances: Floats) -> Records:
    """Return the paths of the tracks at (n,) `rows` from their (n, k) neighbours, most confident first."""
    tracks = tracks.take(rows)
    weights = neighbour_weights(distances)
    # What carries over from a neighbour is the distance by which it outran its own kinematic path.
    residuals = neighbours["progress"] - kinematic_progress(neighbours)
    progress = np.maximum(kinematic_progress(tracks)[:, None] + residuals, 0)
    owners, members = _cluster(progress[..., -1], neighbours["directions"][..., -1], weights)

    own, medians = tracks.take(owners), weighted_medians(progress[owners], members)
    lengths = feasible_lengths(medians, own["speed"], own["class"])
    directions = _route(own, neighbours.take(owners, axis=0), members, lengths)
    offsets = feasible_steps(lengths, directions, own["heading"], own["class"]).cumsum(axis=1)

    outcomes = (step_lengths(progress) * neighbours["directions"]).cumsum(axis=2)[..., KNOTS]
    axes = np.where(directions == 0, 1, directions)[:, None, KNOTS]
    deviations = as_pairs((outcomes[owners] - offsets[:, None, KNOTS]) * axes.conj())
    variances = (weights[owners, :, None, None] * deviations**2).sum(axis=1)
    covered, reached = lengths.cumsum(axis=1), progress[..., TYPICAL_STEP]
    means = (weights * reached).sum(axis=1)
    return make_records(
        CLUSTER,
        row=rows[owners],
        confidence=members.sum(axis=1),
        similarity=similarity_of(distances)[owners],
        spread=np.sqrt((weights * (reached - means[:, None]) ** 2).sum(axis=1))[owners],
        skew=means[owners] - covered[:, TYPICAL_STEP],
        members=members > 0,
        offsets=offsets,
        stds=np.sqrt(variances + (POSITION_STD + _LEAST_SPREAD * covered[:, KNOTS, None]) ** 2),
    )


def first_clusters(clusters: Records, rows: Ints) -> Records:
    """Return the most confident cluster of each of the tracks at `rows`."""
    return clusters.take(np.searchsorted(clusters["row"], rows))


@cache
def summary_type(steps: int) -> np.dtype[Any]:
    """A summary holds all clusters of one track, the most confident first. Absent ones have no share."""
    return np.dtype(
        [
            *((name, CLUSTER[name]) for name in _OF_FIRST),
            ("shares", "f8", (MAX_CLUSTERS,)),
            ("offsets", "c16", (MAX_CLUSTERS, steps)),
        ]
    )


def summarise(clusters: Records, offsets: Points) -> Records:
    """Return the (n,) summaries of r clusters, given their (r, s) offsets."""
    rows = clusters["row"]
    ranks = np.arange(len(rows)) - np.searchsorted(rows, rows)
    firsts = clusters.compress(ranks == 0)
    summaries = make_records(summary_type(offsets.shape[1]), **{name: firsts[name] for name in _OF_FIRST})
    summaries["shares"][rows, ranks], summaries["offsets"][rows, ranks] = clusters["confidence"], offsets
    return summaries


def similarity_of(distances: Floats) -> Floats:
    """Turn (n, k) squared distances into the (n,) similarity of the nearest."""
    return np.asarray(np.exp(-distances.min(axis=1) / _UNLIKE))


def neighbour_weights(distances: Floats) -> Floats:
    """Turn (n, k) squared distances into weights that sum to 1."""
    nearest = distances.min(axis=1, keepdims=True)
    weights: Floats = np.exp((nearest - distances) / (1 + _WIDENING * nearest))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _cluster(progress: Floats, directions: Points, weights: Floats) -> tuple[Ints, Floats]:
    """Group (n, k) neighbours by their final progress and direction, around the peaks of their density.

    Returns:
        For each of r clusters, its (r,) track and the (r, k) weights of its members.
    """
    bearings = directions / _ANGLE_SCALE
    ends = np.array([np.sqrt(progress) / _PROGRESS_SCALE, bearings.real, bearings.imag], np.float32)
    apart = ((ends[..., None] - ends[..., None, :]) ** 2).sum(axis=0)
    similarity, unclaimed, rows = np.exp(-apart), weights, np.arange(len(weights))
    to_peaks = []
    for rank in range(MAX_CLUSTERS):
        support = (similarity @ unclaimed[..., None])[..., 0] * (unclaimed > 0)
        to_peak = apart[rows, support.argmax(axis=1)]
        is_peak = (support.max(axis=1, keepdims=True) > _LEAST_SUPPORT) | (rank == 0)
        to_peaks.append(np.where(is_peak, to_peak, np.inf))
        unclaimed = unclaimed * (to_peak > _SAME_CLUSTER)

    members = weights[:, None] * (np.argmin(to_peaks, axis=0)[:, None] == np.arange(MAX_CLUSTERS)[:, None])
    members = members[rows[:, None], np.argsort(-members.sum(axis=2), axis=1, kind="stable")]
    owners, ranks = np.nonzero(members.any(axis=2))
    return owners, members[owners, ranks]


def _route(tracks: Records, neighbours: Records, members: Floats, lengths: Floats) -> Points:
    """Return (r, STEPS) directions: where the (r, k) members headed at the places that the steps pass."""
    middles = np.column_stack([np.zeros(len(lengths)), lengths.cumsum(axis=1) - lengths / 2])
    leads = (tracks["position"][:, None] - neighbours["position"]) * neighbours["directions"][..., 0].conj()
    wanted = middles[:, None] + leads.real[..., None]
    knots = neighbours["progress"] - step_lengths(neighbours["progress"]) / 2
    directions = interpolate_rows(wanted, knots, neighbours["directions"])
    seen_weights = (
        np.where(wanted <= neighbours["reach"][..., None] + 1, 1.0, _UNSEEN_WEIGHT) * members[..., None]
    )
    route = unit((seen_weights * directions).sum(axis=1))
    headings = tracks["heading"][:, None]
    route = np.where(route == 0, headings, route)
    deviations = np.where(headings == 0, 0, np.angle(headings * route[:, :1].conj()))
    return np.asarray(route * np.exp(1j * deviations * np.exp(-middles / _HEADING_RANGE)))[:, 1:]
