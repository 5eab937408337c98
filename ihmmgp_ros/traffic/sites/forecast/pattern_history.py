"""The patterns of past frames, and how much the run-up to each of them resembles the present's."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, NamedArrays
from ihmmgp_ros.model.checks import stored

TIME_SCALES = np.array([0.5, 3.0, 15.0, 90.0])
"""s. From the current pattern alone, through its age and its predecessor, to a whole signal cycle."""

_SPAN = 3600.0  # s
_LEAST_FRAMES, _MOST_FRAMES = 1024, 32_768


class PatternHistory:
    """The last hour that was learned from, indexed by lag: 0 is its newest frame.

    Lay the pattern sequence that led to a past frame beside the one that led to the present. The mismatch
    is the share of frames in which they differ, with weights that fade over a time scale. A flicker between
    patterns barely moves it, whereas it would reset a pattern's age.

    Attributes:
        pattern_ids: (m,) by lag; -1 where none is known.
        mismatches: (len(TIME_SCALES), m) by lag, from 0 to 1.
        frame_count: How many frames were ever learned from.
    """

    def __init__(self, frame_duration: float) -> None:
        length = min(max(round(_SPAN / frame_duration), _LEAST_FRAMES), _MOST_FRAMES)
        self.pattern_ids: Ints = np.full(length, -1)
        self.mismatches: Floats = np.ones((len(TIME_SCALES), length))
        self.frame_count = 0
        self._episodes: Ints = np.zeros(length, dtype=np.int64)
        self._is_unbroken = False
        self._fading = np.exp(-frame_duration / TIME_SCALES)[:, None]

    def add(self, pattern_id: int, *, starts_episode: bool, learn: bool) -> None:
        """Move the present on by one frame."""
        if starts_episode:
            self.mismatches[:] = 1.0
        if learn:
            episode = self._episodes[0] + (starts_episode or not self._is_unbroken)
            self._episodes = np.concatenate([[episode], self._episodes[:-1]])
            self.pattern_ids = np.concatenate([[pattern_id], self.pattern_ids[:-1]])
            self.frame_count += 1
        else:  # The history stands still, so each comparison moves on to a newer frame.
            self.mismatches[:, :-1] = self.mismatches[:, 1:]
            self.mismatches[:, -1] = 1.0
        self._is_unbroken = learn
        differs = (self.pattern_ids != pattern_id) | (pattern_id < 0)
        self.mismatches *= self._fading
        self.mismatches += (1 - self._fading) * differs

    def following(self, lags: Ints, leads: Ints) -> Ints:
        """Return the (h, g) patterns that came (h,) frames after the (g,) lags, or -1 if that is unknown."""
        later = lags - leads[:, None]
        is_known: Bools = (later >= 0) & (self._episodes.take(later, mode="clip") == self._episodes[lags])
        return np.where(is_known, self.pattern_ids.take(later, mode="clip"), -1)

    def rename(self, old_id: int, new_id: int) -> None:
        """Give a pattern's frames to another, or to -1."""
        self.pattern_ids[self.pattern_ids == old_id] = new_id

    def to_arrays(self) -> NamedArrays:
        """Copy out the frames that there are."""
        filled = slice(self.frame_count)
        return {
            "pattern_ids": self.pattern_ids[filled].copy(),
            "episodes": self._episodes[filled].copy(),
            "frame_count": np.array(self.frame_count),
            "mismatches": self.mismatches[:, filled].copy(),
            "is_unbroken": np.array(self._is_unbroken),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self.frame_count = int(stored(arrays, "frame_count", (), np.int64, least=0))
        count = min(self.frame_count, len(self.pattern_ids))
        self.pattern_ids[:count] = stored(arrays, "pattern_ids", (count,), np.int64)
        self._episodes[:count] = stored(arrays, "episodes", (count,), np.int64)
        self.mismatches[:, :count] = stored(arrays, "mismatches", (len(TIME_SCALES), count))
        self._is_unbroken = bool(stored(arrays, "is_unbroken", (), np.bool_))
