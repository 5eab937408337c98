"""Chooses what the pattern filter sees of a frame."""

from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, as_pairs, as_points
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Setup
from ihmmgp_ros.traffic.road_users import TrackStatus
from ihmmgp_ros.traffic.sites.observations import Observation
from ihmmgp_ros.traffic.tracking.validation import TrackValidator
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_LEAD = 5.0  # s
_SUSTAINED_ACCELERATION = 1.5  # m/s^2; no harder one is kept up for so long
_SPREAD = 1.4  # led velocities vary so much more than plain ones; any more, and similar stages merge
_ACCELERATION_STD = 0.7  # m/s^2; an acceleration that is known no better than this gets half the lead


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
