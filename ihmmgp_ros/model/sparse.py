"""The default solver: every pattern is a Gaussian over the weights of one shared, growing basis."""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, NamedArrays
from ihmmgp_ros.model.basis import Basis
from ihmmgp_ros.model.checks import require_positive, stored
from ihmmgp_ros.model.fields import Field, Fields, Observation
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.sparse_field import SparseField


class SparseFields(Fields):
    """The default solver. A frame's cost does not grow with the length of the run.

    Args:
        kernel: K.
        noise_std: The paper's sigma.
        rho: The correlation between any two outputs of a field.
        estimate_rho: Learn rho for each pattern. A new pattern starts from `rho`.
        tolerance: The share of the prior variance that the basis may miss at a location.
        max_basis_points: Once the basis has this many, places that it does not cover teach nothing.
    """

    solver = "sparse"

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
        require_positive(tolerance=tolerance, max_basis_points=self._capacity)
        self._basis = Basis(kernel)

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

    def _observe(self, locations: Floats, values: Floats, *, learn: bool) -> Observation:
        features = self._basis.features(locations)
        if learn:
            features = self._basis.grow(
                locations, features, self._tolerance, self._capacity - self.basis_size
            )
        if self._basis.missing(features).max() <= self._tolerance:
            return Observation(locations, values, features, None)
        return Observation(
            locations, values, features, self.kernel(locations, locations) - features @ features.T
        )

    def _shared_arrays(self) -> NamedArrays:
        return {"basis_points": self._basis.points.reshape(self.basis_size, self.inputs).copy()}

    def _load_shared_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        self._basis.restore(stored(arrays, "basis_points", (None, self.inputs)))
