"""The default solver: every pattern is a Gaussian over the weights of one shared, growing basis."""

from __future__ import annotations

import math
import sys
from typing import cast

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.model.checks import require_positive
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.solvers.fields import Field, Fields, Fit, Observation, solver_state
from ihmmgp_ros.model.solvers.sparse.basis import JITTER, Basis
from ihmmgp_ros.model.solvers.sparse.bounds import DensityBounds
from ihmmgp_ros.model.solvers.sparse.field import SparseField
from ihmmgp_ros.state import Array

# A pattern this much less probable than the best is left out of the posterior.
_NEGLIGIBLE = math.log(1e-5)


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
