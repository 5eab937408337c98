"""The patterns of past frames, and how much the sequence before each of them resembles the present's."""

from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, replace_values
from ihmmgp_ros.state import Array, Stateful

TIME_SCALES = np.array([0.5, 3.0, 15.0, 90.0])
"""s. From the current pattern alone, through its age and its predecessor, to a whole signal cycle."""

_SPAN = 3600.0  # s
_LEAST_FRAMES, _MOST_FRAMES = 1024, 32_768


class PatternHistory(Stateful):
    """The last hour that was learned from, indexed by lag: 0 is its newest frame.

    A mismatch is the Hamming distance between the patterns before a past frame and those before the
    present, with weights that decay over a time scale. A flicker between
    patterns barely moves it, whereas it would reset a pattern's age.

    Attributes:
        pattern_ids: (m,) by lag; -1 where none is known.
        mismatches: (len(TIME_SCALES), m) by lag, from 0 to 1.
        frame_count: How many frames were ever learned from.
    """

    STATE = {
        "frame_count": Array("frame_count", np.int64, least=0),
        "pattern_ids": Array("pattern_ids", np.int64, (...,), least=-1, used="frame_count"),
        "episodes": Array("_episodes", np.int64, (...,), used="frame_count"),
        "mismatches": Array("mismatches", float, (...,), used="frame_count", transient=True),
        "is_unbroken": Array("_is_unbroken", bool, transient=True),
    }

    def __init__(self, frame_duration: float) -> None:
        length = min(max(round(_SPAN / frame_duration), _LEAST_FRAMES), _MOST_FRAMES)
        self.pattern_ids: Ints = np.full(length, -1)
        self.mismatches: Floats = np.ones((len(TIME_SCALES), length))
        self.frame_count = 0
        self._episodes: Ints = np.zeros(length, dtype=np.int64)
        self._is_unbroken = False
        self._decay = np.exp(-frame_duration / TIME_SCALES)[:, None]

    def add(self, pattern_id: int, *, starts_episode: bool, learn: bool) -> None:
        """Move the present on by one frame."""
        if starts_episode:
            self.mismatches[:] = 1.0
        if learn:
            self.frame_count += 1
            episode = self._episodes[0] + (starts_episode or not self._is_unbroken)
            for column, newest in ((self._episodes, episode), (self.pattern_ids, pattern_id)):
                filled = column[: self.frame_count]
                filled[1:], filled[0] = filled[:-1], newest
        else:  # The history stands still, so each comparison moves on to a newer frame.
            self.mismatches[:, :-1] = self.mismatches[:, 1:]
            self.mismatches[:, -1] = 1.0
        self._is_unbroken = learn
        mismatches = self.mismatches[:, : self.frame_count]
        mismatches *= self._decay
        mismatches += (1 - self._decay) * (
            (self.pattern_ids[: self.frame_count] != pattern_id) | (pattern_id < 0)
        )

    def following(self, lags: Ints, leads: Ints) -> Ints:
        """Return the (h, g) patterns that came (h,) frames after the (g,) lags, or -1 if that is unknown."""
        later = lags - leads[:, None]
        is_known: Bools = (later >= 0) & (self._episodes.take(later, mode="clip") == self._episodes[lags])
        return np.where(is_known, self.pattern_ids.take(later, mode="clip"), -1)

    def rename(self, new_ids: Mapping[int, int]) -> None:
        """Give patterns' frames to other ids, or to -1."""
        self.pattern_ids = replace_values(self.pattern_ids, new_ids)
