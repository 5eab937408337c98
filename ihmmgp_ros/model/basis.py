"""The basis points that all sparse fields share."""

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.gaussian import cholesky, solve_lower
from ihmmgp_ros.model.kernel import Kernel


class Basis:
    """M points D, and the features f(z) = L^-1 k(D, z) with L L^T = K(D, D).

    f(z) . f(z') approximates k(z, z'). A new point appends one feature and changes no other.
    """

    def __init__(self, kernel: Kernel) -> None:
        self._kernel = kernel
        self.points: Floats = np.empty((0, 0))
        self._factor: Floats = np.empty((0, 0), order="F")

    def __len__(self) -> int:
        return len(self.points)

    def features(self, locations: Floats) -> Floats:
        """Return (n, M) features of (n, p) locations."""
        if not len(self) or not len(locations):
            return np.empty((len(locations), len(self)))
        return solve_lower(self._factor, self._kernel(locations, self.points).T).T

    def missing(self, features: Floats) -> Floats:
        """Return the (n,) share of each location's prior variance that its features miss."""
        share: Floats = 1 - np.einsum("ij,ij->i", features, features) / self._kernel.variance
        return share

    def grow(self, locations: Floats, features: Floats, tolerance: float, room: int) -> Floats:
        """Add the worst-covered location until all are covered or `room` is used. Return the new features."""
        chosen: list[int] = []
        while len(chosen) < room and (missing := self.missing(features)).max() > tolerance:
            worst = int(missing.argmax())
            column = self._kernel(locations, locations[[worst]]) - features @ features[[worst]].T
            features = np.hstack([features, column / np.sqrt(column[worst])])
            chosen.append(worst)
        if chosen:
            # A basis point's own features are its row of L.
            old = len(self)
            factor = np.zeros((old + len(chosen),) * 2, order="F")
            factor[:old, :old] = self._factor
            factor[old:] = np.tril(features[chosen], old)
            self._factor = factor
            self.points = np.vstack([self.points.reshape(old, locations.shape[1]), locations[chosen]])
        return features

    def restore(self, points: Floats) -> None:
        """Take these (M, p) points, in the order they were added."""
        self.points = points
        self._factor = cholesky(self._kernel(points, points)) if len(points) else np.empty((0, 0))
