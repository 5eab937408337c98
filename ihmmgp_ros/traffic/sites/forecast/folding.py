"""Finds a signal's period by epoch folding of the patterns' runs, however long the gaps between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Records
from ihmmgp_ros.traffic.results import NO_PATTERN

RUN = np.dtype([("start", "f8"), ("end", "f8"), ("pattern_id", "i8")])
"""A time for which one pattern was seen to hold, in seconds."""

_PHASES = 64
_PERIODS = (25.0, 240.0)  # s; the cycles that signals have
_TRIALS_PER_PEAK = 5
_PEAKS = 5
_LEAST_DEPTH = 3.0
_LEAST_AGREEMENT, _CHANCE_AGREEMENT = 0.3, 0.6  # the second falls with the root of the depth
_LEAST_VARIETY = 0.25  # where one pattern nearly always holds, a coincidence proves no cycle
_TOLERANCE = 0.15  # of agreement; twice a period folds as well as the period does


@dataclass(frozen=True)
class Fold:
    """Runs, cut into cycles of one period and compared phase by phase.

    Attributes:
        period: In seconds.
        agreement: How often two cycles show the same pattern at one phase: 0 by chance, and 1 always.
        recent_agreement: The same, for the latest moments alone.
        depth: How many other cycles a moment is compared with, on average.
    """

    period: float
    agreement: float = 0.0
    recent_agreement: float = 0.0
    depth: float = 0.0

    @staticmethod
    def of(runs: Records, period: float) -> Fold:
        """Fold runs, which are in order of time."""
        times = runs["end"][-1] + period * (1 - (np.arange(_PHASES) + 0.5) / _PHASES)
        patterns = patterns_before(runs, times, period)
        phases = np.nonzero(patterns != NO_PATTERN)[1]  # of each moment that was seen, the latest first
        kinds = np.unique(patterns[patterns != NO_PATTERN], return_inverse=True)[1]
        others = np.bincount(phases)[phases] - 1
        if not others.any():
            return Fold(period)
        cells = kinds * _PHASES + phases
        same = (np.bincount(cells)[cells] - 1)[others > 0] / others[others > 0]
        chance = ((np.bincount(kinds[others > 0]) / len(same)) ** 2).sum()
        gains = (same - chance) / max(1 - chance, _LEAST_VARIETY)
        recent_agreement = min(
            gains[:_PHASES].mean(), gains[: 3 * _PHASES].mean()
        )  # one cycle may agree by chance
        return Fold(period, float(gains.mean()), float(recent_agreement), float(others.mean()))

    @property
    def is_significant(self) -> bool:
        """Whether it agrees better than any period of an actuated signal does by chance."""
        return (
            self.depth >= _LEAST_DEPTH
            and self.agreement > _LEAST_AGREEMENT + _CHANCE_AGREEMENT / self.depth**0.5
        )


def best_fold(runs: Records) -> Fold | None:
    """Return the significant fold that agrees best, if there is one and it still holds."""
    folds = [Fold.of(runs, period) for period in _likely_periods(runs).tolist()]
    folds = [fold for fold in folds if fold.is_significant]
    best = max(folds, key=lambda fold: fold.agreement, default=None)
    if best is None:
        return None
    halves = [fold for fold in folds if abs(2 * fold.period / best.period - 1) < 0.01]
    best = next((fold for fold in halves if fold.agreement > best.agreement - _TOLERANCE), best)
    return best if best.recent_agreement > _LEAST_AGREEMENT else None


def patterns_before(runs: Records, times: Floats, period: float) -> Ints:
    """Return the (cycles, m) patterns at one period before (m,) times, at two periods, and so on."""
    cycles = np.arange(1, (times.max() - runs["start"][0]) // period + 1)
    moments = times - period * cycles[:, None]
    rows = np.searchsorted(runs["start"], moments, side="right") - 1
    return np.where((rows >= 0) & (moments < runs["end"][rows]), runs["pattern_id"][rows], NO_PATTERN)


def _likely_periods(runs: Records) -> Floats:
    """Return the peaks of the patterns' spectrum, and their doubles: a pattern may come twice in a cycle."""
    span = runs["end"][-1] - runs["start"][0]
    longest, step = min(_PERIODS[1], span / _LEAST_DEPTH), 1 / (_TRIALS_PER_PEAK * span)
    frequencies = np.arange(1 / longest - step, 1 / _PERIODS[0], step)
    power = _power(runs, frequencies)
    before, here, after = power[:-2], power[1:-1], power[2:]
    peaks = np.flatnonzero((here > before) & (here >= after))
    peaks = peaks[np.argsort(-here[peaks], kind="stable")[:_PEAKS]]
    shifts = (after - before)[peaks] / (2 * (2 * here - before - after)[peaks])
    periods = 1 / (frequencies[peaks + 1] + step * shifts)
    return np.concatenate([periods, 2 * periods[:2][2 * periods[:2] < longest]])


def _power(runs: Records, frequencies: Floats) -> Floats:
    """Return the summed power of each pattern's presence, less its mean, so the visits' rhythm cancels."""
    members = runs["pattern_id"] == np.unique(runs["pattern_id"])[:, None]
    lengths = runs["end"] - runs["start"]
    weights = (members - (members @ lengths / lengths.sum())[:, None]).astype(np.float32)
    edges = np.array([runs["start"], runs["end"]]) - runs["end"][-1]
    starts, ends = edges.astype(np.float32)[..., None] * (2 * np.pi * frequencies).astype(np.float32)
    parts = (weights @ (wave(ends) - wave(starts)) for wave in (np.cos, np.sin))
    return np.asarray(sum((part**2).sum(axis=0) for part in parts) / frequencies**2)
