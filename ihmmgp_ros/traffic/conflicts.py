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

from ihmmgp_ros.arrays import Floats, Points, Strings, as_points, forward_filled, unit
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic.results import Paths
from ihmmgp_ros.traffic.tracks import NANOSECONDS

LENGTH, WIDTH = 4.7, 1.9
"""m, of the vehicle, and of a road user whose size is not given."""
MARGIN = 1.5
"""s."""
THRESHOLD = 0.2

_PLAN_STEP = 0.2  # s
_LEAST_STEP, _LEAST_PLAN_STEP = 0.25, 0.01  # m; anything shorter shows no direction
_LEAST_PROBABILITY = 0.005
_HALF_LANE, _SAME_WAY = 1.5, 0.5  # m, and the least cosine between two headings
_FARTHEST = 1e8  # m
_PATHS_AT_ONCE = 64  # their intermediate arrays fit in the processor's cache

# Errors have a sharper peak and longer tails than a Gaussian's, so each axis takes Laplace's distribution.
_DEVIATIONS = np.sinh(np.linspace(-2.1, 2.1, 21), dtype=np.float32)
_SCALE = 0.55
_EDGES = (_DEVIATIONS[1:] + _DEVIATIONS[:-1]) / 2
_WEIGHTS = np.diff(np.sign(_EDGES) * -np.expm1(-np.abs(_EDGES) / _SCALE), prepend=-1, append=1) / 2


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


def find_conflicts(
    paths: Paths,
    times: ArrayLike,
    positions: ArrayLike,
    *,
    length: float = LENGTH,
    width: float = WIDTH,
    yaw: float | None = None,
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
        margin: The seconds that must pass between the vehicle's use of any ground and another's.
        threshold: The probability of any conflict, from which the plan is not clear.

    Raises:
        InputError: If the plan is malformed, is over, or begins only after the paths end.
    """
    if not (0 < length < 100 and 0 < width < 100 and 0 <= margin < 100 and 0 < threshold <= 1):
        raise InputError("length and width must be over 0, margin 0 or more, and threshold a probability")
    plan = _swept(*_checked(times, positions, paths.horizons[-1]), length, width, yaw)
    points, is_first = as_points(paths.positions), paths.modes == 0
    xx, yy = paths.covariances[..., 0, 0], paths.covariances[..., 1, 1]
    sizes = np.tile((LENGTH, WIDTH), (len(points), 1)) if paths.sizes is None else paths.sizes
    reaches = _DEVIATIONS[-1] * np.sqrt(xx + yy) + (sizes[:, :1] + sizes[:, 1:]) / 2
    rows = np.flatnonzero(~(_distances(points, plan) > reaches).all(axis=1) & sizes.any(axis=1))

    # By path and by point of the plan. A road user that cannot be placed may be anywhere.
    risks, local_risks = np.zeros(len(points)), np.zeros((len(points), len(plan.times)))
    is_known = np.isfinite(points[rows] + reaches[rows]).all(axis=1)
    risks[rows], rows, is_following = 1, rows[is_known], np.zeros(len(points), bool)
    for first in range(0, len(rows), _PATHS_AT_ONCE):
        some = rows[first : first + _PATHS_AT_ONCE]
        risks[some], local_risks[some], is_following[some] = _risks(
            paths, some, points[some], sizes[some], plan, margin
        )

    firsts = np.flatnonzero(is_first)
    probabilities = np.bincount(is_first.cumsum() - 1, paths.confidences * risks) * ~is_following[firsts]
    order = np.argsort(-probabilities, kind="stable")[: np.sum(probabilities >= _LEAST_PROBABILITY)]
    probabilities = np.minimum(probabilities[order], 1)
    worst = np.add.reduceat(paths.confidences[:, None] * local_risks, firsts)[order].argmax(axis=1)
    return Conflicts(
        track_ids=paths.track_ids[firsts[order]],
        probabilities=probabilities,
        is_clear=bool(1 - np.prod(1 - probabilities) < threshold),
        times=plan.times[worst],
        positions=plan.centres[worst, None].view(float),
        horizon=float(plan.times[-1]),
    )


def _checked(times: ArrayLike, positions: ArrayLike, horizon: float) -> tuple[Floats, Points]:
    """Return the plan at even times, from the paths' stamp to their end at most."""
    try:
        times, positions = np.asarray(times, float), np.asarray(positions, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the plan must be numbers: {error}") from error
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
    even = np.linspace(start, stop, 1 + math.ceil((stop - start) / _PLAN_STEP))
    return even, np.interp(even, times, as_points(positions))


def _swept(times: Floats, centres: Points, length: float, width: float, yaw: float | None) -> _Plan:
    steps = np.gradient(centres)
    moves = unit(steps) * (np.abs(steps) > _LEAST_PLAN_STEP)
    if moves.any():
        moves[0] = moves[(moves != 0).argmax()]
    elif yaw is not None and math.isfinite(yaw):
        moves[0] = np.exp(1j * yaw)
    else:  # it may face any way
        width = length = max(length, width)
    return _Plan(times, centres, forward_filled(moves[None])[0], (length + np.abs(steps)) / 2, width / 2)


def _distances(points: Points, plan: _Plan) -> Floats:
    """Return a lower bound on how far the paths come from the plan around each of their (r, s) points."""
    pairs = plan.centres[:, None].view(float)
    least, most = pairs.min(axis=0), pairs.max(axis=0)
    offsets = points - complex(*(least + most) / 2)
    half_x, half_y = (most - least) / 2 + plan.half_lengths.max() + plan.half_width
    half_steps = np.abs(points[:, 1:] - points[:, :-1]).max(axis=1, keepdims=True) / 2
    return np.asarray(np.maximum(np.abs(offsets.real) - half_x, np.abs(offsets.imag) - half_y) - half_steps)


def _risks(
    paths: Paths, rows: np.ndarray, points: Points, sizes: Floats, plan: _Plan, margin: float
) -> tuple[Floats, Floats, np.ndarray]:
    """Return c paths' probabilities of a conflict, those at each point of the plan, and which follow it."""
    steps = np.empty_like(points)
    steps[:, 0], steps[:, 1:] = 0, points[:, 1:] - points[:, :-1]
    moves = unit(steps) * (np.abs(steps) > _LEAST_STEP)
    yaws = np.full(len(rows), np.nan) if paths.yaws is None else paths.yaws[rows]
    moves[:, 0] = np.where(np.isnan(yaws), moves[:, 1], np.exp(1j * np.nan_to_num(yaws)))
    backwards = forward_filled(moves).conj()
    is_unknown = backwards == 0
    backwards += is_unknown
    progress = (steps * backwards).real.cumsum(axis=1)

    # Each rectangle of the plan, in the axes of the path where that comes nearest: along it, and across.
    origin = plan.centres[0]
    offsets = (plan.centres - origin).astype(np.complex64)[:, None] - (points - origin).astype(np.complex64)[
        :, None
    ]
    cells = np.arange(len(rows))[:, None], (offsets.real**2 + offsets.imag**2).argmin(axis=2)
    offsets, turns = (plan.centres - points[cells]) * backwards[cells], plan.headings * backwards[cells]
    along, across = progress[cells] + offsets.real, offsets.imag
    cosines, sines = np.abs(turns.real) + (turns == 0), np.abs(turns.imag)
    lengths, widths = np.where(is_unknown[cells], sizes.mean(axis=1, keepdims=True), sizes.T[..., None]) / 2
    lengths += cosines * plan.half_lengths + sines * plan.half_width
    widths += sines * plan.half_lengths + cosines * plan.half_width

    # It is there in time if it has reached the rectangle by the margin's end, and not left it by its start.
    covariances = paths.covariances[rows]
    xx, xy, yy = covariances[..., 0, 0], covariances[..., 0, 1], covariances[..., 1, 1]
    mean, excess = (xx + yy) / 2, (((xx - yy) / 2 + 1j * xy) * backwards**2).real
    stds = np.sqrt(np.maximum([mean + excess, mean - excess], 1e-6))
    ages = (paths.stamps_ns.max() - paths.stamps_ns[rows, None]) / NANOSECONDS
    places = (plan.times + ages + np.array([-margin, 0, margin])[:, None, None]) / paths.horizons[1]
    places = np.minimum(np.maximum(places, 0), len(paths.horizons) - 1.001)
    before = places.astype(np.intp)
    shares, before = places - before, before + cells[0] * len(paths.horizons)
    values = np.array([progress, *stds]).reshape(3, -1)
    (early, _, late), (early_std, _, late_std), (_, side_std, _) = (1 - shares) * values.take(
        before, axis=1
    ) + shares * values.take(before + 1, axis=1)
    lows = np.array([(along - lengths - late) / late_std, (across - widths) / side_std], np.float32)
    highs = np.array([(along + lengths - early) / early_std, (across + widths) / side_std], np.float32)
    in_time, in_lane = ((lows[..., None] <= _DEVIATIONS) & (highs[..., None] >= _DEVIATIONS)).astype(
        np.float32
    )
    is_conflict = in_time.swapaxes(1, 2) @ in_lane > 0

    is_following = (along[:, 0] > 0) & (np.abs(across[:, 0]) < _HALF_LANE) & (turns[:, 0].real > _SAME_WAY)
    is_following &= (plan.headings[0] * backwards[:, 0]).real > _SAME_WAY
    return is_conflict @ _WEIGHTS @ _WEIGHTS, (in_time @ _WEIGHTS) * (in_lane @ _WEIGHTS), is_following
