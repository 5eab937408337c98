"""Scores the periodic forecast against the k-NN forecast. A busy actuated signal is only nearly periodic."""

import numpy as np

from ihmmgp_ros.records import Records, join
from ihmmgp_ros.state import Array, Stateful, Table

_DISAGREEMENT = np.dtype([("due", "f8"), ("periodic", "i8"), ("nearest", "i8")])
_FULL_WEIGHT = 10.0  # s of score, which it also starts with
_LIMIT = 30.0  # s either way, so that any score can be undone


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
