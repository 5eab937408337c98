"""The default solver: every pattern is a Gaussian over the weights of one shared, growing basis."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.model.checks import require_positive
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.solvers.fields import Field, Fields, Fit, Observation, solver_state
from ihmmgp_ros.model.solvers.gaussian import LOG_2PI, add_to_diagonal, cholesky, solve_lower
from ihmmgp_ros.model.solvers.sparse.basis import JITTER, Basis
from ihmmgp_ros.model.solvers.sparse.field import SparseField
from ihmmgp_ros.state import Array

_ROUNDING = float(np.finfo(np.float32).eps)
# Keeps float32 products clear of subnormal numbers, which are very slow. It is far below the rounding.
_NUDGE = 1e-12
_SPARE_ROOM = 1.1

# A pattern this much less probable than the best is left out of the posterior.
_NEGLIGIBLE = math.log(1e-5)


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


class SparseFields(Fields):
    """The default solver. A frame's cost does not grow with the length of the run.

    Args:
        kernel: K.
        noise_std: The paper's sigma.
        rho: The correlation between any two outputs of a field.
        estimate_rho: Learn rho for each pattern. A new pattern starts from `rho`.
        tolerance: The share of the prior variance that the basis may miss at a location.
        max_basis_points: Once the basis has this many, places that it does not cover are not learned.
    """

    solver = "sparse"
    STATE = solver_state(solver, {"sparse/basis_points": Array("_basis_points", float, ("m", "inputs"))})

    def __init__(
        self,
        kernel: Kernel,
        noise_std: float,
        *,
        rho: float = 0.0,
        estimate_rho: bool = False,
        tolerance: float = 1e-4,
        max_basis_points: int | None = None,
    ) -> None:
        super().__init__(kernel, noise_std, rho=rho, estimate_rho=estimate_rho)
        self._tolerance = tolerance
        self._capacity = sys.maxsize if max_basis_points is None else max_basis_points
        require_positive(max_basis_points=self._capacity)
        if not 10 * JITTER <= tolerance < 1:
            raise ParameterError(f"tolerance must be at least {10 * JITTER:g} and below 1, not {tolerance}")
        self._basis = Basis(kernel)
        self._bounds = DensityBounds()

    @property
    def basis_size(self) -> int:
        """The number of basis points."""
        return len(self._basis)

    @property
    def basis_full(self) -> bool:
        """Whether the basis has reached `max_basis_points`."""
        return self.basis_size >= self._capacity

    def new_field(self) -> Field:
        """Return a field that has seen nothing."""
        return SparseField(self, self._basis, self._tolerance)

    def score(self, frame: Observation, log_prior: Floats) -> dict[int, Fit]:
        """Score the patterns from the most promising down, until the rest are proven negligible.

        The choice is the same as if all were scored, and its probability is off by at most 1e-5 for each.
        """
        fields = cast("list[SparseField]", self.patterns)
        if len(fields) < 2:
            return super().score(frame, log_prior)
        bounds = (
            log_prior[:-1] + self._bounds.of(fields, frame, exempt=int(log_prior[:-1].argmax()))
        ).tolist()
        fits = {len(fields): self.prior.fit(frame)} if log_prior[-1] > -math.inf else {}
        best = -math.inf
        for row in sorted(range(len(fields)), key=bounds.__getitem__, reverse=True):
            if bounds[row] < best + _NEGLIGIBLE:
                break
            fits[row] = fields[row].fit(frame)
            best = max(best, log_prior[row] + fits[row].log_density)
        return dict(sorted(fits.items()))

    def _observe(self, locations: Floats, values: Floats, *, learn: bool) -> Observation:
        features = self._basis.features(locations)
        missing = self._basis.missing(features)
        if missing.max() <= self._tolerance:
            return Observation(locations, values, features, None)
        if learn and not self.basis_full:
            room = self._capacity - self.basis_size
            features = self._basis.grow(locations, features, self._tolerance, room)
            if not self.basis_full:
                return Observation(locations, values, features, None)
        elif missing.min() == 1:
            # So far from the basis every pattern is the prior, which needs no features.
            features = features[:, :0]
        remainder = self.kernel(locations, locations) - features @ features.T
        return Observation(locations, values, features, remainder)

    @property
    def _basis_points(self) -> Floats:
        return self._basis.points.reshape(self.basis_size, self.inputs)

    @_basis_points.setter
    def _basis_points(self, points: Floats) -> None:
        self._basis.restore(points)
