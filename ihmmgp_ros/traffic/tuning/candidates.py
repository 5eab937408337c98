"""The grid of hyperparameter candidates, scaled to the recording."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import Kernel, fit_kernel
from ihmmgp_ros.traffic.parameters import DECLARATIONS
from ihmmgp_ros.traffic.tuning.cell_means import cells_of
from ihmmgp_ros.traffic.tuning.excerpts import Excerpt

_FITTED_FRAMES = 30
_FITTED_VEHICLES = 60  # of each frame: the fit's cost is cubic in them
_BASIS_POINTS_PER_CELL = 5  # a generous count, for a square one length_scale wide


@dataclass(frozen=True)
class Candidate:
    """A value for each parameter that is tuned."""

    length_scale: float
    signal_std: float
    noise_std: float


TUNED = tuple(field.name for field in fields(Candidate))

Steps = tuple[int, int, int]
"""A lattice point: the number of steps from the origin along each of TUNED."""

# The number of patterns is far more sensitive to the noise than to the kernel.
_RATIOS = (2**0.5, 2**0.5, 2**0.25)


@dataclass(frozen=True)
class Lattice:
    """A log-spaced grid of candidates around an origin.

    Attributes:
        origin: The kernel fitted to single frames, with a noise equal to the velocities' root mean square.
        fixed: Values that every candidate has.
    """

    origin: Candidate
    fixed: Mapping[str, float]

    @staticmethod
    def around(frames: Excerpt, fixed: Mapping[str, float], *, max_basis_points: int) -> Lattice:
        """Measure one site's scales, so that the search starts near its goal in any units."""
        positions = np.vstack([frame.positions for frame in frames])
        speed = float(np.sqrt(np.mean(np.vstack([frame.velocities for frame in frames]) ** 2)))
        spread = float(np.linalg.norm(positions.std(axis=0)))
        if speed == 0 or not np.ptp(positions, axis=0).any():
            raise InputError("no vehicle is seen to move, so there is nothing to tune; give more traffic")
        # A kernel cannot be fitted to single vehicles, so fall back on the scene's size.
        kernel = _fitted_kernel(frames) or Kernel(spread / 4, speed)
        length_scale = _coverable_scale(min(kernel.length_scale, spread), positions, max_basis_points)
        signal_std = float(np.clip(kernel.signal_std, speed / 2, speed * 2))
        return Lattice(Candidate(length_scale, signal_std, speed), fixed)

    def at(self, steps: Steps) -> Candidate:
        """Return the candidate at a place."""
        values = {
            name: _rounded(name, getattr(self.origin, name) * ratio**count)
            for name, ratio, count in zip(TUNED, _RATIOS, steps, strict=True)
        }
        return Candidate(**{**values, **self.fixed})


def _fitted_kernel(frames: Excerpt) -> Kernel | None:
    """Fit the busiest frame of each stretch of the recording, if they can be fitted."""
    stretch = -(-len(frames) // _FITTED_FRAMES)
    busiest = [
        max(frames[start : start + stretch], key=lambda frame: len(frame.positions))
        for start in range(0, len(frames), stretch)
    ]
    try:
        return fit_kernel(
            (frame.positions[:_FITTED_VEHICLES], frame.velocities[:_FITTED_VEHICLES]) for frame in busiest
        ).kernel
    except InputError:
        return None


def _coverable_scale(length_scale: float, positions: Floats, max_basis_points: int) -> float:
    """Increase the length scale until the basis points can cover the (n, 2) positions."""
    most_cells = max(max_basis_points // _BASIS_POINTS_PER_CELL, 1)
    while cells_of(positions, length_scale).max() >= most_cells:
        length_scale *= _RATIOS[0]
    return length_scale


def _rounded(name: str, value: float) -> float:
    """Round before the trial, so that the value in the parameter file is the one that was tried."""
    least, greatest = DECLARATIONS[name].limits or (value, value)
    return float(f"{min(max(value, least), greatest):.3g}")
