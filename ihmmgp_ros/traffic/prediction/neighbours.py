"""Each track's nearest snippets, and the paths that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.records import Records, join
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.modes import MODE, kinematic_modes, learned_modes

_TOO_FAR = 15.0  # squared distance beyond which a snippet says nothing


@dataclass(frozen=True)
class Neighbours:
    """The snippets most like the situations of m tracks.

    Attributes:
        rows: (m,) which tracks.
        snippets: (m, k).
        distances: (m, k) squared, with the penalties for their moments.
    """

    rows: Ints
    snippets: Records
    distances: Floats

    @staticmethod
    def search(index: SnippetIndex, tracks: Records, rows: Ints, penalties: Penalties) -> Neighbours:
        """Find the neighbours of the tracks at `rows`."""
        return Neighbours(rows, *index.search(tracks.take(rows), penalties))

    def modes(self, tracks: Records) -> Records:
        """Return the paths of all tracks, in their order. One with no near neighbour gets a kinematic one."""
        is_known = self.distances.min(axis=1) < _TOO_FAR
        rows, modes = self.rows[is_known], np.zeros(0, MODE)
        if len(rows):
            modes = learned_modes(
                tracks, rows, self.snippets.compress(is_known, axis=0), self.distances[is_known]
            )
        if len(rows) < len(tracks):
            modes = join(modes, kinematic_modes(tracks, np.delete(np.arange(len(tracks)), rows)))
        return modes.take(np.argsort(modes["row"], kind="stable"))
