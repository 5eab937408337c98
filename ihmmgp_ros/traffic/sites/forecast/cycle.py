"""A site's signal cycle, where it has a fixed one, and the patterns that it foretells."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, NamedArrays, nest, unnest
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.records import Records, from_columns, join, to_columns
from ihmmgp_ros.traffic.sites.forecast.folding import SPELL, UNSEEN, convincing_fold, rounds_before
from ihmmgp_ros.traffic.sites.forecast.skill import SkillScore

_SPAN = 3 * 3600.0  # s; plans change with the time of day
_MOST_SPELLS, _LEAST_SPELLS = 256, 8
_REVIEW_TIME = 20.0  # s of watching, between one search for the cycle and the next
_NEAR = 2.0  # s ahead, within which the present pattern says more than the time does
_QUORUM = 2.0  # votes
_FADING = 0.8  # of a round's vote, against the next one's that saw the same phase


class CycleEstimator:
    """Keeps the times at which patterns held, across visits, and now and then looks for their period.

    Attributes:
        cycle: Its length in seconds, or 0 while none holds.
    """

    def __init__(self, frame_duration: float) -> None:
        self.cycle = 0.0
        self._frame_duration = frame_duration
        self._spells: Records = np.zeros(0, SPELL)
        self._wagers = SkillScore(frame_duration)
        self._now = self._since = self._say = self._unreviewed = 0.0

    def add(self, pattern_id: int, end: float) -> None:
        """Note the pattern of a frame that ends at this time."""
        spells, start = self._spells, end - self._frame_duration
        is_stale = (spells["end"] < end - _SPAN) | (end <= self._now)  # time may also start again
        if is_stale.any():
            self._spells = spells = spells.compress(~is_stale)
            self._unreviewed = _REVIEW_TIME
        if not len(spells):
            self._wagers = SkillScore(self._frame_duration)
        self._wagers.settle(pattern_id, end)
        self._now = end
        follows = len(spells) and start - spells["end"][-1] < self._frame_duration / 2
        if follows and spells["pattern_id"][-1] == pattern_id:
            spells["end"][-1] = end
        elif pattern_id != UNSEEN:
            self._spells = join(spells, np.array([(start, end, pattern_id)], SPELL))[-_MOST_SPELLS:]
        self._unreviewed += self._frame_duration
        if self._unreviewed >= _REVIEW_TIME:
            self._review()

    def foretell(self, horizons: Floats, pattern_ids: Ints) -> Floats:
        """Return (h, k) the votes of earlier rounds. A row sums to the say that the clock deserves."""
        says = self._say * self._wagers.trust * -np.expm1(-horizons[:, None] / _NEAR)
        return np.asarray(says * self._votes(horizons, pattern_ids))

    def challenge(self, horizon: float, pattern_ids: Ints, expected_id: int) -> None:
        """Take on a rival forecast, which expects this pattern at the horizon."""
        votes = self._votes(np.array([horizon]), pattern_ids)[0]
        if votes.any():
            self._wagers.place(self._now + horizon, pattern_ids[votes.argmax()], expected_id)

    def rename(self, old_id: int, new_id: int) -> None:
        """Give a pattern's spells to another, or to -1, which forgets them."""
        self._spells["pattern_id"][self._spells["pattern_id"] == old_id] = new_id
        self._spells = self._spells.compress(self._spells["pattern_id"] != UNSEEN)

    def to_arrays(self) -> NamedArrays:
        """Copy out what it knows."""
        return {
            "cycle": np.array(self.cycle),
            "state": np.array([self._now, self._since, self._say, self._unreviewed]),
            **nest("spells", to_columns(self._spells)),
            **nest("wagers", self._wagers.to_arrays()),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self.cycle = float(stored(arrays, "cycle", (), least=0))
        self._now, self._since, self._say, self._unreviewed = stored(arrays, "state", (4,)).tolist()
        self._spells = from_columns(SPELL, unnest("spells", arrays))
        self._wagers.load_arrays(unnest("wagers", arrays))

    def _votes(self, horizons: Floats, pattern_ids: Ints) -> Floats:
        spells = self._spells.compress(self._spells["end"] > self._since)
        if not (self.cycle and len(spells)):
            return np.zeros((len(horizons), len(pattern_ids)))
        times = self._now + horizons - self._frame_duration / 2
        votes = rounds_before(spells, times, self.cycle)[..., None] == pattern_ids
        weights = _FADING ** (votes.any(axis=2).cumsum(axis=0) - 1.0)
        totals = (votes * weights[..., None]).sum(axis=0)
        return np.asarray(totals / np.maximum(totals.sum(axis=1, keepdims=True), _QUORUM))

    def _review(self) -> None:
        """Seek the cycle in all spells, and then in ever later ones, since the plan may have changed."""
        spells, self.cycle, self._unreviewed = self._spells, 0.0, 0.0
        while len(spells) >= _LEAST_SPELLS:
            if fold := convincing_fold(spells):
                self.cycle, self._since = fold.period, float(spells["start"][0])
                self._say = min(fold.agreement, fold.lately)
                return
            spells = spells[len(spells) // 2 :]
