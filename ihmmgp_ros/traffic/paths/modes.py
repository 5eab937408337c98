"""Turns the network's outputs into the paths that a planner gets: which are kept, where, and how sure."""

from __future__ import annotations

from functools import cache

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Records, Singles, Strings, axes_of
from ihmmgp_ros.traffic.paths.blocking import keep_behind
from ihmmgp_ros.traffic.paths.kinematics import (
    ACCELERATIONS,
    BRAKINGS,
    STEPS,
    TIMES,
    TYPICAL_STEP,
    directions_of,
    limit_turns,
    usual_errors,
)
from ihmmgp_ros.traffic.paths.loss import LEAST_STD, REGION_90, probabilities_of
from ihmmgp_ros.traffic.paths.network import MODES, SPREAD_STEPS, Outputs
from ihmmgp_ros.traffic.results import PATH_STEP, Paths

_TO_TYPICAL_STEP = (np.arange(STEPS) <= TYPICAL_STEP).astype(np.complex64)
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
    """

    def __init__(self, tracks: Records, outputs: Outputs) -> None:
        self.tracks, self._spreads, self.lengths = tracks, outputs.spreads, outputs.lengths
        self.angles = limit_turns(outputs.lengths, outputs.angles, tracks["class"])
        self._directions = directions_of(self.angles)
        ends = (self.lengths * self._directions) @ _TO_TYPICAL_STEP
        ends /= usual_errors(tracks["class"], TIMES[TYPICAL_STEP, None])
        self.confidences = _confidences(ends, probabilities_of(outputs.odds))

    def paths(self, ids: Strings, users: Records, starts: Points, horizons: Floats, onward: Singles) -> Paths:
        """Return (n,) road users' paths, given (n, MODES, 2, s) later changes of length and angle."""
        keep_behind(self.tracks, self.lengths[:, 0], self.angles[:, 0], self._directions[:, 0])
        order = np.argsort(-self.confidences, axis=1, kind="stable")
        rows, modes = np.nonzero(np.arange(MODES) < (self.confidences > 0).sum(axis=1)[:, None])
        kept, count = (rows, order[rows, modes]), len(horizons) - 1
        tracks, lengths, directions = self.tracks.take(rows), self.lengths[kept], self._directions[kept]
        if count > STEPS:
            further, turned = _carried_on(lengths[:, -1:], onward[kept][..., : count - STEPS], tracks)
            lengths = np.hstack([lengths, further])
            directions = np.hstack([directions, directions[:, -1:] * turned])
        is_staying = ~lengths[:, : _SETTLING_STEPS + 1].any(axis=1)
        lengths = lengths[:, :count]
        directions = directions[:, :count] * axes_of(tracks["heading"])[:, None]

        steps = np.empty((len(rows), 1 + count), complex)
        steps[:, 0] = starts[rows]
        np.multiply(lengths, directions, out=steps[:, 1:])
        steps[:, 1 : 1 + _SETTLING_STEPS] -= (tracks["jitter"] * is_staying / _SETTLING_STEPS)[:, None]
        heights = np.empty(steps.shape)
        heights[:, 0], heights[:, 1:] = tracks["z"], tracks["slope"][:, None] * lengths
        return Paths(
            track_ids=ids[rows],
            stamps_ns=tracks["stamp_ns"].copy(),
            modes=modes,
            confidences=self.confidences[kept],
            horizons=horizons,
            positions=steps.cumsum(axis=1).view(float).reshape(*steps.shape, 2),
            covariances=_covariances(tracks, self._spreads[kept], lengths, directions),
            heights=heights.cumsum(axis=1),
            yaws=np.where(tracks["heading"] == 0, np.nan, np.angle(tracks["heading"])).astype(float),
            sizes=(users["size"] * users["is_solid"][:, None]).astype(float)[rows],
        )


def _confidences(ends: Points, probabilities: Singles) -> Floats:
    """Any path but the first that adds too little passes its probability to the nearest likelier one."""
    ranks = probabilities + (np.arange(MODES) == 0)
    apart = np.where(ranks[:, None] > ranks[..., None], np.abs(ends[..., None] - ends[:, None]), 1e9)
    cells = np.arange(probabilities.size).reshape(probabilities.shape)
    is_needless = probabilities * apart.min(axis=2) < _LEAST_GAIN
    owners = np.where(is_needless, apart.argmin(axis=2) + cells[:, :1], cells).ravel()
    for _ in range(3):  # along a chain of up to eight
        owners = owners[owners]
    confidences = np.bincount(owners, probabilities.ravel(), cells.size).reshape(cells.shape)

    # The first path has the least expected error, so it stays the one that planners take.
    level = (confidences[:, :1] + confidences.max(axis=1, keepdims=True)) / 2
    confidences = np.minimum(confidences, level - _LEAD)
    confidences[:, 0] = 1 - confidences[:, 1:].sum(axis=1)
    return np.asarray(confidences)


def _carried_on(last: Singles, changes: Singles, tracks: Records) -> tuple[Singles, Points]:
    """Return the (r, s) lengths of further steps, and their turns from the last, within the limits."""
    least, most = (0.99 * PATH_STEP**2 * each[tracks["class"], None] for each in (-BRAKINGS, ACCELERATIONS))
    lengths = np.maximum(last + np.minimum(np.maximum(changes[:, 0], least), most).cumsum(axis=1), 0)
    angles = limit_turns(lengths[:, None], changes[:, 1:].cumsum(axis=2), tracks["class"])
    return lengths, directions_of(angles[:, 0])


def _covariances(tracks: Records, spreads: Singles, lengths: Singles, directions: Points) -> Floats:
    """Return the (r, 1 + s, 2, 2) covariances about (r, s) steps. The input's own doubt is added to each."""
    count = directions.shape[1]
    times = PATH_STEP * np.arange(1, 1 + count, dtype=np.float32)
    # No ellipse reaches further than the road user could.
    speeds, accelerations = tracks["speed"] + tracks["noise_speed"], ACCELERATIONS[tracks["class"], None]
    leeway = (speeds[:, None] + accelerations * times / 2) * times - lengths.cumsum(axis=1)
    stds = np.exp(spreads.swapaxes(0, 1) @ _interpolation(count)) * usual_errors(tracks["class"], times)
    along, across = np.minimum(stds, np.maximum(leeway, 0) / _RADIUS_90)
    along, across = along * along / 2, across * across / 2
    mean, excess = along + across, (along - across) * (directions * directions)
    least = (LEAST_STD**2 + tracks["position_std"].astype(float) ** 2)[:, None]
    covariances = np.zeros((len(tracks), 1 + count, 2, 2))
    covariances[:, 1:, 0, 0], covariances[:, 1:, 1, 1] = mean + excess.real, mean - excess.real
    covariances[:, 1:, 0, 1] = covariances[:, 1:, 1, 0] = excess.imag
    covariances[..., 0, 0] += least
    covariances[..., 1, 1] += least
    return covariances


@cache
def _interpolation(count: int) -> Singles:
    return np.array(
        [np.interp(range(count), SPREAD_STEPS, row) for row in np.eye(len(SPREAD_STEPS))], np.float32
    )
