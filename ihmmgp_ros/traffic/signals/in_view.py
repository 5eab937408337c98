"""The signals of several sites as one, and which of them lies ahead of a vehicle."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points
from ihmmgp_ros.traffic.frames import Ego
from ihmmgp_ros.traffic.results import Signals
from ihmmgp_ros.traffic.signals.evidence import HALF_LANE, is_aligned

REACH = 300.0
"""m. The lines of known sites are listed from this far."""

_ESTIMATES = ("go", "until_go", "until_go_ranges", "until_stop", "until_stop_ranges")
_OVERSHOOT, _SIGHT = 3.0, 70.0  # m past a line and before it, within which it lies ahead
_DIVERGENCE = 0.02  # rad; so little that the next lane stays apart, even at that distance
_BEND = 0.2  # rad by which the road may lead off beyond that


class SignalsInView:
    """The estimates of the sites that one frame shows, as one.

    Attributes:
        signals: Those of all their lines.
        end_ns: The frame's, from which the countdowns run.
    """

    def __init__(self, sites: Sequence[Signals], end_ns: int = 0) -> None:
        self.signals, self.end_ns = _joined(sites), end_ns
        self._positions = np.array([complex(*line.position) for line in self.signals.lines], complex)
        self._to_own_axes = np.exp([-1j * line.heading for line in self.signals.lines])

    def seen_from(self, ego: Ego | None, beyond: Sequence[Signals]) -> Signals:
        """Return these signals and those of sites out of view, with the line that lies ahead of the ego."""
        if ego is None:
            return self.signals
        every = SignalsInView([self.signals, *beyond])
        distances, across, is_facing = every._offsets(np.array([ego.position]), np.array([ego.heading]))
        widths = HALF_LANE + _DIVERGENCE * distances + _BEND * np.maximum(distances - _SIGHT, 0)
        # The next junction hides those behind it, even if it has a line only in another lane.
        nearest = distances[is_facing & (across < widths + 4 * HALF_LANE)].min(initial=REACH)
        is_ahead = is_facing & (distances < min(nearest + _SIGHT / 2, REACH)) & (across < widths)
        if not is_ahead.any():
            return every.signals
        line = every.signals.lines[np.where(is_ahead, across, np.inf).argmin()]
        return replace(every.signals, ahead_id=line.line_id)

    def ahead_of(self, positions: Points, headings: Points) -> tuple[Ints, Ints, Floats]:
        """Return which of (n,) vehicles have a line ahead in their lane, its row, and how far off it is."""
        if not self.signals.lines:
            return np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0)
        distances, across, is_facing = self._offsets(positions, headings)
        is_ahead = is_facing & (distances < _SIGHT) & (across < HALF_LANE + _DIVERGENCE * distances)
        rows = np.flatnonzero(is_ahead.any(axis=1))
        lines = np.where(is_ahead, across + _DIVERGENCE * distances, np.inf)[rows].argmin(axis=1)
        return rows, lines, np.maximum(distances[rows, lines], 0)

    def _offsets(self, positions: Points, headings: Points) -> tuple[Floats, Floats, Bools]:
        """Return the (n, m) metres before each line and beside its lane, and who is driving towards it."""
        offsets = (self._positions - positions[:, None]) * self._to_own_axes
        is_facing = is_aligned(headings[:, None] * self._to_own_axes) & (offsets.real > -_OVERSHOOT)
        return offsets.real, np.abs(offsets.imag), is_facing


def _joined(sites: Sequence[Signals]) -> Signals:
    if len(sites := [each for each in sites if each.lines]) < 2:
        return sites[0] if sites else Signals()
    lines = [line for each in sites for line in each.lines]
    order = np.argsort([line.line_id for line in lines])
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(each, name) for each in sites])[order] for name in _ESTIMATES
    }
    return Signals(tuple(lines[row] for row in order), **columns)
