"""Each track's analogues, and the paths that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.records import Records, join
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.modes import MODE, kinematic_modes, learned_modes

_STRANGE = 15.0  # squared distance beyond which there is no experience to go on


@dataclass(frozen=True)
class Neighbours:
    """The snippets most like the situations of m tracks.

    Attributes:
        rows: (m,) which tracks.
        analogues: (m, k) snippets.
        distances: (m, k) squared, with the penalties for their moments.
    """

    rows: Ints
    analogues: Records
    distances: Floats

    @staticmethod
    def search(memory: SnippetIndex, tracks: Records, rows: Ints, penalties: Penalties) -> Neighbours:
        """Find the analogues of the tracks at `rows`."""
        return Neighbours(rows, *memory.search(tracks.take(rows), penalties))

    def modes(self, tracks: Records) -> Records:
        """Return the paths of all tracks, in their order. One with no analogue near gets a kinematic path."""
        is_known = self.distances.min(axis=1) < _STRANGE
        rows, modes = self.rows[is_known], np.zeros(0, MODE)
        if len(rows):
            modes = learned_modes(
                tracks, rows, self.analogues.compress(is_known, axis=0), self.distances[is_known]
            )
        if len(rows) < len(tracks):
            modes = join(modes, kinematic_modes(tracks, np.delete(np.arange(len(tracks)), rows)))
        return modes.take(np.argsort(modes["row"], kind="stable"))
