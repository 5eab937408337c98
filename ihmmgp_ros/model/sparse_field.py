"""One pattern under the sparse solver: Bayesian linear regression on the basis's features."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import dgemm, dsyrk

from ihmmgp_ros.arrays import Floats, NamedArrays
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.basis import Basis
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.model.fields import Field, Fields, Fit, Observation
from ihmmgp_ros.model.gaussian import Innovation, add_to_diagonal, cholesky, invert_lower
from ihmmgp_ros.model.outputs import with_ones

# Kalman updates only subtract from a covariance, so their rounding adds up until it is worked out afresh.
_UPDATES_PER_REFACTOR = 1000


class SparseField(Field):
    """The sums F^T F and F^T [X 1] are the evidence, and a Gaussian over m weights follows from them.

    m is the size that the basis had when the field last learned. Later weights still have their prior.

    Attributes:
        mean: (m, d) of the weights. Every change to the field replaces this array.
        covariances: (m, m) of the weights, for each channel.
    """

    def __init__(self, prior: Fields, basis: Basis, tolerance: float) -> None:
        super().__init__(prior)
        self._basis = basis
        self._tolerance = tolerance
        self._gram: Floats = np.zeros((0, 0))  # The lower triangle of F^T F.
        self._sums: Floats = np.zeros((0, self.outputs + 1))
        self._totals: Floats = np.zeros(self.outputs + 1)
        self.refactor()

    def fit(self, frame: Observation) -> Fit:
        """Score a frame."""
        residuals = frame.values - self._mean_at(frame.features)
        innovations = []
        for index, channel in enumerate(self.channels):
            link = self._link(frame.features, index)
            covariance = add_to_diagonal(link @ frame.features.T, self.noise)
            if frame.remainder is not None:
                covariance += channel.scale * frame.remainder
            innovations.append(Innovation.of(residuals @ channel.axes, covariance, link))
        return Fit.of(residuals, innovations)

    def condition(self, frame: Observation, fit: Fit) -> None:
        """Add the frame to the sums, and make a Kalman update of the weights."""
        if frame.remainder is not None:
            self._condition_where_covered(frame)
            return
        self._widen(len(self._basis))
        features, values = frame.features.T, with_ones(frame.values)
        # BLAS adds in place, where numpy would build an (m, m) array first. It wants them transposed.
        self._gram = dsyrk(1.0, features, 1.0, self._gram.T, overwrite_c=True).T
        self._sums += features @ values
        self._totals += values.sum(axis=0)
        for index, (channel, innovation) in enumerate(zip(self.channels, fit.innovations, strict=True)):
            gain = (invert_lower(innovation.factor) @ innovation.link).T
            self.mean = self.mean + gain @ (innovation.whitened @ channel.axes.T)
            covariance = self.covariances[index].T
            self.covariances[index] = dgemm(
                -1.0, gain, gain, 1.0, covariance, trans_b=True, overwrite_c=True
            ).T
        self._updates += 1
        if self._updates >= _UPDATES_PER_REFACTOR:
            self.refactor()

    def marginals(self, locations: Floats) -> tuple[Floats, Floats]:
        """Return the (n, d) mean and each channel's variance, (channels, n)."""
        features = self._basis.features(locations)
        missed = self._basis.missing(features) * self.kernel.variance
        variances = [
            np.einsum("ij,ij->i", self._link(features, index), features) + channel.scale * missed
            for index, channel in enumerate(self.channels)
        ]
        return self._mean_at(features), np.array(variances)

    def moments(self) -> tuple[Floats, float, Floats]:
        """Return the moments for rho, with K = F F^T."""
        kernel_norm = 2 * np.vdot(self._gram, self._gram) - np.sum(self._gram.diagonal() ** 2)
        return self._sums.T @ self._sums, float(kernel_norm), self._totals

    def distance_to(self, other: SparseField) -> float:
        """Return the mean squared distance between two fields' means, over this one's points."""
        offsets = self.mean.copy()
        offsets[: len(other.mean)] -= other.mean[: len(offsets)]
        squares = 2 * np.vdot(offsets, self._gram @ offsets) - np.sum(self._gram.diagonal() @ offsets**2)
        return max(float(squares / (self._totals[-1] or 1)), 0.0)

    def absorb(self, other: SparseField) -> None:
        """Add another field's sums."""
        size = len(other.mean)
        self._widen(size)
        self._gram[:size, :size] += other._gram
        self._sums[:size] += other._sums
        self._totals += other._totals
        self.refactor()

    def discount(self, factor: float) -> None:
        """Multiply the sums."""
        self._gram *= factor
        self._sums *= factor
        self._totals *= factor
        self.refactor()

    def refactor(self) -> None:
        """Work out the weights afresh from the sums."""
        self.mean: Floats = np.zeros((len(self._gram), self.outputs))
        self.covariances: list[Floats] = []
        self._updates = 0
        for channel in self.channels:
            root = invert_lower(cholesky(add_to_diagonal(self._gram / self.noise, 1 / channel.scale)))
            self.covariances.append(root.T @ root)
            self.mean += root.T @ (root @ self._sums[:, :-1]) @ channel.axes @ channel.axes.T / self.noise

    def to_arrays(self) -> NamedArrays:
        """Return copies of the sums."""
        return {
            "feature_products": self._gram[np.tri(len(self._gram), dtype=bool)],
            "feature_sums": self._sums.copy(),
            "totals": self._totals.copy(),
        }

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Take back the sums."""
        self._sums = stored(arrays, "feature_sums", (None, self.outputs + 1))
        self._totals = stored(arrays, "totals", (self.outputs + 1,))
        size = len(self._sums)
        if size > len(self._basis):
            raise InputError("the saved model is damaged: a pattern has more weights than the basis")
        self._gram = np.zeros((size, size))
        self._gram[np.tri(size, dtype=bool)] = stored(arrays, "feature_products", (size * (size + 1) // 2,))
        self.refactor()

    def _mean_at(self, features: Floats) -> Floats:
        return features[:, : len(self.mean)] @ self.mean[: features.shape[1]]

    def _link(self, features: Floats, index: int) -> Floats:
        """Return F P, (n, M), for one channel."""
        size = min(len(self.mean), features.shape[1])
        link = features[:, :size] @ self.covariances[index][:size, :size]
        if size == features.shape[1]:
            return link
        return np.concatenate([link, self.channels[index].scale * features[:, size:]], axis=1)

    def _condition_where_covered(self, frame: Observation) -> None:
        """Leave out the places beyond a full basis: to explain them, the weights would have to bend."""
        covered = self._basis.missing(frame.features) <= self._tolerance
        if covered.any():
            part = Observation(frame.locations[covered], frame.values[covered], frame.features[covered], None)
            self.condition(part, self.fit(part))

    def _widen(self, size: int) -> None:
        old = len(self.mean)
        if size <= old:
            return
        self._gram = _padded(self._gram, size, size)
        self._sums = _padded(self._sums, size, self.outputs + 1)
        self.mean = _padded(self.mean, size, self.outputs)
        self.covariances = [_padded(covariance, size, size) for covariance in self.covariances]
        for channel, covariance in zip(self.channels, self.covariances, strict=True):
            np.fill_diagonal(covariance[old:, old:], channel.scale)


def _padded(matrix: Floats, rows: int, columns: int) -> Floats:
    padded = np.zeros((rows, columns))
    padded[: matrix.shape[0], : matrix.shape[1]] = matrix
    return padded
