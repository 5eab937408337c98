"""Holds each frame's predictions until later frames show what happened."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.arrays import Points, Records, as_points, join, make_records, recast
from ihmmgp_ros.evaluation.cases import CASE, CONSTANT_VELOCITY, OURS, UNKNOWN, Cases, Ending, Predictions
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import PATH_STEP, FrameResult
from ihmmgp_ros.traffic.tracks import NANOSECONDS, to_nanoseconds, track_keys

SAMPLE = np.dtype([("key", "i8"), ("track_key", "i8"), ("stamp_ns", "i8"), ("position", "c16")])

_LONGEST_HANDOVER = 0.6  # s between two ids of one road user; after longer, the match is a guess
_ROUNDING = 1e-6  # s
_FRAMES_AT_ONCE, _CASES_AT_ONCE = 64, 2000  # scoring frames together costs little more than scoring one


@dataclass(frozen=True)
class _Waiting:
    """A frame, and its cases, which have no truth yet."""

    frame: Frame
    cases: Cases


class CaseCollector:
    """Makes a case of every road user in every frame.

    The truth follows the tracker's data association, and not the input's ids. So it stays with a road user
    whose id is changed or swapped, and ends where an id passes to another.

    Attributes:
        frames: How many it has taken.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.frames = 0
        self._max_gap = parameters.patience
        self._lead = math.ceil((parameters.path_horizon + self._max_gap) / parameters.frame_duration) + 1
        self._waiting: list[_Waiting] = []

    def add(self, result: FrameResult, others: Mapping[str, Predictions] | None = None) -> list[Cases]:
        """Take the next frame, and any other predictions for its tracks. Return the cases that are due."""
        ripe = self._waiting[: -self._lead]
        if result.frame.starts_episode:
            ripe = self._waiting
        elif len(ripe) < _FRAMES_AT_ONCE and sum(len(each.cases) for each in ripe) < _CASES_AT_ONCE:
            ripe = []
        due = self._completed(ripe)
        del self._waiting[: len(ripe)]
        if result.paths is not None:
            self._waiting.append(self._opened(result.frame, Predictions.of(result.paths), others or {}))
        self.frames += 1
        return due

    def remaining(self) -> list[Cases]:
        """Return the cases that still wait, as they would be if the input ended now."""
        return self._completed(self._waiting)

    def _opened(self, frame: Frame, ours: Predictions, others: Mapping[str, Predictions]) -> _Waiting:
        latest, points = frame.latest, ours.paths.shape[2]
        rows = recast(
            frame.road_users,
            CASE,
            frame=self.frames,
            stamp_ns=latest.stamps_ns,
            position=as_points(latest.positions),
            velocity=as_points(latest.velocities),
        )
        predictions = {OURS: ours, CONSTANT_VELOCITY: Predictions.constant_velocity(rows, points), **others}
        cases = Cases(rows, latest.ids, np.zeros((len(rows), points), complex), predictions)
        # A road user whose id changed during the frame has two tracks. The later one counts.
        order = np.argsort(-rows["stamp_ns"], kind="stable")
        tracks = np.sort(order[np.unique(rows["key"][order], return_index=True)[1]])
        return _Waiting(frame, cases if len(tracks) == len(rows) else cases[tracks])

    def _completed(self, ripe: list[_Waiting]) -> list[Cases]:
        if not any(len(each.cases) for each in ripe):
            return []
        cases, frames = (
            Cases.concatenate([each.cases for each in ripe]),
            [each.frame for each in self._waiting],
        )
        rows, points = cases.rows, cases.truth.shape[1]
        samples = join(*map(_samples, frames))
        truth = later_positions(samples, rows, points, self._max_gap)

        known = np.isfinite(truth).sum(axis=1)
        samples["key"] = samples["track_key"]
        by_id = later_positions(
            samples, recast(rows, SAMPLE, key=track_keys(cases.ids)), points, self._max_gap
        )
        rows["ending"][np.isfinite(by_id).sum(axis=1) > known] = Ending.ID_SWAPPED
        is_beyond = rows["stamp_ns"] + known * to_nanoseconds(PATH_STEP) > samples["stamp_ns"].max()
        rows["ending"][is_beyond] = Ending.RECORDING_ENDED
        return [replace(cases, truth=_in_own_maps(truth, ripe))]


def later_positions(samples: Records, starts: Records, points: int, max_gap: float) -> Points:
    """Return the (n, points) positions of n road users, every PATH_STEP from a stamp on.

    They are NaN from the first one that is not known.

    Args:
        samples: Of type SAMPLE, in any order.
        starts: (n,) with a `key` that is among the samples', and a `stamp_ns`.
        points: How many, the one at the stamp included.
        max_gap: A road user that is unseen for more seconds than this is lost.
    """
    # The road users are laid end to end on one time axis, so that one interpolation serves them all.
    keys, first_ns = np.unique(samples["key"]), samples["stamp_ns"].min()
    stride = (samples["stamp_ns"].max() - first_ns) / NANOSECONDS + points * PATH_STEP + 2 * max_gap
    times, begins = (
        np.searchsorted(keys, each["key"]) * stride + (each["stamp_ns"] - first_ns) / NANOSECONDS
        for each in (samples, starts)
    )
    order = np.argsort(times)
    times, wanted = times[order], begins[:, None] + PATH_STEP * np.arange(points)

    bounds, track_keys = np.r_[-np.inf, times, np.inf], np.r_[0, samples["track_key"][order], 0]
    before, after = np.searchsorted(times, wanted + _ROUNDING), np.searchsorted(times, wanted - _ROUNDING) + 1
    longest = np.where(track_keys[before] == track_keys[after], max_gap, _LONGEST_HANDOVER)
    is_known = np.logical_and.accumulate(bounds[after] - bounds[before] <= longest, axis=1)
    return np.where(is_known, np.interp(wanted, times, samples["position"][order]), UNKNOWN)


def _samples(frame: Frame) -> Records:
    """Return them in the tracker's coordinates, which no jump of the localisation moves."""
    positions = frame.correction.inverse().move(frame.samples.positions)
    return make_records(
        SAMPLE,
        key=frame.sample_keys,
        track_key=track_keys(frame.track_ids)[frame.track_rows],
        stamp_ns=frame.samples.stamps_ns,
        position=as_points(positions),
    )


def _in_own_maps(truth: Points, frames: list[_Waiting]) -> Points:
    """Move each case's truth from the tracker's coordinates into the map as it was when it was predicted."""
    corrections = [(each.frame.correction.turn, each.frame.correction.shift) for each in frames]
    turns, shifts = np.repeat(corrections, [len(each.cases) for each in frames], axis=0).T
    return np.asarray(turns[:, None] * truth + shifts[:, None])
