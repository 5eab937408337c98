"""A frame: everything seen during one fixed span of the input's clock, and the road users in it."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, Strings, as_pairs, as_points
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.tracks import TrackSamples

TREND_TIMES = np.array([1.0, 3.0])
"""s. The time constants of the velocity's moving averages."""

ROAD_USER = np.dtype(
    [
        ("key", "i8"),  # its own, for life
        ("track_key", "i8"),  # of the id that the input gives it at present
        ("stamp_ns", "i8"),
        ("position", "c16"),
        ("jitter", "c16"),  # the part of that which is noise, while it stands
        ("measured", "c16"),  # the latest sample's velocity
        ("motion", "c16", (3,)),  # the estimated velocity, acceleration and jerk
        ("covariance", "f8", (3, 3)),  # of those, on each axis
        ("trends", "c16", TREND_TIMES.shape),  # the velocity's moving averages
        ("heading", "c16"),  # kept through a stop; until it first moves, the input's yaw or else 0
        ("top_speed", "f8"),
        ("age", "f8"),  # in seconds
        ("stop_position", "c16"),  # where it stood last, or else first appeared
        ("stop_duration", "f8"),  # seconds for which it has stayed near there
        ("block", "c16"),  # metres that the measured velocities add up to, in the open block
        ("block_time", "f8"),
        ("blocks", "c16", (4,)),  # the mean velocities of the last blocks, newest first
        ("block_count", "i8"),
        ("samples", "i8"),
        ("average_step", "c16"),  # the velocity that its positions show
        ("step_noise", "f8"),  # metres by which its steps differ from that
        ("class", "i8"),  # a RoadUserClass, never OTHER
        ("size", "f8", (2,)),  # length and width
        ("height", "f8"),  # or 0
        ("position_std", "f8"),  # as the input states it, or 0
        ("z", "f8"),
        ("rise", "f8"),  # over the last metres of its way
        ("run", "f8"),  # those metres
        ("has_jumped", "?"),  # in its latest step
        ("is_replaced", "?"),  # its positions contradict the latest sample's velocity
        ("has_moved", "?"),
        ("is_moving", "?"),
        ("is_vehicle", "?"),
        ("is_labelled", "?"),  # its class comes from the input, and not from its speed
        ("is_solid", "?"),
        ("is_initial", "?"),  # it was there when the episode began
    ],
    align=True,
)

POSITION_COLUMNS = ("position", "stop_position")
VECTOR_COLUMNS = ("jitter", "measured", "motion", "trends", "heading", "block", "blocks", "average_step")

MOST_LEARNED = 128
"""The most road users of one frame that a pattern or the paths learn from. It bounds the frame's work."""

_KEPT = 8192  # after 100 hours, that is one frame in every 45 s


class TrackStatus(IntEnum):
    """The result of track validation. Only confirmed tracks are learned from."""

    CONFIRMED = 0
    TENTATIVE = 1
    """Too brief, so far, to be told from a ghost."""
    PARKED = 2
    RENAMED = 3
    """It goes on under another id."""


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
        positions: (n, 2) each track's mean position.
        velocities: (n, 2) each track's mean velocity.
        observed: (n,) which tracks the model sees: motor vehicles inside the region, unless set aside.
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
    positions: Floats
    velocities: Floats
    observed: Bools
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
    def track_rows(self) -> Ints:
        """(m,) which of the n tracks each sample belongs to."""
        return self.samples.tracks[0]

    @property
    def latest(self) -> TrackSamples:
        """The latest sample of each track."""
        return self.samples.latest

    @property
    def heights(self) -> Floats:
        """(n,) each track's latest z."""
        return self.road_users["z"]

    @property
    def track_ids(self) -> Strings:
        """(n,) the tracks' ids."""
        return self.latest.ids


def is_inside(positions: Floats, region: Sequence[float]) -> Bools:
    """Return which (n, 2) positions lie in a region. An empty one holds all."""
    if not region:
        return np.ones(len(positions), bool)
    return np.asarray(np.all((positions >= region[:2]) & (positions <= region[2:]), axis=1))


def learned_share(count: int, turn: int, most: int = MOST_LEARNED) -> slice:
    """Return which of so many road users to learn from. If they are too many, equal parts take turns."""
    parts = max(math.ceil(count / most), 1)
    return slice(turn % parts, None, parts)


class LearnedFrames(Stateful):
    """A bottom-k sketch: the smallest hashes of all frames, which are the same in whatever order they come.

    A frame is known by its time and where its traffic is. So a recording may be renamed, cut or converted.
    """

    STATE = {"hashes": Array("_hashes", np.int64, ("n",), shared=True)}

    def __init__(self) -> None:
        self._hashes: Ints = np.zeros(0, np.int64)

    def __contains__(self, frame: Frame) -> bool:
        return bool(len(frame.samples)) and _hash(frame) in self._hashes

    def add(self, frame: Frame) -> None:
        """Note a frame, unless it is empty."""
        if len(frame.samples):
            own = _hash(frame)
            row = np.searchsorted(self._hashes, own)
            if row < _KEPT and own not in self._hashes[row : row + 1]:
                self._hashes = np.insert(self._hashes[: _KEPT - 1], row, own)

    def merge(self, other: LearnedFrames) -> None:
        """Note the frames of another too."""
        self._hashes = np.union1d(self._hashes, other._hashes)[:_KEPT]


def _hash(frame: Frame) -> int:
    centimetres = np.round(100 * frame.samples.positions.mean(axis=0))
    facts = np.array([frame.end_ns, len(frame.samples), *map(int, centimetres)], "<i8")
    return int.from_bytes(hashlib.blake2b(facts.tobytes(), digest_size=8).digest(), "little", signed=True)
