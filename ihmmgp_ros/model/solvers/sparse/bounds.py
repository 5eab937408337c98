"""Cheap upper bounds on every sparse pattern's density, so that improbable ones need no scoring."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.solvers.fields import Observation
from ihmmgp_ros.model.solvers.gaussian import LOG_2PI, add_to_diagonal, cholesky, solve_lower
from ihmmgp_ros.model.solvers.sparse.field import SparseField

_ROUNDING = float(np.finfo(np.float32).eps)
# Keeps float32 products clear of subnormal numbers, which are very slow. It is far below the rounding.
_NUDGE = 1e-12
_SPARE_ROOM = 1.1


class DensityBounds:
    """Holds all patterns' weights side by side, with their covariances P in float32.

    A frame's covariance is S = N + F P F^T, where N is the noise. For any residual r,
    log det S >= log det N, and r^T S^-1 r >= (r^T N^-1 r)^2 / (r^T N^-1 S N^-1 r) by Cauchy-Schwarz.
    That takes one product of P with a vector, where the density itself takes one for each point.
    """

    def __init__(self) -> None:
        self._least_scale = self._greatest_scale = 1.0
        self._allocate(0, 0, 0)

    def of(self, fields: Sequence[SparseField], frame: Observation, exempt: int) -> Floats:
        """Return (k,) numbers that the fields' log densities of the frame cannot exceed.

        The `exempt` row gets infinity. That saves copying a field that has just learned and is scored anyway.
        """
        (points, outputs), size = frame.values.shape, frame.features.shape[1]
        self._refresh(fields, size, exempt)
        features, values, log_root = self._whitened(frame, fields[0].noise)
        means = self._means[: len(fields) * outputs, :size] @ features.T
        residuals = values.T - means.reshape(-1, outputs, points)
        squares = np.einsum("kdn,kdn->kd", residuals, residuals)
        directions = residuals / np.sqrt(squares + _NUDGE)[:, :, None]
        vectors = (directions.reshape(-1, points) @ features).reshape(len(fields), outputs, size)
        vectors = vectors.astype(np.float32) + np.float32(_NUDGE)
        # For so few vectors, one product each is twice as fast as a product of matrices.
        products = self._covariances[: len(fields), None, :size, :size] @ vectors[..., None]
        spread = np.einsum("kdm,kdm->kd", products[..., 0], vectors)
        least = (squares / (1 + spread)).sum(axis=1)
        bounds: Floats = -0.5 * least - outputs * (log_root + 0.5 * points * LOG_2PI)
        bounds[exempt] = np.inf
        return bounds

    def _whitened(self, frame: Observation, noise: float) -> tuple[Floats, Floats, float]:
        """Return N^-1/2 F, N^-1/2 X and log det N / 2. What the basis misses counts as noise."""
        if frame.remainder is None:
            std = noise**0.5
            return frame.features / std, frame.values / std, len(frame.values) * math.log(std)
        widest = cholesky(add_to_diagonal(self._greatest_scale * frame.remainder, noise))
        narrowest = cholesky(add_to_diagonal(self._least_scale * frame.remainder, noise))
        log_root = np.log(narrowest.diagonal()).sum()
        return solve_lower(widest, frame.features), solve_lower(widest, frame.values), log_root

    def _refresh(self, fields: Sequence[SparseField], size: int, exempt: int) -> None:
        """Copy the fields that have changed."""
        rows, columns, _ = self._covariances.shape
        if len(fields) > rows or size > columns:
            self._allocate(
                rows if len(fields) <= rows else int(len(fields) * _SPARE_ROOM),
                columns if size <= columns else int(size * _SPARE_ROOM),
                fields[0].outputs,
            )
        for row, field in enumerate(fields):
            if self._copied[row] is not field.mean and row != exempt:
                self._copy(row, field)

    def _copy(self, row: int, field: SparseField) -> None:
        # The widest channel's covariance is above the other's, so it bounds both.
        widest, narrowest = field.channels[0].scale, field.channels[-1].scale
        self._greatest_scale = max(self._greatest_scale, widest)
        self._least_scale = min(self._least_scale, narrowest)
        means = self._means[row * field.outputs : (row + 1) * field.outputs]
        covariance = self._covariances[row]
        size = min(len(field.mean), len(covariance))
        means[:, :size], means[:, size:] = field.mean[:size].T, 0
        covariance[:size, :size] = field.covariances[0][:size, :size]
        covariance[size:], covariance[:size, size:] = 0, 0
        np.fill_diagonal(covariance[size:, size:], widest)
        covariance += np.float32(_NUDGE)
        # More than float32 can lose in g^T P g, so the bound stays a bound.
        add_to_diagonal(covariance, (len(covariance) + 8) ** 1.5 * _ROUNDING * widest)
        self._copied[row] = field.mean

    def _allocate(self, rows: int, columns: int, outputs: int) -> None:
        self._means = np.zeros((rows * outputs, columns))
        self._covariances: NDArray[Any] = np.zeros((rows, columns, columns), dtype=np.float32)
        self._copied: list[Floats | None] = [None] * rows
