"""A frame: everything seen during one fixed span of the input's clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Strings, as_pairs, as_points
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.tracks import TrackSamples

MOST_LEARNED = 128
"""The most road users of one frame that a pattern or the paths learn from. It bounds the frame's work."""


@dataclass(frozen=True)
class Ego:
    """The vehicle that carries the sensors.

    Attributes:
        position: x + iy, in map coordinates.
        heading: Of length 1.
        height: Its z.
        has_moved: Whether it has left the place where it was first, which a sensor on a pole never does.
        speed: Along the heading, in m/s.
    """

    position: complex
    heading: complex
    height: float
    has_moved: bool
    speed: float = 0.0


@dataclass(frozen=True)
class Jump:
    """One or more steps of the localisation: what was at z is from then on at `turn` z + `shift`."""

    stamp_ns: int = 0
    turn: complex = 1 + 0j
    shift: complex = 0j

    def __bool__(self) -> bool:
        return self.turn != 1 or self.shift != 0

    def then(self, later: Jump) -> Jump:
        """Return this jump followed by another."""
        turn = later.turn * self.turn
        return Jump(later.stamp_ns, turn / abs(turn), later.turn * self.shift + later.shift)

    def inverse(self) -> Jump:
        """Return the jump that undoes this one."""
        return Jump(self.stamp_ns, self.turn.conjugate(), -self.shift * self.turn.conjugate())

    def move(self, positions: Floats) -> Floats:
        """Apply it to (n, 2) positions."""
        return as_pairs(self.turn * as_points(positions) + self.shift)

    def rotate(self, velocities: Floats) -> Floats:
        """Apply it to (n, 2) velocities."""
        return as_pairs(self.turn * as_points(velocities))


@dataclass(frozen=True)
class Frame:
    """The n tracks seen in one frame, in order of id.

    Attributes:
        end_ns: The frame covers [end_ns - frame_duration, end_ns).
        starts_episode: Whether the input's clock had a gap or a jump before this frame.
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
        sample_keys: (m,) the key of each sample's road user.
        statuses: (n,) the TrackStatus of each track.
        candidates: (n,) which tracks would be observed if all were confirmed.
        correction: All jumps of the episode together. It leads from the tracker's coordinates to the map's.
        scale: The size of the scene's road users, where a car is 1.
        reported: (m, 2) the input's velocities. `samples` replaces those that the positions contradict.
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
    ego: Ego | None
    jumps: Sequence[Jump]
    is_blind: bool
    road_users: Records
    sample_keys: Ints
    statuses: Ints
    candidates: Bools
    correction: Jump
    scale: float
    reported: Floats

    @property
    def track_ids(self) -> Strings:
        """(n,) the tracks' ids."""
        return self.latest.ids


def is_inside(positions: Floats, region: Sequence[float]) -> Bools:
    """Return which (n, 2) positions lie in a region. An empty one holds all."""
    if not region:
        return np.ones(len(positions), bool)
    return np.asarray(np.all((positions >= region[:2]) & (positions <= region[2:]), axis=1))


def learned_share(count: int, turn: int) -> slice:
    """Return which of so many road users to learn from. Of more than MOST_LEARNED, equal parts take turns."""
    parts = max(math.ceil(count / MOST_LEARNED), 1)
    return slice(turn % parts, None, parts)
