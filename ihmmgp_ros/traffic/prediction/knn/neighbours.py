"""Each track's nearest snippets, and the paths that follow from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Records, join
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.knn.clusters import CLUSTER, kinematic_clusters, neighbour_clusters

_TOO_FAR = 15.0  # squared distance beyond which a snippet says nothing
_MARGIN = 5.0  # more for the others, so that a lone snippet at the limit has company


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
        tracks = tracks.take(rows)
        snippets, distances = index.search(tracks, penalties)
        is_oncoming = (snippets["heading"] * tracks["heading"][:, None].conj()).real < 0
        distances[is_oncoming | (distances > _TOO_FAR + _MARGIN)] = np.inf
        return Neighbours(rows, snippets, distances)

    def clusters(self, tracks: Records) -> Records:
        """Return all tracks' clusters, in their order. One with no near neighbour gets a kinematic one."""
        is_known = self.distances.min(axis=1) < _TOO_FAR
        rows, clusters = self.rows[is_known], np.zeros(0, CLUSTER)
        if len(rows):
            snippets = self.snippets.compress(is_known, axis=0)
            clusters = neighbour_clusters(tracks, rows, snippets, self.distances[is_known])
        if len(rows) < len(tracks):
            clusters = join(clusters, kinematic_clusters(tracks, np.delete(np.arange(len(tracks)), rows)))
        return clusters.take(np.argsort(clusters["row"], kind="stable"))
