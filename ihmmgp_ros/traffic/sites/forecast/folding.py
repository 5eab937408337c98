"""Finds the period of a signal from spells of patterns, however long the gaps between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.records import Records

SPELL = np.dtype([("start", "f8"), ("end", "f8"), ("pattern_id", "i8")])
"""A time for which one pattern was seen to hold, in seconds."""

UNSEEN = -1

_PHASES = 64
_PERIODS = (25.0, 240.0)  # s; the cycles that signals have
_TRIALS_PER_PEAK = 5
_PEAKS = 5
_LEAST_DEPTH = 3.0
_HOLDING, _LUCK = 0.3, 0.6
_LEAST_VARIETY = 0.25  # where one pattern nearly always holds, a coincidence proves no cycle
_AS_GOOD = 0.15  # of agreement; twice a period folds as well as the period does


@dataclass(frozen=True)
class Fold:
    """Spells, cut into rounds of one period that are laid side by side.

    Attributes:
        period: In seconds.
        agreement: How often two rounds show the same pattern at one phase: 0 by chance, and 1 always.
        lately: The same, for the latest moments alone.
        depth: How many other rounds a moment is compared with, on average.
    """

    period: float
    agreement: float = 0.0
    lately: float = 0.0
    depth: float = 0.0

    @staticmethod
    def of(spells: Records, period: float) -> Fold:
        """Fold spells, which are in order of time."""
        times = spells["end"][-1] + period * (1 - (np.arange(_PHASES) + 0.5) / _PHASES)
        patterns = rounds_before(spells, times, period)
        phases = np.nonzero(patterns != UNSEEN)[1]  # of each moment that was seen, the latest first
        kinds = np.unique(patterns[patterns != UNSEEN], return_inverse=True)[1]
        others = np.bincount(phases)[phases] - 1
        if not others.any():
            return Fold(period)
        cells = kinds * _PHASES + phases
        same = (np.bincount(cells)[cells] - 1)[others > 0] / others[others > 0]
        chance = ((np.bincount(kinds[others > 0]) / len(same)) ** 2).sum()
        gains = (same - chance) / max(1 - chance, _LEAST_VARIETY)
        lately = min(gains[:_PHASES].mean(), gains[: 3 * _PHASES].mean())  # one round may agree by luck
        return Fold(period, float(gains.mean()), float(lately), float(others.mean()))

    @property
    def is_proven(self) -> bool:
        """Whether it agrees better than the luckiest period of an actuated signal."""
        return self.depth >= _LEAST_DEPTH and self.agreement > _HOLDING + _LUCK / self.depth**0.5


def convincing_fold(spells: Records) -> Fold | None:
    """Return the proven fold that agrees best, if there is one and it still holds."""
    folds = [Fold.of(spells, period) for period in _likely_periods(spells).tolist()]
    folds = [fold for fold in folds if fold.is_proven]
    best = max(folds, key=lambda fold: fold.agreement, default=None)
    if best is None:
        return None
    halves = [fold for fold in folds if abs(2 * fold.period / best.period - 1) < 0.01]
    best = next((fold for fold in halves if fold.agreement > best.agreement - _AS_GOOD), best)
    return best if best.lately > _HOLDING else None


def rounds_before(spells: Records, times: Floats, period: float) -> Ints:
    """Return the (rounds, m) patterns at one period before (m,) times, at two periods, and so on."""
    rounds = np.arange(1, (times.max() - spells["start"][0]) // period + 1)
    moments = times - period * rounds[:, None]
    rows = np.searchsorted(spells["start"], moments, side="right") - 1
    return np.where((rows >= 0) & (moments < spells["end"][rows]), spells["pattern_id"][rows], UNSEEN)


def _likely_periods(spells: Records) -> Floats:
    """Return the peaks of the patterns' spectrum, and their doubles: a pattern may come twice in a cycle."""
    span = spells["end"][-1] - spells["start"][0]
    longest, step = min(_PERIODS[1], span / _LEAST_DEPTH), 1 / (_TRIALS_PER_PEAK * span)
    frequencies = np.arange(1 / longest - step, 1 / _PERIODS[0], step)
    power = _power(spells, frequencies)
    before, here, after = power[:-2], power[1:-1], power[2:]
    peaks = np.flatnonzero((here > before) & (here >= after))
    peaks = peaks[np.argsort(-here[peaks], kind="stable")[:_PEAKS]]
    shifts = (after - before)[peaks] / (2 * (2 * here - before - after)[peaks])
    periods = 1 / (frequencies[peaks + 1] + step * shifts)
    return np.concatenate([periods, 2 * periods[:2][2 * periods[:2] < longest]])


def _power(spells: Records, frequencies: Floats) -> Floats:
    """Return the summed power of each pattern's presence, less its mean, so the visits' rhythm cancels."""
    members = spells["pattern_id"] == np.unique(spells["pattern_id"])[:, None]
    lengths = spells["end"] - spells["start"]
    weights = (members - (members @ lengths / lengths.sum())[:, None]).astype(np.float32)
    edges = np.array([spells["start"], spells["end"]]) - spells["end"][-1]
    starts, ends = edges.astype(np.float32)[..., None] * (2 * np.pi * frequencies).astype(np.float32)
    parts = (weights @ (wave(ends) - wave(starts)) for wave in (np.cos, np.sin))
    return np.asarray(sum((part**2).sum(axis=0) for part in parts) / frequencies**2)
