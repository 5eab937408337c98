"""The clock must earn its say: a busy actuated signal keeps nearly regular time, and would mislead it."""

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, nest, unnest
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.records import Records, from_columns, join, to_columns

_WAGER = np.dtype([("due", "f8"), ("ours", "i8"), ("theirs", "i8")])
_TRUSTED = 10.0  # s of credit, which it also starts with
_MOST = 30.0  # s of credit or of debt, so that either can be undone


class SkillScore:
    """Counts the time for which the clock was right against its rival, less the time that it was wrong."""

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._credit = _TRUSTED
        self._open: Records = np.zeros(0, _WAGER)

    @property
    def trust(self) -> float:
        """From 0 to 1."""
        return min(max(self._credit / _TRUSTED, 0.0), 1.0)

    def place(self, due: float, ours: int, theirs: int) -> None:
        """Note the pattern that each expects in the frame that ends at `due`."""
        if ours != theirs:
            self._open = join(self._open, np.array([(due, ours, theirs)], _WAGER))

    def settle(self, pattern_id: int, end: float) -> None:
        """Take a frame's pattern. SkillScore on frames that were not seen are void."""
        if not len(self._open):
            return
        frames = np.rint((self._open["due"] - end) / self._frame_duration)
        due, self._open = self._open.compress(frames == 0), self._open.compress(frames > 0)
        wins = int(np.sum(due["ours"] == pattern_id) - np.sum(due["theirs"] == pattern_id))
        self._credit = min(max(self._credit + wins * self._frame_duration, -_MOST), _MOST)

    def to_arrays(self) -> NamedArrays:
        """Copy out the credit and the open wagers."""
        return {"credit": np.array(self._credit), **nest("open", to_columns(self._open))}

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._credit = float(stored(arrays, "credit", ()))
        self._open = from_columns(_WAGER, unnest("open", arrays))
