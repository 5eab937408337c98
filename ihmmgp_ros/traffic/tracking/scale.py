"""Tells a scale model from a road, by the speed of its vehicles."""

import numpy as np

from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.tracking.motion import noise_speeds

FULL_SCALE_SPEED = 7.0
"""m/s. A scale model's top speed, divided by this, is its scale."""

_ROAD_SPEED = 3.5  # m/s; once any vehicle has been this fast, the scene is a road
_LEAST_SPEED = 0.35  # m/s; anything slower may be a standing car's noise
_EVIDENCE = 10.0  # s of slow traffic, before the scene counts as a model


class SceneScale(Stateful):
    """Assumes a road until vehicles have driven for a while, and none of them fast."""

    STATE = (Array("_top_speed", least=0), Array("_slow_seconds", least=0))

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._top_speed = self._slow_seconds = 0.0

    @property
    def value(self) -> float:
        """The factor on the tracker's distances and speeds."""
        is_model = self._top_speed < _ROAD_SPEED and self._slow_seconds >= _EVIDENCE
        return self._top_speed / FULL_SCALE_SPEED if is_model else 1.0

    def update(self, frame: Frame) -> None:
        """Take in a frame's speeds."""
        if self._top_speed < _ROAD_SPEED:
            speeds = np.hypot(*frame.velocities.T) * frame.latest.is_vehicle
            self._top_speed = float(speeds.max(initial=self._top_speed))
            if np.any(speeds > np.maximum(noise_speeds(frame.road_users), _LEAST_SPEED)):
                self._slow_seconds += self._frame_duration
