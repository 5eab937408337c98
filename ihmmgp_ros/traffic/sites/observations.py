"""The part of a frame that sites learn from, and a buffer of the last minutes of it."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, as_pairs, as_points, join
from ihmmgp_ros.state import Array, DamagedStateError, Stateful, Table
from ihmmgp_ros.traffic.frames import Frame, TrackStatus
from ihmmgp_ros.traffic.parameters import Setup
from ihmmgp_ros.traffic.signals.evidence import VEHICLE, Traffic
from ihmmgp_ros.traffic.tracks import NANOSECONDS
from ihmmgp_ros.traffic.validation.validator import TrackValidator

CATCH_UP_SPAN = 180.0
"""s. How much of the past a new site learns from: about two signal cycles."""

_MOST_FRAMES = 1000
_HEADER = np.dtype(
    [
        ("counts", "i8"),
        ("starts_episode", "?"),
        ("has_ego", "?"),
        ("ego", "c16"),
        ("has_time", "?"),
        ("time", "f8"),
    ]
)
_TRAFFIC_HEADER = np.dtype([("end", "f8"), ("count", "i8")])

_LEAD = 5.0  # s
_SUSTAINED_ACCELERATION = 1.5  # m/s^2; no harder one is kept up for so long
_SPREAD = 1.4  # led velocities vary so much more than plain ones; any more, and similar stages merge
_ACCELERATION_STD = 0.7  # m/s^2; an acceleration that is known no better than this gets half the lead


@dataclass(frozen=True)
class Observation:
    """The n vehicles that the model sees in one frame.

    Attributes:
        starts_episode: As the frame's. In one site's part of a frame, whether a visit starts.
        vehicles: (n, 7) x, y and z, the velocity, and the cue.
        ego: The position of the vehicle that saw them, if that is known.
        time: The frame's end in seconds, if a cycle is to be estimated.
        traffic: The same vehicles as the signal estimator needs them, if signals are to be estimated.
    """

    starts_episode: bool
    vehicles: Floats
    ego: complex | None = None
    time: float | None = None
    traffic: Traffic | None = None

    @staticmethod
    def of(frame: Frame, cues: Floats, time: float | None, *, with_traffic: bool) -> Observation:
        """Take a frame's observed tracks, given the (n, 2) cues of all its tracks."""
        vehicles = np.concatenate([frame.positions, frame.heights[:, None], frame.velocities, cues], axis=1)
        ego = frame.ego.position if frame.ego else None
        traffic = Traffic.of(frame) if with_traffic else None
        return Observation(frame.starts_episode, vehicles[frame.observed], ego, time, traffic)

    def __len__(self) -> int:
        return len(self.vehicles)

    def __getitem__(self, rows: Bools) -> Observation:
        traffic = self.traffic and self.traffic[rows]
        return Observation(self.starts_episode, self.vehicles[rows], self.ego, self.time, traffic)

    @property
    def positions(self) -> Floats:
        """(n, 2)."""
        return self.vehicles[:, :2]

    @property
    def points(self) -> Points:
        """(n,) the positions."""
        return as_points(self.vehicles)

    @property
    def velocities(self) -> Floats:
        """(n, 2)."""
        return self.vehicles[:, 3:5]

    @property
    def scored_values(self) -> Floats:
        """(n, 2) the values by which the frame is assigned to a pattern."""
        return self.vehicles[:, 5:]

    @property
    def cues(self) -> Floats | None:
        """The same, or None if they are the velocities."""
        return None if (self.scored_values == self.velocities).all() else self.scored_values


class RecentObservations(Stateful):
    """The observations of the last CATCH_UP_SPAN seconds, oldest first."""

    STATE = {
        "": Table("_headers", _HEADER),
        "vehicles": Array("_vehicles", float, ("n", 7)),
        "traffic_headers": Table("_traffic_headers", _TRAFFIC_HEADER),
        "traffic": Table("_traffic", VEHICLE),
    }

    def __init__(self, frame_duration: float) -> None:
        self._observations = deque[Observation](
            maxlen=min(round(CATCH_UP_SPAN / frame_duration), _MOST_FRAMES)
        )
        self._headers: Records = np.zeros(0, _HEADER)
        self._vehicles: Floats = np.empty((0, 7))
        self._traffic_headers: Records = np.zeros(0, _TRAFFIC_HEADER)  # of the latest observations
        self._traffic: Records = np.zeros(0, VEHICLE)

    def __iter__(self) -> Iterator[Observation]:
        return iter(self._observations)

    def __len__(self) -> int:
        return len(self._observations)

    def __getitem__(self, index: int) -> Observation:
        return self._observations[index]

    def append(self, observation: Observation) -> None:
        """Add the newest."""
        self._observations.append(observation)

    def before_encode(self) -> None:
        """See `Stateful`."""
        headers = [
            (len(o), o.starts_episode, o.ego is not None, o.ego or 0j, o.time is not None, o.time or 0.0)
            for o in self
        ]
        self._headers = np.array(headers, _HEADER)
        self._vehicles = np.concatenate([np.empty((0, 7)), *(each.vehicles for each in self)])
        traffic = [each.traffic for each in self if each.traffic]
        self._traffic_headers = np.array([(t.end, len(t.vehicles)) for t in traffic], _TRAFFIC_HEADER)
        self._traffic = join(np.zeros(0, VEHICLE), *(each.vehicles for each in traffic))

    def after_decode(self) -> None:
        """See `Stateful`."""
        headers = self._traffic_headers
        parts = zip(headers.tolist(), _split(self._traffic, headers["count"]), strict=True)
        traffic = [Traffic(end, vehicles) for (end, _), vehicles in parts]
        missing = [None] * (len(self._headers) - len(traffic))
        for (_, starts, has_ego, ego, has_time, time), own, seen in zip(
            self._headers.tolist(),
            _split(self._vehicles, self._headers["counts"]),
            [*missing, *traffic],
            strict=False,
        ):
            if seen and len(seen.vehicles) < len(own):
                raise DamagedStateError("its recent observations contradict each other")
            self.append(Observation(starts, own, ego if has_ego else None, time if has_time else None, seen))


def _split(rows: Records, counts: Ints) -> list[Records]:
    if counts.sum() != len(rows) or (counts < 0).any():
        raise DamagedStateError("its recent observations contradict their counts")
    return np.split(rows, counts.cumsum())[:-1]


class Observer:
    """Passes on the confirmed tracks, with their led velocities as cues, and the time for the cycle.

    With `raw_tracks`, it passes on every track at its plain velocity, as in the paper. Validation then
    serves only the paths and the signals.
    """

    def __init__(self, validator: TrackValidator, setup: Setup) -> None:
        self.validator, self._setup = validator, setup

    def observe(self, frame: Frame, *, learn: bool) -> tuple[Frame, Observation]:
        """Return the frame with its tracks validated, and the observation of it."""
        if self._setup.estimates_motion:
            frame = self.validator.validate(frame, learn=learn)
        if not self._setup.raw_tracks:
            frame = replace(
                frame, observed=frame.candidates & (frame.statuses == TrackStatus.CONFIRMED.value)
            )
        return frame, self.observation(frame)

    def observation(self, frame: Frame) -> Observation:
        """Return the observation of a validated frame."""
        is_raw = self._setup.raw_tracks
        cues, time = (
            (frame.velocities, None) if is_raw else (led_velocities(frame), frame.end_ns / NANOSECONDS)
        )
        return Observation.of(frame, cues, time, with_traffic=self._setup.with_signals)


def led_velocities(frame: Frame) -> Floats:
    """Return (n, 2) velocities extrapolated by their accelerations, on the scale of plain ones.

    By its plain velocities, a queue that sets off would still look like a queue.
    """
    users, now = frame.road_users, as_points(frame.velocities)
    gains = 1 / (1 + (users["covariance"][:, 1, 1] / (_ACCELERATION_STD * frame.scale) ** 2) ** 2)
    accelerations = users["motion"][:, 1]
    sustained = accelerations / np.maximum(np.abs(accelerations) / (_SUSTAINED_ACCELERATION * frame.scale), 1)
    led: Points = now + _LEAD * gains * sustained
    return as_pairs(led * ((led * now.conj()).real > 0) / _SPREAD)  # nobody reverses
