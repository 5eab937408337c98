"""A frame: everything seen during one fixed span of the input's clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings
from ihmmgp_ros.traffic.tracks import TrackSamples


@dataclass(frozen=True)
class Frame:
    """The n tracks seen in one frame, in order of id.

    Attributes:
        end_ns: The frame covers [end_ns - frame_duration, end_ns).
        starts_episode: Whether time broke off before this frame, so that it follows from nothing.
        samples: The m usable samples, ordered by track and then time.
        track_rows: (m,) which of the n tracks each sample belongs to.
        latest: The latest sample of each track.
        positions: (n, 2) each track's mean position.
        velocities: (n, 2) each track's mean velocity.
        observed: (n,) which tracks the model sees: motor vehicles inside the region.
    """

    end_ns: int
    starts_episode: bool
    samples: TrackSamples
    track_rows: Ints
    latest: TrackSamples
    positions: Floats
    velocities: Floats
    observed: Bools

    @property
    def track_ids(self) -> Strings:
        """(n,) the tracks' ids."""
        return self.latest.ids

    @staticmethod
    def from_samples(
        samples: TrackSamples, *, end_ns: int, starts_episode: bool = False, region: Sequence[float] = ()
    ) -> Frame:
        """Average the samples, which are ordered by track and then time, into one observation per track."""
        is_first = np.ones(len(samples), dtype=bool)
        is_first[1:] = samples.ids[1:] != samples.ids[:-1]
        firsts = np.flatnonzero(is_first)
        track_rows = np.cumsum(is_first) - 1
        counts = np.bincount(track_rows)
        latest = samples[firsts + counts - 1]
        positions = np.add.reduceat(samples.positions, firsts) / counts[:, None]
        velocities = np.add.reduceat(samples.velocities, firsts) / counts[:, None]
        observed = latest.is_vehicle.copy()
        if region:
            observed &= np.all((positions >= region[:2]) & (positions <= region[2:]), axis=1)
        return Frame(end_ns, starts_episode, samples, track_rows, latest, positions, velocities, observed)
