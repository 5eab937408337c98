"""How much the moment of a past snippet, in its site's sequence of patterns, is unlike the present."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Singles
from ihmmgp_ros.traffic.paths.kinematics import TIMES
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory

_MISMATCH_COSTS = np.array([0.3, 1.0, 2.0, 1.0])  # squared distance that a full mismatch adds, by time scale
_UNKNOWN = float(_MISMATCH_COSTS.sum())


@dataclass(frozen=True, eq=False)
class Penalties:
    """What that adds to a snippet's squared distance.

    Attributes:
        by_site: Each site's count of frames, and its penalties by lag.
        frame_duration: In seconds.
        lead: Frames from the present to the moment that is sought.
    """

    by_site: Mapping[int, tuple[int, Floats]]
    frame_duration: float
    lead: int = 0

    @staticmethod
    def at_present(histories: Mapping[int, PatternHistory], frame_duration: float) -> Penalties:
        """Take them from the histories of the sites in view."""
        by_site = {
            site_id: (history.frame_count, np.append(_MISMATCH_COSTS @ history.mismatches, _UNKNOWN))
            for site_id, history in histories.items()
        }
        return Penalties(by_site, frame_duration)

    @cached_property
    def later(self) -> Penalties:
        """Those that favour the snippets from one snippet's length after a moment like the present."""
        return replace(self, lead=self.lead + round(TIMES[-1] / self.frame_duration))

    def of(self, sites: Ints, frames: Ints) -> Singles:
        """Return the (m,) penalties. A moment that no history in view holds counts as a full mismatch."""
        penalties = np.full(len(sites), _UNKNOWN, np.float32)
        for site_id, (frame_count, by_lag) in self.by_site.items():
            if (is_there := sites == site_id).any():
                np.copyto(
                    penalties, by_lag.take(frame_count + self.lead - frames, mode="clip"), where=is_there
                )
        return penalties
