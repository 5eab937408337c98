"""Displacement errors of the predicted paths, against the positions that were observed later."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import FrameResult
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackSamples

_FRAMES_AT_ONCE = 64  # scoring frames together costs little more than scoring one


@dataclass(frozen=True)
class PathErrors:
    """Mean distances in metres at h horizons, all over the same cases. NaN where there is no case.

    The cases are motor vehicles or, in a run that has none to score, all road users.

    Attributes:
        horizons: (h,) in seconds.
        cases: (h,) the number of predictions whose vehicle was still tracked at the horizon.
        most_confident: (h,) the error of each vehicle's first path.
        closest: (h,) the smallest error among each vehicle's paths.
        constant_velocity: (h,) the error of the constant-velocity baseline.
    """

    horizons: Floats
    cases: Ints
    most_confident: Floats
    closest: Floats
    constant_velocity: Floats


class PathScorer:
    """Compares paths with the frames that follow, and keeps only the sums."""

    def __init__(self, parameters: Parameters) -> None:
        self._lead = int(parameters.path_horizon / parameters.frame_duration) + 2
        self._max_gap = parameters.patience
        self._waiting: list[FrameResult] = []
        self._horizons: Floats = np.empty(0)
        self._sums: Floats = np.zeros((2, 4, 0))

    def add(self, result: FrameResult) -> None:
        """Take the next frame's result."""
        if result.paths is not None and not len(self._horizons):
            self._horizons = result.paths.horizons
            self._sums = np.zeros((2, 4, len(self._horizons)))
        if result.frame.starts_episode:
            self._score_oldest(len(self._waiting))
        elif len(self._waiting) == _FRAMES_AT_ONCE + self._lead:
            self._score_oldest(_FRAMES_AT_ONCE)
        self._waiting.append(result)

    def errors(self) -> PathErrors:
        """Return the errors so far."""
        vehicles, everyone = self._sums + self._score(self._waiting)
        cases, *sums = vehicles if vehicles[0].any() else everyone
        means = (total / np.where(cases, cases, np.nan) for total in sums)
        return PathErrors(self._horizons, cases.astype(np.int64), *means)

    def _score_oldest(self, count: int) -> None:
        self._sums += self._score(self._waiting[:count])
        del self._waiting[:count]

    def _score(self, results: list[FrameResult]) -> Floats:
        """Return the (2, 4, h) sums of the vehicles and of everyone, in the order of `PathErrors`."""
        predicted = [(result.frame.latest, result.paths) for result in results if result.paths is not None]
        if not any(len(latest) for latest, _ in predicted):
            return np.zeros_like(self._sums)
        starts = TrackSamples.concatenate([latest for latest, _ in predicted])
        seen = TrackSamples.concatenate([result.frame.latest for result in self._waiting])
        truths, known = _later_positions(seen, starts.ids, starts.stamps_ns, self._horizons, self._max_gap)

        # Every track has a path of mode 0, and paths come in the order of the tracks.
        is_first = np.concatenate([paths.modes for _, paths in predicted]) == 0
        positions = np.concatenate([paths.positions for _, paths in predicted])
        errors = np.linalg.norm(positions - truths[np.cumsum(is_first) - 1], axis=2)
        straight = starts.positions[:, None] + starts.velocities[:, None] * self._horizons[:, None]
        closest = np.minimum.reduceat(errors, np.flatnonzero(is_first))
        terms = np.array([known, errors[is_first], closest, np.linalg.norm(straight - truths, axis=2)])
        terms = np.where(known, terms, 0)
        return np.array([terms[:, starts.is_vehicle].sum(axis=1), terms.sum(axis=1)])


def _later_positions(
    seen: TrackSamples, ids: Strings, stamps_ns: Ints, horizons: Floats, max_gap: float
) -> tuple[Floats, Bools]:
    """Return the (n, h, 2) positions of n tracks at h horizons after their stamps, and which are known."""
    # The tracks are laid end to end on one time axis, so that one interpolation serves them all.
    names, tracks = np.unique(seen.ids, return_inverse=True)
    first_ns = seen.stamps_ns.min()
    stride = (seen.stamps_ns.max() - first_ns) / NANOSECONDS + horizons[-1] + 2 * max_gap
    times = tracks * stride + (seen.stamps_ns - first_ns) / NANOSECONDS
    order = np.argsort(times)
    times = times[order]
    wanted = (np.searchsorted(names, ids) * stride + (stamps_ns - first_ns) / NANOSECONDS)[:, None] + horizons

    positions = np.stack([np.interp(wanted, times, axis) for axis in seen.positions[order].T], axis=2)
    bounds = np.r_[-np.inf, times, np.inf]
    before = bounds[np.searchsorted(times, wanted + 1e-6)]
    after = bounds[np.searchsorted(times, wanted - 1e-6) + 1]
    return positions, after - before <= max_gap
