"""How much the moment of a past snippet, in its site's sequence of patterns, is unlike the present."""

from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.traffic.sites.pattern_history import PatternHistory

_STRICTNESS = np.array([0.3, 1.0, 2.0, 1.0])  # squared distance that a full mismatch adds, by time scale
_UNKNOWN = float(_STRICTNESS.sum())


class Penalties:
    """What that adds to a snippet's squared distance, given the histories of the sites in view."""

    def __init__(self, histories: Mapping[int, PatternHistory]) -> None:
        self._by_site = {
            site_id: (history.frame_count, np.append(_STRICTNESS @ history.mismatches, _UNKNOWN))
            for site_id, history in histories.items()
        }

    def of(self, sites: Ints, frames: Ints) -> Floats:
        """Return the (m,) penalties. A moment that no history in view holds counts as a full mismatch."""
        penalties = np.full(len(sites), _UNKNOWN)
        for site_id, (frame_count, by_lag) in self._by_site.items():
            if (is_there := sites == site_id).any():
                np.copyto(penalties, by_lag.take(frame_count - frames, mode="clip"), where=is_there)
        return penalties
