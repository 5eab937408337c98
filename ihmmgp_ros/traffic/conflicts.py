"""Who may be in the way of a plan, by the post-encroachment time of every path with it.

A road user keeps to one of its paths, but runs ahead of it or behind, and to one side, by so many standard
deviations of its ellipses. The probability of a conflict is the weight of the deviations that lead to one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import (
    Bools,
    Floats,
    Ints,
    Points,
    Singles,
    Strings,
    arcsinh,
    as_pairs,
    as_points,
    axes_of,
    forward_filled,
    unit,
)
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic.results import Paths
from ihmmgp_ros.traffic.tracks import NANOSECONDS

LENGTH, WIDTH = 4.7, 1.9
"""m, of the vehicle, and of a road user whose size is not given."""
MARGIN = 1.5
"""s."""
THRESHOLD = 0.15

_PLAN_STEP = 0.25  # s
_LEAST_STEP, _LEAST_PLAN_STEP = 0.25, 0.01  # m; anything shorter shows no direction
_LEAST_PROBABILITY = 0.005
_HALF_LANE, _SAME_WAY = 1.5, 0.5  # m, and the least cosine between two headings
_WIDEST = 3.0  # standard deviations; a path that needs more to reach the plan is left out
_FARTHEST = 1e8  # m
_HEADROOM, _STEEPEST = 3.5, 0.12  # m between two levels; and m more for each metre of the plan, for a hill
_SLOPE_DOUBT = 0.03  # likewise, for each metre of a path
_TALLEST_BRIDGE = 20.0  # m; heights that differ by more are not in one datum
_PATHS_AT_ONCE = 128  # their intermediate arrays fit in the processor's cache

# Errors have a sharper peak and longer tails than a Gaussian's, so each axis takes Laplace's distribution.
_COUNT, _FINEST, _GROWTH = 31, 0.35, 0.21  # the deviations are densest where they are likeliest
_DEVIATIONS = _FINEST * np.sinh(_GROWTH * (np.arange(_COUNT) - _COUNT // 2))
_EDGES = math.sqrt(2) * (_DEVIATIONS[1:] + _DEVIATIONS[:-1]) / 2
_WEIGHTS = np.diff(np.sign(_EDGES) * -np.expm1(-np.abs(_EDGES)), prepend=-1, append=1).astype(np.float32) / 2
_PAIR_WEIGHTS = np.outer(_WEIGHTS, _WEIGHTS).ravel()
_FROM = 1 - np.tri(_COUNT + 1, _COUNT, -1, np.float32)
_RANGES = (_FROM[:, None] * (1 - _FROM)).reshape(-1, _COUNT)  # 1 from each first deviation up to each other
# From a covariance to the mean of its variances, and the two parts of what its major axis has more.
_TO_AXES = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0]]) / 2
_OWN_SHARE = 0.5  # of a first path's ellipse, which also holds the outcomes that its other paths stand for


@dataclass(frozen=True)
class Conflicts:
    """The k road users that may be in the way of a plan, the likeliest first. It is advisory.

    Attributes:
        track_ids: (k,).
        probabilities: (k,) that each uses the plan's ground within the margin of the vehicle.
        is_clear: Whether the probability of any conflict is under the threshold.
        times: (k,) seconds after the paths' stamp at which the vehicle is where each is likeliest.
        positions: (k, 2) where it is then, in map coordinates.
        horizon: Seconds after the stamp up to which the plan was checked.
    """

    track_ids: Strings
    probabilities: Floats
    is_clear: bool
    times: Floats
    positions: Floats
    horizon: float


class _Plan(NamedTuple):
    """The ground that the vehicle sweeps around each of (j,) times, as rectangles."""

    times: Floats
    centres: Points
    headings: Points  # 0 if it is not known
    half_lengths: Floats
    half_width: float
    heights: Floats | None


class _Routes(NamedTuple):
    """c paths of s points, as lines along which their road users advance."""

    points: Points
    headings: Points  # 0 until one is known
    progress: Floats
    heights: Floats | None
    stds: Singles  # (2, c, s) along and across
    ages: Floats  # (c, 1) seconds from their own stamps to the latest
    step: float  # s between points


class _Overlaps(NamedTuple):
    """For c routes and j rectangles, the least and the most progress and sidestep at which they overlap."""

    enters: Floats
    leaves: Floats
    right: Floats
    left: Floats


def find_conflicts(
    paths: Paths,
    times: ArrayLike,
    positions: ArrayLike,
    *,
    length: float = LENGTH,
    width: float = WIDTH,
    yaw: float | None = None,
    heights: ArrayLike | None = None,
    margin: float = MARGIN,
    threshold: float = THRESHOLD,
) -> Conflicts:
    """Check a plan against every path, as far as both reach. Whoever follows in its lane is no conflict.

    Args:
        paths: Of an answer, or of a frame.
        times: (s,) rising seconds after the paths' latest stamp.
        positions: (s, 2) of the vehicle's centre at those times, in map coordinates.
        length: The vehicle's, in metres.
        width: Likewise.
        yaw: Its heading, in radians. Only a plan that never moves needs it.
        heights: (s,) the z of those positions. With them, traffic above or below the plan is no conflict.
        margin: The seconds that must pass between the vehicle's use of any ground and another's.
        threshold: The probability of any conflict, from which the plan is not clear.

    Raises:
        InputError: If the plan is malformed, is over, or begins only after the paths end.
    """
    if not (0 < length < 100 and 0 < width < 100 and 0 <= margin < 100 and 0 < threshold <= 1):
        raise InputError("length and width must be over 0, margin 0 or more, and threshold a probability")
    plan = _swept(*_checked(times, positions, heights, paths.horizons[-1]), length, width, yaw)
    sizes = np.full((len(paths.modes), 2), (LENGTH, WIDTH)) if paths.sizes is None else paths.sizes
    gaps = _least_gaps(paths, sizes, plan)
    rows = ((gaps <= 0) & (sizes[:, 0] > 0)).nonzero()[0]

    # A road user that cannot be placed may be anywhere.
    risks, is_following = np.isnan(gaps).astype(float), np.zeros(len(gaps), bool)
    by_place = np.zeros((len(gaps), len(plan.times)))
    for first in range(0, len(rows), _PATHS_AT_ONCE):
        some = rows[first : first + _PATHS_AT_ONCE]
        routes = _routes(paths, some)
        overlaps, is_following[some] = _overlaps(routes, sizes[some], plan)
        in_time, in_lane = deviations = _deviations(routes, overlaps, plan.times, margin)
        risks[some] = (in_time.swapaxes(1, 2) @ in_lane > 0).reshape(len(some), -1) @ _PAIR_WEIGHTS
        shares = (deviations.reshape(-1, _COUNT) @ _WEIGHTS).reshape(2, len(some), -1)
        by_place[some] = paths.confidences[some, None] * shares[0] * shares[1]

    firsts = (paths.modes == 0).nonzero()[0]
    totals = np.minimum(np.add.reduceat(paths.confidences * risks, firsts), 1) * ~is_following[firsts]
    order = np.argsort(-totals, kind="stable")[: np.count_nonzero(totals >= _LEAST_PROBABILITY)]
    worst = np.add.reduceat(by_place, firsts)[order].argmax(axis=1)
    return Conflicts(
        track_ids=paths.track_ids[firsts[order]],
        probabilities=totals[order],
        is_clear=bool(1 - (1 - totals[order]).prod() < threshold),
        times=plan.times[worst],
        positions=as_pairs(plan.centres[worst]),
        horizon=float(plan.times[-1]),
    )


def _checked(
    times: ArrayLike, positions: ArrayLike, heights: ArrayLike | None, horizon: float
) -> tuple[Floats, Points, Floats | None]:
    """Return the plan at even times, from the paths' stamp to their end at most."""
    try:
        times, positions = np.asarray(times, float), np.asarray(positions, float)
        z = None if heights is None else np.broadcast_to(np.asarray(heights, float), times.shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"the plan must be numbers, as many of each: {error}") from error
    if times.ndim != 1 or len(times) < 2 or positions.shape != (len(times), 2):
        raise InputError(
            f"the plan needs two or more times, and x and y at each, not {times.shape} and {positions.shape}"
        )
    if not (np.isfinite(times).all() and np.abs(positions).max() < _FARTHEST):
        raise InputError("the plan has a time or a position that is not finite")
    if (times[1:] <= times[:-1]).any():
        raise InputError("the plan's times must rise; give each pose the time at which the vehicle is there")
    start, stop = max(times[0], 0), min(times[-1], horizon)
    if start >= stop:
        raise InputError(
            f"the plan lasts from {times[0]:.1f} to {times[-1]:.1f} s after the paths' stamp, "
            f"and they from 0 to {horizon:g} s; is it on the tracks' clock?"
        )
    count = math.ceil((stop - start) / _PLAN_STEP)
    even = start + (stop - start) / count * np.arange(1 + count)
    even_heights = None if z is None else np.interp(even, times, z)
    return even, np.interp(even, times, as_points(positions)), even_heights


def _swept(
    times: Floats, centres: Points, heights: Floats | None, length: float, width: float, yaw: float | None
) -> _Plan:
    padded = np.concatenate([centres[:1], centres, centres[-1:]])
    steps = np.asarray((padded[2:] - padded[:-2]).astype(np.complex64) / 2)
    moves = unit(steps) * (np.abs(steps) > _LEAST_PLAN_STEP)
    if moves.any():
        moves[0] = moves[(moves != 0).argmax()]
    elif yaw is not None and math.isfinite(yaw):
        moves[0] = np.exp(1j * yaw)
    else:  # it may face any way
        width = length = max(length, width)
    return _Plan(
        times, centres, forward_filled(moves[None])[0], (length + np.abs(steps)) / 2, width / 2, heights
    )


def _least_gaps(paths: Paths, sizes: Floats, plan: _Plan) -> Floats:
    """Return the (r,) metres between a box around the plan and the nearest around a step of each path."""
    origin, back = plan.centres[0], plan.headings[len(plan.times) // 2].conjugate() or 1
    ours, theirs = (plan.centres - origin) * back, (as_points(paths.positions) - origin) * back
    ours, theirs = np.array([ours.real, ours.imag]), np.array([theirs.real, theirs.imag], np.float32)
    turns = np.abs([(plan.headings * back).real, (plan.headings * back).imag])
    reaches = turns * plan.half_lengths + plan.half_width
    box = np.array([(ours - reaches).min(axis=1), (ours + reaches).max(axis=1)], np.float32)
    least, most = box[..., None, None]
    spreads = _WIDEST * _stds(paths.covariances, complex(back))[..., 1:]
    lows, highs = np.minimum(theirs[..., 1:], theirs[..., :-1]), np.maximum(theirs[..., 1:], theirs[..., :-1])
    along, across = np.maximum(lows - most, least - highs) - spreads
    return np.asarray(np.maximum(along, across).min(axis=1) - np.hypot(*sizes.T) / 2)


def _stds(covariances: Floats, backwards: Points | complex) -> Singles:
    """Return (2, r, s) standard deviations along and across some directions, given their conjugates."""
    mean, real, imag = (
        (_TO_AXES @ covariances.reshape(-1, 4).T).reshape(3, *covariances.shape[:2]).astype(np.float32)
    )
    twice = backwards**2
    excess = real * twice.real - imag * twice.imag
    return np.asarray(np.sqrt(np.maximum(np.array([mean + excess, mean - excess]), 1e-6)))


def _routes(paths: Paths, rows: Ints) -> _Routes:
    points = as_points(paths.positions.take(rows, axis=0))
    steps: Points = np.zeros(points.shape, np.complex64)
    steps[:, 1:] = points[:, 1:] - points[:, :-1]
    moves = steps * (np.abs(steps) > _LEAST_STEP)
    moves[:, :-1] += moves[:, 1:]
    if paths.yaws is not None:
        np.copyto(moves[:, 0], np.exp(1j * paths.yaws[rows]), where=np.isfinite(paths.yaws[rows]))
    headings = forward_filled(unit(moves))
    backwards = axes_of(headings).conj()
    stds = _stds(paths.covariances.take(rows, axis=0), backwards)
    stds[:, (paths.modes[rows] == 0) & (paths.confidences[rows] < 1 - 1e-6)] *= _OWN_SHARE
    ages = (paths.stamps_ns.max() - paths.stamps_ns[rows, None]) / NANOSECONDS
    progress = (steps * backwards).real.cumsum(axis=1)
    heights = None if paths.heights is None else paths.heights[rows]
    return _Routes(points, headings, progress, heights, stds, ages, paths.horizons[1])


def _overlaps(routes: _Routes, sizes: Floats, plan: _Plan) -> tuple[_Overlaps, Bools]:
    """Also return which routes follow the vehicle, or are its own: they pass its start as it does."""
    ours, theirs = ((each - plan.centres[0]).astype(np.complex64) for each in (plan.centres, routes.points))
    # Expanded, the squared distances that differ between a route's points take one matrix product.
    terms = np.array([theirs.real, theirs.imag, theirs.real**2 + theirs.imag**2]).swapaxes(0, 1)
    factors = np.array([-2 * ours.real, -2 * ours.imag, np.ones(len(ours), np.float32)]).T
    nearest = (factors @ terms).argmin(axis=2)
    nearest += np.arange(0, theirs.size, theirs.shape[1])[:, None]
    headings = routes.headings.take(nearest)
    # Each rectangle of the plan, in the axes of the route where that comes nearest.
    backwards = axes_of(headings).conj()
    offsets = (ours - theirs.take(nearest)) * backwards + routes.progress.take(nearest)
    turns = axes_of(plan.headings) * backwards
    cosines, sines = np.abs(turns.real), np.abs(turns.imag)
    halves = sizes.T[..., None].astype(np.float32) / 2
    lengths, widths = np.where(headings == 0, (halves[0] + halves[1]) / 2, halves)

    # By the separating axis theorem, two rectangles overlap if they do along each of their four sides.
    sides = widths + sines * plan.half_lengths + cosines * plan.half_width
    leaves = lengths + cosines * plan.half_lengths + sines * plan.half_width
    enters, aside = -leaves, 0.99 * np.minimum(np.maximum(offsets.imag, -sides), sides)
    for axes, reaches in (
        (turns, plan.half_lengths + cosines * lengths + sines * widths),
        (1j * turns, plan.half_width + sines * lengths + cosines * widths),
    ):
        slopes = axes.real + np.copysign(1e-6, axes.real)
        middles, spans = aside * axes.imag / slopes, reaches / np.abs(slopes)
        enters, leaves = np.maximum(enters, middles - spans), np.minimum(leaves, middles + spans)

    along, across = offsets.real, offsets.imag
    if routes.heights is not None and plan.heights is not None:
        # A path's slope may be noise, or end, so it may be at any height from its first to that one.
        first, there = routes.heights[:, :1], routes.heights.take(nearest)
        rises = np.abs(plan.heights.clip(np.minimum(first, there), np.maximum(first, there)) - plan.heights)
        doubts = _STEEPEST * np.abs(ours) + _SLOPE_DOUBT * np.abs(along)
        is_known = (first != 0) & (rises < _TALLEST_BRIDGE)
        enters[is_known & (rises > _HEADROOM + doubts)] = _FARTHEST
    is_following = (along[:, 0] > -_HALF_LANE) & (np.abs(across[:, 0]) < _HALF_LANE)
    for own in (routes.headings[:, 0], headings[:, 0]):  # now, and when it gets there
        is_following &= (plan.headings[0] * own.conj()).real > _SAME_WAY
    return _Overlaps(along + enters, along + leaves, across - sides, across + sides), is_following


def _deviations(routes: _Routes, overlaps: _Overlaps, times: Floats, margin: float) -> Floats:
    """Return (2, c, j, _COUNT), along and across, with 1 for each that leads onto a rectangle in time.

    A road user is in time if it has entered by the end of the margin, and not left by its start.
    """
    moments, count = times + routes.ages + np.array([-margin, margin, 0])[:, None, None], len(routes.points.T)
    places = np.minimum(np.maximum(moments / routes.step, 0), count - 1)
    places += np.arange(0, routes.points.size, count)[:, None]  # end to end, one interpolation serves all
    cells, (along, across) = np.arange(routes.points.size), routes.stds.reshape(2, -1)
    early, late = np.interp(places[:2], cells, routes.progress.ravel() + 1j * along)
    side_stds = np.interp(places[2], cells, across)
    lows = [(overlaps.enters - late.real) / late.imag, overlaps.right / side_stds]
    highs = [(overlaps.leaves - early.real) / early.imag, overlaps.left / side_stds]
    ranks = arcsinh(np.array([lows, highs], np.float32) / _FINEST) / _GROWTH + (_COUNT + 1) / 2
    firsts, stops = np.minimum(np.maximum(ranks, 0), _COUNT).astype(np.intp)
    return np.asarray(_RANGES.take(firsts * (_COUNT + 1) + stops, axis=0))
