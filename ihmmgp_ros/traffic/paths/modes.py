"""Turns the network's outputs into the paths that a planner gets: which are kept, where, and how sure."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints, Points, Records, Singles, Strings
from ihmmgp_ros.traffic.paths.kinematics import (
    ACCELERATIONS,
    BRAKINGS,
    STEPS,
    TYPICAL_STEP,
    angles_along,
    directions_of,
    limit_turns,
    product,
    running_sums,
    usual_errors,
)
from ihmmgp_ros.traffic.paths.loss import LEAST_STD, REGION_90, probabilities_of
from ihmmgp_ros.traffic.paths.network import MODES, SPREAD_STEPS, Outputs
from ihmmgp_ros.traffic.paths.rules import keep_behind, keep_to_known_roads
from ihmmgp_ros.traffic.results import PATH_STEP, Paths

_TO_TYPICAL_STEP = (np.arange(STEPS)[:, None] <= TYPICAL_STEP).astype(np.complex64)
_LEAST_GAIN = 0.005  # usual errors, by which a path must lower the expected distance to the nearest one
_RADIUS_90 = float(np.sqrt(REGION_90))
_LEAD = 1e-6  # of the first path's confidence over any other's
_SETTLING_STEPS = 4  # in which one that stays gets from its measured position to its likelier one


class Modes:
    """The MODES paths of each of n tracks, in its own axes.

    Attributes:
        tracks: Their situations.
        lengths: (n, MODES, STEPS).
        angles: (n, MODES, STEPS) within the limits on turning.
        confidences: (n, MODES), and 0 for a path that is left out.
        is_known: (n,) which have any snippet.
    """

    def __init__(self, tracks: Records, snippets: Singles, spacings: Singles, outputs: Outputs) -> None:
        lengths, turns, self._spreads, odds = outputs
        self.is_known = snippets[:, 0, 0] > 0
        keep_to_known_roads(tracks, snippets, spacings, lengths, turns)
        keep_behind(tracks, spacings, lengths[:, 0], turns[:, 0])
        self.tracks, self.lengths, self.angles = tracks, lengths, angles_along(turns, lengths, spacings)[0]
        limit_turns(lengths, self.angles, tracks["class"])
        self._directions = directions_of(self.angles)
        ends = product(lengths * self._directions, _TO_TYPICAL_STEP)[..., 0]
        ends /= usual_errors(tracks["class"])[:, TYPICAL_STEP, None]
        self.confidences = _confidences(ends, probabilities_of(odds))

    def paths(
        self, ids: Strings, users: Records, starts: Points, horizons: Floats, onward: Singles | None
    ) -> Paths:
        """Return (n,) road users' paths, given any (n, MODES, 2, s) later changes of length and angle."""
        order = (-self.confidences).argsort(axis=1, kind="stable") + MODES * np.arange(len(ids))[:, None]
        rows, modes = self.confidences.take(order).nonzero()
        kept, count, tracks = order[rows, modes], len(horizons) - 1, self.tracks
        lengths, directions, spreads = (
            _take(each, kept) for each in (self.lengths, self._directions, self._spreads)
        )
        if onward is not None:
            changes = _take(onward, kept)[..., : count - STEPS]
            further, turned = _carried_on(lengths[:, -1:], changes, tracks["class"][rows])
            lengths = np.concatenate([lengths, further], axis=1)
            directions = np.concatenate([directions, directions[:, -1:] * turned], axis=1)
        progress = running_sums(lengths)
        jitters = tracks["jitter"][rows] * (progress[:, _SETTLING_STEPS] == 0)
        progress, directions = progress[:, :count], directions[:, :count] * tracks["axis"][rows, None]

        steps = np.empty((len(rows), 1 + count), complex)
        steps[:, 0], steps[:, 1:] = starts[rows], lengths[:, :count] * directions
        steps[:, 1 : 1 + _SETTLING_STEPS] -= jitters[:, None] / _SETTLING_STEPS
        heights = np.zeros(steps.shape)
        heights[:, 1:] = tracks["slope"][rows, None] * progress
        headings = tracks["heading"]
        return Paths(
            track_ids=ids[rows],
            stamps_ns=tracks["stamp_ns"][rows],
            modes=modes,
            confidences=self.confidences.take(kept),
            horizons=horizons,
            positions=steps.cumsum(axis=1).view(float).reshape(*steps.shape, 2),
            covariances=_covariances(tracks, rows, spreads, progress, directions),
            heights=heights + users["z"][rows, None],
            yaws=np.where(headings, np.arctan2(headings.imag, headings.real, dtype=float), np.nan)[rows],
            sizes=(users["size"] * users["is_solid"][:, None]).take(rows, axis=0),
        )


def _take(values: NDArray[Any], paths: Ints) -> NDArray[Any]:
    """Return some of (n, MODES, ...) values, given the paths' numbers in all."""
    return values.reshape(-1, *values.shape[2:]).take(paths, axis=0)


def _confidences(ends: Points, probabilities: Singles) -> Floats:
    """Any path but the first that adds too little passes its probability to the nearest likelier one."""
    ranks = probabilities + (np.arange(MODES) == 0)
    apart = np.where(ranks[:, None] > ranks[..., None], np.abs(ends[..., None] - ends[:, None]), 1e9)
    cells, nearest = np.arange(probabilities.size).reshape(probabilities.shape), apart.argmin(axis=2)
    is_needless = probabilities * apart.take(MODES * cells + nearest) < _LEAST_GAIN
    owners = np.where(is_needless, nearest + cells[:, :1], cells).ravel()
    for _ in range(3):  # along a chain of up to eight
        owners = owners[owners]
    confidences = np.bincount(owners, probabilities.ravel(), cells.size).reshape(cells.shape)

    # The first path has the least expected error, so it stays the one that planners take.
    level = (confidences[:, :1] + confidences.max(axis=1, keepdims=True)) / 2
    confidences = np.minimum(confidences, level - _LEAD)
    confidences[:, 0] = 1 - confidences[:, 1:].sum(axis=1)
    return np.asarray(confidences)


def _carried_on(last: Singles, changes: Singles, classes: Ints) -> tuple[Singles, Points]:
    """Return the (r, s) lengths of further steps, and their turns from the last, within the limits."""
    least, most = (0.99 * PATH_STEP**2 * each[classes, None] for each in (-BRAKINGS, ACCELERATIONS))
    lengths = np.maximum(last + running_sums(np.minimum(np.maximum(changes[:, 0], least), most)), 0)
    limit_turns(lengths[:, None], angles := running_sums(changes[:, 1:]), classes)
    return lengths, directions_of(angles[:, 0])


def _covariances(
    tracks: Records, rows: Ints, spreads: Singles, progress: Singles, directions: Points
) -> Floats:
    """Return the (r, 1 + s, 2, 2) covariances about (r, s) steps. The input's own doubt is added to each."""
    count, classes = progress.shape[1], tracks["class"]
    times = PATH_STEP * np.arange(1, 1 + count, dtype=np.float32)
    # No ellipse reaches further than the road user could.
    speeds, accelerations = tracks["speed"] + tracks["noise_speed"], ACCELERATIONS[classes, None]
    leeway = ((speeds[:, None] + accelerations * (times / 2)) * times).take(rows, axis=0) - progress
    stds = np.exp(spreads.swapaxes(0, 1) @ _interpolation(count)) * usual_errors(classes[rows], count)
    along, across = np.square(np.minimum(stds, np.maximum(leeway, 0) / _RADIUS_90)) / 2
    least = (LEAST_STD**2 + tracks["position_std"] ** 2)[rows, None]
    mean, excess = along + across + least, (along - across) * np.square(directions)
    covariances = np.empty((len(rows), 1 + count, 2), complex)  # each is a row of the matrix
    covariances[:, 0] = least * np.array([1, 1j])
    covariances[:, 1:, 0], covariances[:, 1:, 1] = mean + excess, 1j * (mean - excess)
    return covariances.view(float).reshape(*covariances.shape, 2)


@cache
def _interpolation(count: int) -> Singles:
    return np.array(
        [np.interp(range(count), SPREAD_STEPS, row) for row in np.eye(len(SPREAD_STEPS))], np.float32
    )
