"""Lays the chosen candidates along their routes, as paths with covariances that a planner can use."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Strings, as_pairs
from ihmmgp_ros.records import Records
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
    steps_of,
)
from ihmmgp_ros.traffic.prediction.modes.priors import ROUTES, UNITS
from ihmmgp_ros.traffic.prediction.modes.selection import confidences_of
from ihmmgp_ros.traffic.prediction.residual.model import FirstPaths
from ihmmgp_ros.traffic.results import Paths
from ihmmgp_ros.traffic.tracks import RoadUserClass

_SETTLING_STEPS = 4  # in which a car that stays gets from its measured position to its likelier one
_UNHINDERED_SHARE = 0.2  # of the first path's probability, for the same path if nobody were in its way


def _spline_kernel(times: Floats) -> Floats:
    earlier, later = np.minimum(TIMES[KNOTS, None], times), np.maximum(TIMES[KNOTS, None], times)
    return np.asarray(earlier**2 * (3 * later - earlier))


# From values at the knots to the steps of the cubic spline through them that starts at rest.
_SPLINE_STEPS = step_lengths(
    np.linalg.inv(_spline_kernel(TIMES[KNOTS])).astype(float) @ _spline_kernel(TIMES)
)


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
    tracks, candidates = hypotheses.tracks, hypotheses.candidates
    # The unhindered path joins the candidates, as the last.
    ends = np.column_stack([candidates["offsets"][..., TYPICAL_KNOT], unhindered[:, TYPICAL_STEP]])
    ends[:, 0] = progress[:, TYPICAL_STEP]
    probabilities = np.column_stack([candidates["probabilities"], candidates["probabilities"][:, 0]])
    probabilities[:, [0, -1]] *= 1 - _UNHINDERED_SHARE, _UNHINDERED_SHARE
    confidences = confidences_of(ends / UNITS[tracks["class"], TYPICAL_KNOT, None], probabilities)
    order = np.argsort(-confidences, axis=1, kind="stable")
    rows, modes = np.nonzero(np.take_along_axis(confidences, order, axis=1))
    ranks = order[rows, modes]

    frenet = _frenet_steps(hypotheses, rows, ranks)
    for rank, own in ((0, progress), (ends.shape[1] - 1, unhindered)):
        frenet[ranks == rank] = step_lengths(own[rows[ranks == rank]])
    directions = hypotheses.first.routes.take(rows).directions_at(np.abs(frenet))
    steps = nearest_feasible(
        frenet * directions,
        tracks["speed"][rows],
        hypotheses.first.features.axes[rows],
        tracks["class"][rows],
    )

    count = len(horizons)
    offsets = np.zeros((len(rows), count), complex)
    offsets[:, 1:] = steps[:, : count - 1].cumsum(axis=1)
    stds = _stds(candidates["stds"][rows, ranks % (ends.shape[1] - 1)], horizons)
    leeway = (reach(tracks, horizons)[rows] - np.abs(offsets)) / np.sqrt(REGION_90)
    stds = np.maximum(np.minimum(stds, leeway[..., None]), POSITION_STD)
    jitters = tracks["jitter"][rows] * ~steps[:, : _SETTLING_STEPS + 1].any(axis=1)
    settling = jitters[:, None] * np.minimum(np.arange(count) / _SETTLING_STEPS, 1)
    climbs = tracks["slope"][rows, None] * np.abs(steps_of(offsets)).cumsum(axis=1)
    return Paths(
        track_ids=ids[rows],
        stamps_ns=tracks["stamp_ns"][rows],
        modes=modes,
        confidences=confidences[rows, ranks],
        horizons=horizons,
        positions=as_pairs(tracks["position"][rows, None] + offsets - settling),
        covariances=covariances_of(stds, directions.take(np.arange(count) - 1, axis=1, mode="clip")),
        heights=tracks["z"][rows, None] + climbs,
    )


def _frenet_steps(hypotheses: Hypotheses, rows: Ints, ranks: Ints) -> Points:
    """Return the (r, s) steps of candidates, which depart smoothly from their routes."""
    bases, offsets = hypotheses.routes[rows, ranks * (ranks < ROUTES)], hypotheses.candidates["offsets"]
    departures = offsets[rows, ranks % offsets.shape[1]] - bases[:, :STEPS].cumsum(axis=1)[:, KNOTS]
    steps = bases[:, :STEPS] + departures @ _SPLINE_STEPS
    has_wheels = hypotheses.tracks["class"][rows, None] != RoadUserClass.PEDESTRIAN.value
    backwards = np.minimum(bases[:, :STEPS].real, 0)  # only a route that turns the other way leads there
    progress = np.maximum.accumulate(np.maximum((steps.real - backwards).cumsum(axis=1), 0), axis=1)
    np.copyto(steps.real, step_lengths(progress) + backwards, where=has_wheels)
    is_own = ((ranks > 0) & (ranks < ROUTES))[:, None]
    return np.hstack([steps, steps[:, -1:] + is_own * (bases[:, STEPS:] - bases[:, STEPS - 1, None])])


def _stds(at_knots: Floats, horizons: Floats) -> Floats:
    """Interpolate (r, knots, 2) onto (r, h, 2). Outside the knots they grow as under random accelerations."""
    times = TIMES[KNOTS]
    weights = np.array([np.interp(horizons, times, row) for row in np.eye(len(KNOTS))])
    growth = (horizons / horizons.clip(times[0], times[-1])) ** 1.5
    return np.asarray((weights * growth).T @ at_knots)
