"""Tells a scale model from a road, by the speed and the spacing of its vehicles."""

import numpy as np

from ihmmgp_ros.arrays import Points, as_points
from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.tracking.motion import noise_speeds

FULL_SCALE_SPEED = 7.0
"""m/s. A scale model's top speed, divided by this, is its scale."""

_ROAD_SPEED = 3.5  # m/s; once any vehicle has been this fast, the scene is a road
_LEAST_SPEED = 0.35  # m/s; anything slower may be a standing car's noise
_EVIDENCE = 10.0  # s of slow traffic, before the scene counts as a model
_CAR_WIDTH = 1.5  # m; real vehicles cannot be nearer to each other
_LEAST_SCALE = 0.001
_MEASURED_VEHICLES = 32


class SceneScale(Stateful):
    """Assumes a road, unless no vehicle has been fast and they have driven for a while or stand too close."""

    STATE = {"top_speed": Array("_top_speed", least=0), "evidence": Array("_evidence", least=0)}

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._top_speed = self._evidence = 0.0

    @property
    def value(self) -> float:
        """The factor on the tracker's distances and speeds."""
        is_model = self._top_speed < _ROAD_SPEED and self._evidence >= _EVIDENCE
        return max(self._top_speed / FULL_SCALE_SPEED, _LEAST_SCALE) if is_model else 1.0

    def update(self, frame: Frame) -> None:
        """Take in a frame's vehicles."""
        if self._top_speed >= _ROAD_SPEED:
            return
        speeds = np.hypot(*frame.velocities.T) * frame.latest.is_vehicle
        self._top_speed = float(speeds.max(initial=self._top_speed))
        if _are_too_close(as_points(frame.positions[frame.latest.is_vehicle])):
            self._evidence += _EVIDENCE
        elif np.any(speeds > np.maximum(noise_speeds(frame.road_users), _LEAST_SPEED)):
            self._evidence += self._frame_duration


def _are_too_close(positions: Points) -> bool:
    """Whether most have two others within a car's width. One other may be the same car under another id."""
    distances = np.abs(positions[:_MEASURED_VEHICLES, None] - positions)
    return len(positions) > 2 and np.median((distances < _CAR_WIDTH).sum(axis=1)) > 2
