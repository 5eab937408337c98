"""Estimates a site's signal cycle, where it has a fixed one, and forecasts patterns from past cycles."""

from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Records, join, replace_values
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.results import NO_PATTERN
from ihmmgp_ros.traffic.sites.forecast.folding import RUN, best_fold, patterns_before

_DISAGREEMENT = np.dtype([("due", "f8"), ("periodic", "i8"), ("nearest", "i8")])
_FULL_WEIGHT = 10.0  # s of score, which it also starts with
_LIMIT = 30.0  # s either way, so that any score can be undone

_SPAN = 3 * 3600.0  # s; plans change with the time of day
_MOST_RUNS, _LEAST_RUNS = 256, 8
_SEARCH_INTERVAL = 20.0  # s of watching
_NEAR = 2.0  # s ahead, within which the present pattern says more than the phase does
_LEAST_VOTES = 2.0  # for the full weight
_DECAY = 0.8  # of a cycle's vote, against that of the next one that saw the same phase


class SkillScore(Stateful):
    """The time for which only the periodic forecast was right, less that for which only the other was."""

    STATE = {"score": Array("_score"), "open": Table("_open", _DISAGREEMENT, transient=True)}

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._score = _FULL_WEIGHT
        self._open: Records = np.zeros(0, _DISAGREEMENT)

    @property
    def weight(self) -> float:
        """From 0 to 1."""
        return min(max(self._score / _FULL_WEIGHT, 0.0), 1.0)

    def add(self, due: float, periodic: int, nearest: int) -> None:
        """Note the pattern that each forecast expects in the frame that ends at `due`."""
        if periodic != nearest:
            self._open = join(self._open, np.array([(due, periodic, nearest)], _DISAGREEMENT))

    def verify(self, pattern_id: int, end: float) -> None:
        """Take a frame's pattern. Forecasts of frames that were not seen do not count."""
        if not len(self._open):
            return
        frames = np.rint((self._open["due"] - end) / self._frame_duration)
        due, self._open = self._open.compress(frames == 0), self._open.compress(frames > 0)
        wins = int(np.sum(due["periodic"] == pattern_id) - np.sum(due["nearest"] == pattern_id))
        self._score = min(max(self._score + wins * self._frame_duration, -_LIMIT), _LIMIT)


class CycleEstimator(Stateful):
    """Keeps the runs of each pattern, across visits, and now and then searches for their period.

    Attributes:
        period: The cycle's length in seconds, or 0 while none holds.
    """

    STATE = {
        "period": Array("period", least=0),
        "now": Array("_now"),
        "since": Array("_since"),
        "agreement": Array("_agreement"),
        "unsearched": Array("_unsearched"),
        "runs": Table("_runs", RUN),
        "skill": Part("_skill"),
    }

    def __init__(self, frame_duration: float) -> None:
        self.period = 0.0
        self._frame_duration = frame_duration
        self._runs: Records = np.zeros(0, RUN)
        self._skill = SkillScore(frame_duration)
        self._now = self._since = self._agreement = self._unsearched = 0.0

    def add(self, pattern_id: int, end: float) -> None:
        """Note the pattern of a frame that ends at this time."""
        runs, start = self._runs, end - self._frame_duration
        is_stale = (runs["end"] < end - _SPAN) | (end <= self._now)  # time may also start again
        if is_stale.any():
            self._runs = runs = runs.compress(~is_stale)
            self._unsearched = _SEARCH_INTERVAL
        if not len(runs):
            self._skill = SkillScore(self._frame_duration)
        self._skill.verify(pattern_id, end)
        self._now = end
        follows = len(runs) and start - runs["end"][-1] < self._frame_duration / 2
        if follows and runs["pattern_id"][-1] == pattern_id:
            runs["end"][-1] = end
        elif pattern_id != NO_PATTERN:
            self._runs = join(runs, np.array([(start, end, pattern_id)], RUN))[-_MOST_RUNS:]
        self._unsearched += self._frame_duration
        if self._unsearched >= _SEARCH_INTERVAL:
            self._search()

    def predict(self, horizons: Floats, pattern_ids: Ints) -> Floats:
        """Return (h, k) the votes of past cycles. A row sums to this forecast's weight, from 0 to 1."""
        weights = self._agreement * self._skill.weight * -np.expm1(-horizons[:, None] / _NEAR)
        return np.asarray(weights * self._votes(horizons, pattern_ids))

    def compare(self, horizon: float, pattern_ids: Ints, expected_id: int) -> None:
        """Score this forecast against another, which expects this pattern at the horizon."""
        votes = self._votes(np.array([horizon]), pattern_ids)[0]
        if votes.any():
            self._skill.add(self._now + horizon, pattern_ids[votes.argmax()], expected_id)

    def rename(self, new_ids: Mapping[int, int]) -> None:
        """Give patterns' runs to other ids. NO_PATTERN forgets them."""
        self._runs["pattern_id"] = replace_values(self._runs["pattern_id"], new_ids)
        self._runs = self._runs.compress(self._runs["pattern_id"] != NO_PATTERN)

    def _votes(self, horizons: Floats, pattern_ids: Ints) -> Floats:
        if not self.period or not len(runs := self._runs.compress(self._runs["end"] > self._since)):
            return np.zeros((len(horizons), len(pattern_ids)))
        times = self._now + horizons - self._frame_duration / 2
        votes = patterns_before(runs, times, self.period)[..., None] == pattern_ids
        weights = _DECAY ** (votes.any(axis=2).cumsum(axis=0) - 1.0)
        totals = (votes * weights[..., None]).sum(axis=0)
        return np.asarray(totals / np.maximum(totals.sum(axis=1, keepdims=True), _LEAST_VOTES))

    def _search(self) -> None:
        """Search all runs, and then ever later ones, since the plan may have changed."""
        runs, self.period, self._unsearched = self._runs, 0.0, 0.0
        while len(runs) >= _LEAST_RUNS:
            if fold := best_fold(runs):
                self.period, self._since = fold.period, float(runs["start"][0])
                self._agreement = min(fold.agreement, fold.recent_agreement)
                return
            runs = runs[len(runs) // 2 :]
