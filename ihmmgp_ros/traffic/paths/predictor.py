"""Paths for every track of a frame."""

import numpy as np

from ihmmgp_ros.arrays import NamedArrays
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import PATH_STEP, Forecast, Paths


class PathPredictor:
    """Carries each track on at its velocity."""

    def __init__(self, parameters: Parameters) -> None:
        self._horizons = PATH_STEP * np.arange(int(parameters.path_horizon / PATH_STEP) + 1)

    def observe(
        self, frame: Frame, pattern_id: int, age_frames: int, forecast: Forecast, *, learn: bool
    ) -> None:
        """Take in one frame."""
        self._latest = frame.latest

    def predict(self) -> Paths:
        """Return paths for every track of the last frame."""
        latest, horizons = self._latest, self._horizons
        count = len(latest)
        positions = latest.positions[:, None] + latest.velocities[:, None] * horizons[:, None]
        covariances = np.tile((0.1 + 0.25 * horizons**2)[:, None, None] ** 2 * np.eye(2), (count, 1, 1, 1))
        modes = np.zeros(count, dtype=np.int64)
        return Paths(latest.ids, latest.stamps_ns, modes, np.ones(count), horizons, positions, covariances)

    def merge(self, gone_id: int, kept_id: int) -> None:
        """Count all that was learned of one pattern toward another."""

    def retire(self, pattern_id: int) -> None:
        """Forget a pattern."""

    def to_arrays(self) -> NamedArrays:
        """Copy what was learned."""
        return {}

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
