"""A frame: everything seen during one fixed span of the input's clock."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings, as_pairs, as_points
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.road_users import ROAD_USER
from ihmmgp_ros.traffic.tracks import TrackSamples


@dataclass(frozen=True)
class Ego:
    """The vehicle that carries the sensors.

    Attributes:
        position: x + iy, in map coordinates.
        heading: Of length 1.
        height: Its z.
        has_moved: Whether it has left the place where it was first, as no sensor on a pole does.
    """

    position: complex
    heading: complex
    height: float
    has_moved: bool


@dataclass(frozen=True)
class Jump:
    """A leap of the localisation, after which all that was at z is said to be at `turn` z + `shift`."""

    stamp_ns: int
    turn: complex
    shift: complex

    def move(self, positions: Floats) -> Floats:
        """Bring (n, 2) positions from before the jump to where they are said to be after it."""
        return as_pairs(self.turn * as_points(positions) + self.shift)

    def carry(self, samples: TrackSamples) -> TrackSamples:
        """Move the samples from before the jump, so that no track seems to have leapt."""
        is_earlier = (samples.stamps_ns < self.stamp_ns)[:, None]
        turned = as_pairs(self.turn * as_points(samples.velocities))
        return replace(
            samples,
            positions=np.where(is_earlier, self.move(samples.positions), samples.positions),
            velocities=np.where(is_earlier, turned, samples.velocities),
        )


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
        observed: (n,) which tracks the model sees: motor vehicles inside the region, unless set aside.
        heights: (n,) each track's latest z.
        ego: Where the vehicle was, if tf knows of one.
        jumps: Those of the localisation during the frame. The samples already allow for them.
        is_blind: Whether no usable message fell into it. It then has no tracks, and yet the road may be full.
        road_users: (n,) the ROAD_USER that each track is, at its latest sample.
        sample_keys: (m,) that of each sample.
        verdicts: (n,) the TrackStatus on each track.
        candidates: (n,) which tracks were observed before those verdicts.
    """

    end_ns: int
    starts_episode: bool
    samples: TrackSamples
    track_rows: Ints
    latest: TrackSamples
    positions: Floats
    velocities: Floats
    observed: Bools
    heights: Floats
    ego: Ego | None = None
    jumps: Sequence[Jump] = ()
    is_blind: bool = False
    road_users: Records = field(default_factory=lambda: np.zeros(0, ROAD_USER))
    sample_keys: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    verdicts: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    candidates: Bools = field(default_factory=lambda: np.zeros(0, bool))

    @property
    def track_ids(self) -> Strings:
        """(n,) the tracks' ids."""
        return self.latest.ids

    @staticmethod
    def from_samples(
        samples: TrackSamples,
        *,
        end_ns: int,
        starts_episode: bool = False,
        region: Sequence[float] = (),
        z: Floats | None = None,
    ) -> Frame:
        """Average the samples, which are ordered by track and then time, into one observation per track."""
        is_first = np.ones(len(samples), dtype=bool)
        is_first[1:] = samples.ids[1:] != samples.ids[:-1]
        firsts = np.flatnonzero(is_first)
        track_rows = np.cumsum(is_first) - 1
        counts = np.bincount(track_rows)
        lasts = firsts + counts - 1
        latest, heights = samples[lasts], np.zeros(len(lasts)) if z is None else z[lasts]
        positions = np.add.reduceat(samples.positions, firsts) / counts[:, None]
        velocities = np.add.reduceat(samples.velocities, firsts) / counts[:, None]
        observed = latest.is_vehicle & is_inside(positions, region)
        return Frame(
            end_ns, starts_episode, samples, track_rows, latest, positions, velocities, observed, heights
        )

    def by_road_user(self) -> Frame:
        """Return it with each track's means taken over its road user's samples, under whichever ids."""
        keys, owners = np.unique(self.sample_keys, return_inverse=True)
        kept_their_ids = (self.road_users["key"][self.track_rows] == self.sample_keys).all()
        if kept_their_ids and len(keys) == len(self.road_users):
            return self
        rows = np.searchsorted(keys, self.road_users["key"])
        sums = np.zeros((len(keys), 4))
        np.add.at(sums, owners, np.hstack([self.samples.positions, self.samples.velocities]))
        means = sums[rows] / np.bincount(owners)[rows, None]
        return replace(self, positions=means[:, :2], velocities=means[:, 2:])


def is_inside(positions: Floats, region: Sequence[float]) -> Bools:
    """Return which (n, 2) positions lie in a region. An empty one holds all."""
    if not region:
        return np.ones(len(positions), bool)
    return np.asarray(np.all((positions >= region[:2]) & (positions <= region[2:]), axis=1))
