"""The evidence at a site's lines in its latest frames."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Ints, Records, join, replace_values
from ihmmgp_ros.state import Array, DamagedStateError, Stateful, Table

_FRAME = np.dtype([("end", "f8"), ("starts_visit", "?"), ("pattern_id", "i8")])
_SPAN = 1800.0  # s of watching
_DESERTED = 120.0  # s
_MOST_FRAMES = 16_384


class EvidenceHistory(Stateful):
    """Oldest first.

    Attributes:
        frames: (n,) each one's end in seconds, whether it follows a gap, and its pattern.
        evidence: (n, m) of Evidence.
    """

    STATE = {
        "frames": Table("frames", _FRAME),
        "evidence": Array("evidence", np.int8, ("n", "m"), least=0, shared=True),
    }

    def __init__(self, frame_duration: float) -> None:
        self.frames: Records = np.zeros(0, _FRAME)
        self.evidence: NDArray[np.int8] = np.zeros((0, 0), np.int8)
        self._frame_duration = frame_duration

    def __len__(self) -> int:
        return len(self.frames)

    def add(self, end: float, pattern_id: int, evidence: Ints) -> None:
        """Add a frame's (m,) evidence, unless the lines have long been deserted, as they are at night."""
        if not (evidence.any() or self.evidence[-round(_DESERTED / self._frame_duration) - 1 :].any()):
            return
        follows = len(self) and 0 < end - self.frames["end"][-1] < 1.5 * self._frame_duration
        self.frames = join(self.frames, np.array([(end, not follows, pattern_id)], _FRAME))
        self.evidence = np.concatenate([self.evidence, evidence[None].astype(np.int8)])

    def trim(self) -> int:
        """Forget the frames that are too old, and return their number."""
        excess = max(len(self) - min(round(_SPAN / self._frame_duration), _MOST_FRAMES), 0)
        self.frames, self.evidence = self.frames[excess:], self.evidence[excess:]
        return excess

    def select(self, kept: Ints, added: int) -> None:
        """Keep some lines, and add others of which nothing is known."""
        self.evidence = np.pad(self.evidence[:, kept], [(0, 0), (0, added)])

    def rename(self, new_ids: Mapping[int, int]) -> None:
        """Give patterns' frames to other ids."""
        self.frames["pattern_id"] = replace_values(self.frames["pattern_id"], new_ids)

    def after_decode(self) -> None:
        """See `Stateful`."""
        if len(self.evidence) != len(self.frames):
            raise DamagedStateError("the evidence at its stop lines contradicts its frames")
