"""A site's one signal cycle, where it has a fixed plan. The patterns' forecast and the lights share it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.special import expit

from ihmmgp_ros.arrays import Floats, Ints, Records, join, make_records, replace_values
from ihmmgp_ros.state import Array, Stateful, Table
from ihmmgp_ros.traffic.results import NO_PATTERN

ONSET = np.dtype([("time", "f8"), ("kind", "i8")])
"""A moment that comes once in each cycle, such as the start of one group's green."""
PLAN_SPAN = 3 * 3600.0
"""s. Plans change with the time of day, so nothing older tells of the present one."""

_RUN = np.dtype([("start", "f8"), ("end", "f8"), ("pattern_id", "i8")])
_MOST_RUNS, _MOST_ONSETS = 256, 96
_FLICKER = 4.0  # s; a shorter run is no stage
_SEARCH_INTERVAL = 20.0  # s of watching
_PERIODS = (30.0, 240.0)  # s
_TRIALS_PER_PEAK = 8
_LEAST_COHERENCE = 0.85
_JITTER, _STRAY_SHARE = 2.0, 0.1  # s between two onsets of one phase, and the share that keep to none
_MOST_STRAYS = 3  # in a row
_MEMORY = 120.0  # s of watching, in which the cycle's record fades
_MOST_ODDS = 6.0  # log odds either way, so that any record can be undone
_DECAY = 0.6  # of a cycle's vote, against that of the next one that saw the same phase


class Cycle(Stateful):
    """Finds the period from the starts of greens or, without those, from the changes of pattern.

    Attributes:
        period: In seconds, or 0 while none holds.
        since: The time from which it has held.
    """

    STATE = {
        "period": Array("period", least=0),
        "since": Array("since"),
        "now": Array("_now"),
        "unsearched": Array("_unsearched"),
        "runs": Table("_runs", _RUN),
        "agreement": Array("_agreement"),
        "skill/score": Array("_score"),
    }

    def __init__(self, frame_duration: float) -> None:
        self.period = self.since = 0.0
        self._frame_duration = frame_duration
        self._runs: Records = np.zeros(0, _RUN)
        self._now = self._unsearched = self._score = 0.0
        self._agreement = 1.0  # the recent mean vote for the pattern that then came

    @property
    def weight(self) -> float:
        """The probability that it foretells the lights better than the alignment does. At first it leads."""
        return float(expit(self._score + 1))

    def share(self, doubts: Floats) -> Floats:
        """Return its weight beside another forecast of patterns, given that one's chances of a miss."""
        odds = np.exp(self._score) * doubts**2  # as in inverse-variance weighting
        return np.asarray(odds / (odds + (1 - self._agreement) ** 2 + np.finfo(float).tiny))

    def add(self, pattern_id: int, end: float, greens: Records) -> None:
        """Note the pattern of a frame that ends at this time, given the ONSETs of the known greens."""
        runs, start = self._runs, end - self._frame_duration
        is_stale = (runs["end"] < end - PLAN_SPAN) | (end <= self._now)  # time may also start again
        if is_stale.any():
            self._runs = runs = runs.compress(~is_stale)
            self._unsearched = _SEARCH_INTERVAL
        earlier = self._patterns_before(np.array([end]))
        if len(seen := earlier[earlier != NO_PATTERN]):
            hits = np.average(seen == pattern_id, weights=_DECAY ** np.arange(len(seen)))
            self._agreement += (hits - self._agreement) * min(self._frame_duration / self.period, 1)
        self._now = end
        follows = len(runs) and start - runs["end"][-1] < self._frame_duration / 2
        if follows and runs["pattern_id"][-1] == pattern_id:
            runs["end"][-1] = end
        elif pattern_id != NO_PATTERN:
            self._runs = join(runs, np.array([(start, end, pattern_id)], _RUN))[-_MOST_RUNS:]
        self._unsearched += self._frame_duration
        if self._unsearched >= _SEARCH_INTERVAL:
            greens = greens.compress((greens["time"] > end - PLAN_SPAN) & (greens["time"] <= end))
            self.period, self.since = find_period(greens if len(greens) else self._changes())
            self._unsearched = 0.0

    def score(self, log_ratio: float) -> None:
        """Take the log likelihood ratio of a frame's evidence, of the cycle against the alignment."""
        score = self._score * np.exp(self._frame_duration / -_MEMORY) + log_ratio
        self._score = min(max(float(score), -_MOST_ODDS), _MOST_ODDS)

    def pattern_votes(self, horizons: Floats, pattern_ids: Ints) -> Floats:
        """Return (h, k) the votes of past cycles. A row sums to 1 at most."""
        votes = self._patterns_before(self._now + horizons)[..., None] == pattern_ids
        weights = _DECAY ** (votes.any(axis=2).cumsum(axis=0) - 1.0)
        totals = (votes * weights[..., None]).sum(axis=0)
        # One past cycle alone has half the weight.
        return np.asarray(totals / np.maximum(totals.sum(axis=1, keepdims=True), 2))

    def rename(self, new_ids: Mapping[int, int]) -> None:
        """Give patterns' runs to other ids. NO_PATTERN forgets them."""
        self._runs["pattern_id"] = replace_values(self._runs["pattern_id"], new_ids)
        self._runs = self._runs.compress(self._runs["pattern_id"] != NO_PATTERN)

    def _patterns_before(self, ends: Floats) -> Ints:
        """Return the (cycles, h) patterns at one period before (h,) frames, at two periods, and so on."""
        if not self.period or not len(runs := self._runs.compress(self._runs["end"] > self.since)):
            return np.zeros((0, len(ends)), np.int64)
        cycles = np.arange(1, (ends.max() - runs["start"][0]) // self.period + 1)
        moments = ends - self._frame_duration / 2 - self.period * cycles[:, None]
        rows = np.searchsorted(runs["start"], moments, side="right") - 1
        return np.where((rows >= 0) & (moments < runs["end"][rows]), runs["pattern_id"][rows], NO_PATTERN)

    def _changes(self) -> Records:
        """Return the ONSETs of patterns. One may come twice in a cycle, so its predecessor counts too."""
        runs = self._runs.compress(self._runs["end"] - self._runs["start"] >= _FLICKER)
        before, after = runs[:-1], runs[1:]
        pairs = before["pattern_id"] + 1j * after["pattern_id"]
        is_change = (pairs.real != pairs.imag) & (after["start"] - before["end"] < _FLICKER)
        kinds = np.unique(pairs, return_inverse=True)[1]
        return make_records(ONSET, time=after["start"], kind=kinds).compress(is_change)


def find_period(onsets: Records) -> tuple[float, float]:
    """Return the period of some ONSETs or 0, and the time from which it holds.

    It tries all recent onsets, and then ever later ones, since the plan may have changed.
    """
    onsets = np.sort(onsets, order="time")[-_MOST_ONSETS:]
    while np.bincount(onsets["kind"], minlength=1).max() > 2:
        times, kinds = onsets["time"] - onsets["time"][-1], onsets["kind"]
        # The longer the span, the more periods can be told apart, and so fit by chance.
        least = np.log(1 + _TRIALS_PER_PEAK * np.ptp(times))
        fits = [(_evidence(times, kinds, each), each) for each in _coherent_periods(times, kinds).tolist()]
        if fits and max(fits)[0] > least:
            return max(fits)[1], float(onsets["time"][0])
        onsets = onsets[len(onsets) // 2 :]
    return 0.0, 0.0


def _coherent_periods(times: Floats, kinds: Ints) -> Floats:
    """Return the periods at which the onsets of each kind share a phase, by a Rayleigh periodogram."""
    span = max(float(np.ptp(times)), _PERIODS[0])
    step = 1 / (_TRIALS_PER_PEAK * span)
    frequencies = np.arange(1 / min(_PERIODS[1], span / 2), 1 / _PERIODS[0], step)
    phases = (2 * np.pi * times[:, None] * frequencies).astype(np.float32)
    members = (kinds == np.unique(kinds)[:, None]).astype(np.float32)
    power = ((members @ np.cos(phases)) ** 2 + (members @ np.sin(phases)) ** 2).sum(axis=0)
    counts = members.sum(axis=1)
    coherence = (power - len(times)) / (counts @ (counts - 1))  # the mean cosine of two onsets of one kind
    before, here, after = coherence[:-2], coherence[1:-1], coherence[2:]
    peaks = np.flatnonzero((here > before) & (here >= after) & (here > _LEAST_COHERENCE))
    shifts = (after - before)[peaks] / (2 * (2 * here - before - after)[peaks])
    return np.asarray(1 / (frequencies[peaks + 1] + step * shifts))


def _evidence(times: Floats, kinds: Ints, period: float) -> float:
    """Return the log likelihood ratio of a period against none. Onsets close in time count as one."""
    order = np.argsort(kinds, kind="stable")
    is_repeat = np.diff(kinds[order]) == 0
    errors = (np.diff(times[order])[is_repeat] + period / 2) % period - period / 2
    densities = np.exp(-0.5 * (errors / _JITTER) ** 2) / (np.sqrt(2 * np.pi) * _JITTER)
    ratios = np.log(_STRAY_SHARE + (1 - _STRAY_SHARE) * period * densities)
    later = times[order][1:][is_repeat]
    if (ratios[later.argsort()[-_MOST_STRAYS - 1 :]] < 0).all():  # the plan has just changed
        return -np.inf
    return float(ratios @ (1 / (np.abs(later - later[:, None]) < 1.5 * _PERIODS[0]).sum(axis=1)))
