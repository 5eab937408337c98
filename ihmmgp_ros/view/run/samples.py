"""Subsamples a run's motion evenly, in bounded memory."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, as_pairs
from ihmmgp_ros.traffic.frames import Frame

_MAX_SAMPLED_FRAMES = 4000
_MAX_ROUTE_POINTS = 20_000


@dataclass(frozen=True)
class TrackSteps:
    """A sample of m vehicles' moves from one frame to the next.

    Attributes:
        ends: (m, 2, 2) the position before and after, in map coordinates.
        pattern_ids: (m,) the pattern that held.
    """

    ends: Floats
    pattern_ids: Ints


class StepSample:
    """Keeps the vehicles' moves in every n-th frame, and doubles n whenever it is full."""

    def __init__(self, max_steps: int) -> None:
        self._max_steps = max_steps
        self._steps: list[tuple[int, Floats]] = []
        self._step_count, self._frames, self._stride = 0, 0, 1

    def add(self, before: Frame | None, after: Frame, observed: Bools, pattern_id: int) -> None:
        """Add the moves of the (n,) `observed` tracks, if this frame is sampled."""
        self._frames += 1
        if before is None or not len(before.track_ids) or (self._frames - 1) % self._stride:
            return
        rows = np.searchsorted(before.track_ids, after.track_ids).clip(max=len(before.track_ids) - 1)
        stayed = observed & (before.track_ids[rows] == after.track_ids)
        self._steps.append(
            (pattern_id, np.stack([before.positions[rows[stayed]], after.positions[stayed]], 1))
        )
        self._step_count += int(stayed.sum())
        if self._step_count > self._max_steps or len(self._steps) > _MAX_SAMPLED_FRAMES:
            self._steps, self._stride = self._steps[::2], 2 * self._stride
            self._step_count = sum(len(ends) for _, ends in self._steps)

    def steps(self) -> TrackSteps:
        """Return the sample."""
        pattern_ids = np.array([pattern_id for pattern_id, _ in self._steps], np.int64)
        parts = [ends for _, ends in self._steps]
        return TrackSteps(
            np.concatenate([np.empty((0, 2, 2)), *parts]),
            np.repeat(pattern_ids, [len(ends) for ends in parts]),
        )


class RouteSample:
    """Keeps the vehicle's own positions, some metres apart."""

    def __init__(self) -> None:
        self._stretches: list[list[complex]] = []
        self._count, self._spacing = 0, 3.0
        self._is_broken = True

    def add(self, frame: Frame) -> None:
        """Take the next frame."""
        self._is_broken |= frame.starts_episode or frame.ego is None
        if frame.ego is None:
            return
        if self._is_broken:
            self._stretches.append([])
        stretch, self._is_broken = self._stretches[-1], False
        if not stretch or abs(frame.ego.position - stretch[-1]) > self._spacing:
            stretch.append(frame.ego.position)
            self._count += 1
        if self._count > _MAX_ROUTE_POINTS:
            self._stretches = [each[::2] for each in self._stretches if len(each) > 1 or each is stretch]
            self._count, self._spacing = sum(map(len, self._stretches)), 2 * self._spacing

    def positions(self) -> Floats:
        """Return (m, 2) positions in order, with NaN after each unbroken stretch."""
        gap = complex(np.nan, np.nan)
        return as_pairs(
            np.array([point for stretch in self._stretches for point in (*stretch, gap)], complex)
        )
