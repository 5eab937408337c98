"""The basis points that all sparse fields share."""

import numpy as np
from scipy.linalg.blas import dtrmm

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.solvers.gaussian import add_to_diagonal, cholesky, invert_lower

# A share of the prior variance. Points strung along a lane make K(D, D) all but singular without it.
# Saved sums are in terms of the features, so it must never change.
JITTER = 1e-8


class Basis:
    """M points D, and the features f(z) = L^-1 k(D, z) with L L^T = K(D, D) + jitter.

    f(z) . f(z') approximates k(z, z'). A new point appends one feature and changes no other.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self._jitter = JITTER * kernel.variance
        self.restore(np.empty((0, 0)))

    def __len__(self) -> int:
        return len(self.points)

    def features(self, locations: Floats) -> Floats:
        """Return (n, M) features of (n, p) locations."""
        if not len(self) or not len(locations):
            return np.empty((len(locations), len(self)))
        cross = self._kernel(locations, self.points)
        features: Floats = dtrmm(1.0, self._inverse, cross.T, lower=True, overwrite_b=True).T
        return features

    def missing(self, features: Floats) -> Floats:
        """Return the (n,) share of each location's prior variance that its features miss."""
        share: Floats = 1 - np.einsum("ij,ij->i", features, features) / self._kernel.variance
        return share

    def grow(self, locations: Floats, features: Floats, tolerance: float, room: int) -> Floats:
        """Add the worst-covered location until all are covered or `room` is used. Return the new features."""
        chosen: list[int] = []
        pivots = []
        while len(chosen) < room and (missing := self.missing(features)).max() > tolerance:
            chosen.append(int(missing.argmax()))
            column = self._kernel(locations, locations[chosen[-1:]]) - features @ features[chosen[-1:]].T
            pivots.append(np.sqrt(column[chosen[-1], 0] + self._jitter))
            features = np.hstack([features, column / pivots[-1]])
        if chosen:
            # A basis point's own features are its row of L.
            rows = np.tril(features[chosen], len(self))
            np.fill_diagonal(rows[:, len(self) :], pivots)
            self._append(locations[chosen], rows)
        return features

    def restore(self, points: Floats) -> None:
        """Take these (M, p) points, in the order they were added."""
        self.points = points
        covariance = add_to_diagonal(self._kernel(points, points), self._jitter)
        self._inverse = invert_lower(cholesky(covariance))

    def _append(self, points: Floats, rows: Floats) -> None:
        old = len(self)
        inverse = np.zeros((old + len(points),) * 2, order="F")
        inverse[:old, :old] = self._inverse
        inverse[old:, old:] = invert_lower(rows[:, old:])
        inverse[old:, :old] = -inverse[old:, old:] @ (rows[:, :old] @ self._inverse)
        self._inverse = inverse
        self.points = np.vstack([self.points.reshape(old, points.shape[1]), points])
