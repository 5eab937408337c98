"""Lays the chosen candidates along their routes, as paths with covariances that a planner can use."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Records, Strings, as_pairs
from ihmmgp_ros.traffic.prediction.calibration import POSITION_STD, REGION_90, covariances_of
from ihmmgp_ros.traffic.prediction.kinematics import (
    KNOTS,
    STEPS,
    TIMES,
    TYPICAL_KNOT,
    TYPICAL_STEP,
    nearest_feasible,
    reach,
    step_lengths,
)
from ihmmgp_ros.traffic.prediction.modes.priors import CANDIDATES, ROUTES, UNITS
from ihmmgp_ros.traffic.prediction.modes.selection import confidences_of
from ihmmgp_ros.traffic.prediction.residual.model import FirstPaths
from ihmmgp_ros.traffic.results import PATH_STEP, Paths
from ihmmgp_ros.traffic.tracks import RoadUserClass

_SETTLING_STEPS = 4  # in which a car that stays gets from its measured position to its likelier one
_UNHINDERED = CANDIDATES  # the column of the first path as it would be with nobody in its way
_UNHINDERED_SHARE = 0.2  # of the first path's probability


def _spline_kernel(times: Floats) -> Floats:
    earlier, later = np.minimum(TIMES[KNOTS, None], times), np.maximum(TIMES[KNOTS, None], times)
    return np.asarray(earlier**2 * (3 * later - earlier))


# From values at the knots to the steps of the cubic spline through them that starts at rest.
_SPLINE_STEPS = step_lengths(np.linalg.inv(_spline_kernel(TIMES[KNOTS])).real @ _spline_kernel(TIMES))


@dataclass(frozen=True)
class Hypotheses:
    """All that the models say of n tracks, each by itself.

    Attributes:
        tracks: Their situations.
        summaries: Their k-NN paths.
        first: The residual model's.
        routes: (n, ROUTES, s) the Frenet steps of the candidates that have a shape of their own.
        priors: The mode model's input.
        candidates: Its output.
    """

    tracks: Records
    summaries: Records
    first: FirstPaths
    routes: Points
    priors: Records
    candidates: Records


def make_paths(
    ids: Strings, hypotheses: Hypotheses, unhindered: Floats, progress: Floats, horizons: Floats
) -> Paths:
    """Return the paths, given the (n, s) progress of the first ones, without and with others in their way."""
    tracks, first = hypotheses.tracks, hypotheses.first
    confidences = _confidences(hypotheses, unhindered, progress)
    order = np.argsort(-confidences, axis=1, kind="stable")
    rows, modes = np.nonzero(np.take_along_axis(confidences, order, axis=1))
    columns = order[rows, modes]
    ranks = np.where(columns == _UNHINDERED, 0, columns)  # among the candidates

    frenet = _frenet_steps(hypotheses, rows, ranks)
    for column, own in ((0, progress), (_UNHINDERED, unhindered)):
        frenet[columns == column] = step_lengths(own[rows[columns == column]])
    directions = first.routes.take(rows).directions_at(np.abs(frenet))
    speeds, classes = tracks["speed"][rows], tracks["class"][rows]
    steps = nearest_feasible(frenet * directions, speeds, first.features.axes[rows], classes)

    points = np.arange(len(horizons))
    jitters = tracks["jitter"][rows] * ~steps[:, : _SETTLING_STEPS + 1].any(axis=1)
    settling = jitters[:, None] * np.minimum(points / _SETTLING_STEPS, 1)
    steps = np.column_stack([np.zeros(len(rows)), steps[:, : points[-1]]])
    offsets = steps.cumsum(axis=1)

    # No ellipse reaches further than the road user could.
    leeway = (reach(tracks, horizons)[rows] - np.abs(offsets)) / np.sqrt(REGION_90)
    stds = _std_weights(len(points)) @ hypotheses.candidates["stds"][rows, ranks]
    stds = np.maximum(np.minimum(stds, leeway[..., None]), POSITION_STD)
    return Paths(
        track_ids=ids[rows],
        stamps_ns=tracks["stamp_ns"][rows],
        modes=modes,
        confidences=confidences[rows, columns],
        horizons=horizons,
        positions=as_pairs(tracks["position"][rows, None] + offsets - settling),
        covariances=covariances_of(stds, directions.take(points - 1, axis=1, mode="clip")),
        heights=tracks["z"][rows, None] + tracks["slope"][rows, None] * np.abs(steps).cumsum(axis=1),
    )


def no_paths(horizons: Floats) -> Paths:
    """Return the paths of no tracks."""
    none, shape = np.zeros(0, np.int64), (0, len(horizons))
    return Paths(
        track_ids=none.astype(str),
        stamps_ns=none,
        modes=none,
        confidences=np.zeros(0),
        horizons=horizons,
        positions=np.zeros((*shape, 2)),
        covariances=np.zeros((*shape, 2, 2)),
        heights=np.zeros(shape),
    )


def _confidences(hypotheses: Hypotheses, unhindered: Floats, progress: Floats) -> Floats:
    """Return (n, CANDIDATES + 1) those of the candidates, and of the unhindered path."""
    candidates, units = hypotheses.candidates, UNITS[hypotheses.tracks["class"], TYPICAL_KNOT, None]
    ends = np.column_stack([candidates["offsets"][..., TYPICAL_KNOT], unhindered[:, TYPICAL_STEP]])
    ends[:, 0] = progress[:, TYPICAL_STEP]
    probabilities = np.column_stack([candidates["probabilities"], candidates["probabilities"][:, 0]])
    probabilities[:, [0, _UNHINDERED]] *= 1 - _UNHINDERED_SHARE, _UNHINDERED_SHARE
    return confidences_of(ends / units, probabilities)


def _frenet_steps(hypotheses: Hypotheses, rows: Ints, ranks: Ints) -> Points:
    """Return the (r, s) steps of candidates, which depart smoothly from their routes."""
    bases, offsets = (
        hypotheses.routes[rows, np.where(ranks < ROUTES, ranks, 0)],
        hypotheses.candidates["offsets"],
    )
    departures = offsets[rows, ranks] - bases[:, :STEPS].cumsum(axis=1)[:, KNOTS]
    steps = bases[:, :STEPS] + departures @ _SPLINE_STEPS
    has_wheels = hypotheses.tracks["class"][rows, None] != RoadUserClass.PEDESTRIAN.value
    backwards = np.minimum(bases[:, :STEPS].real, 0)  # only a route that turns the other way leads there
    progress = np.maximum.accumulate(np.maximum((steps.real - backwards).cumsum(axis=1), 0), axis=1)
    np.copyto(steps.real, step_lengths(progress) + backwards, where=has_wheels)
    # After STEPS a candidate keeps its last step, and any change that its own route then makes.
    is_own = ((ranks > 0) & (ranks < ROUTES))[:, None]
    return np.hstack([steps, steps[:, -1:] + is_own * (bases[:, STEPS:] - bases[:, STEPS - 1, None])])


@cache
def _std_weights(points: int) -> Floats:
    """(points, knots) interpolate a spread. Outside the knots, it grows as under random accelerations."""
    horizons, times = PATH_STEP * np.arange(points), TIMES[KNOTS]
    weights = np.array([np.interp(horizons, times, row) for row in np.eye(len(KNOTS))])
    return np.asarray(weights * (horizons / horizons.clip(times[0], times[-1])) ** 1.5).T
