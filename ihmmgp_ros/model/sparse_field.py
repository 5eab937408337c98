"""One pattern under the sparse solver: Bayesian linear regression on the basis's features."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, NamedArrays
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.basis import Basis
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.model.fields import Field, Fields, Fit, Observation
from ihmmgp_ros.model.gaussian import Innovation, add_to_diagonal, solve_lower
from ihmmgp_ros.model.outputs import with_ones


class SparseField(Field):
    """The sums F^T F and F^T [X 1] are the evidence; the weights' mean and covariance follow from them."""

    def __init__(self, prior: Fields, basis: Basis, tolerance: float) -> None:
        super().__init__(prior)
        self._basis = basis
        self._tolerance = tolerance
        self._gram: Floats = np.zeros((0, 0))
        self._sums: Floats = np.zeros((0, self.outputs + 1))
        self._totals: Floats = np.zeros(self.outputs + 1)
        self._mean: Floats = np.zeros((0, self.outputs))
        self._covariances: list[Floats] = [np.zeros((0, 0)) for _ in self.channels]

    def fit(self, frame: Observation) -> Fit:
        """Score a frame."""
        residuals = frame.values - frame.features[:, : len(self._mean)] @ self._mean
        innovations = []
        for index, channel in enumerate(self.channels):
            link = self._link(frame.features, index)
            covariance = add_to_diagonal(link @ frame.features.T, self.noise)
            if frame.remainder is not None:
                covariance += channel.scale * frame.remainder
            innovations.append(Innovation.of(residuals @ channel.axes, covariance, link))
        return Fit(sum(innovation.log_density() for innovation in innovations), residuals, innovations)

    def condition(self, frame: Observation, fit: Fit) -> None:
        """Add the frame to the sums, and make a Kalman update of the weights."""
        if frame.remainder is not None:
            covered = self._basis.missing(frame.features) <= self._tolerance
            if not covered.any():
                return
            frame = Observation(
                frame.locations[covered], frame.values[covered], frame.features[covered], None
            )
            fit = self.fit(frame)
        self._widen(len(self._basis))
        values = with_ones(frame.values)
        self._gram += frame.features.T @ frame.features
        self._sums += frame.features.T @ values
        self._totals += values.sum(axis=0)
        for channel, covariance, innovation in zip(
            self.channels, self._covariances, fit.innovations, strict=True
        ):
            gain = solve_lower(innovation.factor, innovation.link)
            self._mean += gain.T @ (innovation.whitened @ channel.axes.T)
            covariance -= gain.T @ gain

    def marginals(self, locations: Floats) -> tuple[Floats, Floats]:
        """Return the (n, d) mean and each channel's variance, (channels, n)."""
        features = self._basis.features(locations)
        missed = self._basis.missing(features) * self.kernel.variance
        variances = [
            np.einsum("ij,ij->i", self._link(features, index), features) + channel.scale * missed
            for index, channel in enumerate(self.channels)
        ]
        return features[:, : len(self._mean)] @ self._mean, np.array(variances)

    def moments(self) -> tuple[Floats, float, Floats]:
        """Return the moments for rho, with K = F F^T."""
        return self._sums.T @ self._sums, float(np.vdot(self._gram, self._gram)), self._totals

    def distance_to(self, other: SparseField) -> float:
        """Return the mean squared distance between two fields' means, over this one's points."""
        offsets = self._mean.copy()
        offsets[: len(other._mean)] -= other._mean[: len(offsets)]
        return float(np.vdot(offsets, self._gram @ offsets) / (self._totals[-1] or 1))

    def absorb(self, other: SparseField) -> None:
        """Add another field's sums."""
        size = len(other._mean)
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
        self._covariances = [
            np.linalg.inv(add_to_diagonal(self._gram / self.noise, 1 / channel.scale))
            for channel in self.channels
        ]
        self._mean = np.zeros((len(self._gram), self.outputs))
        for channel, covariance in zip(self.channels, self._covariances, strict=True):
            self._mean += covariance @ (self._sums[:, :-1] @ channel.axes @ channel.axes.T) / self.noise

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
            raise InputError(
                "the saved model is damaged: a pattern has more weights than the basis has points"
            )
        lower = np.zeros((size, size))
        lower[np.tri(size, dtype=bool)] = stored(arrays, "feature_products", (size * (size + 1) // 2,))
        self._gram = lower + np.tril(lower, -1).T
        self.refactor()

    def _link(self, features: Floats, index: int) -> Floats:
        """Return F P, (n, M). Weights added since this field last learned still have their prior."""
        size = len(self._mean)
        link = features[:, :size] @ self._covariances[index]
        if size == features.shape[1]:
            return link
        return np.hstack([link, self.channels[index].scale * features[:, size:]])

    def _widen(self, size: int) -> None:
        old = len(self._mean)
        if size <= old:
            return
        self._gram = np.pad(self._gram, (0, size - old))
        self._sums = np.pad(self._sums, ((0, size - old), (0, 0)))
        self._mean = np.pad(self._mean, ((0, size - old), (0, 0)))
        self._covariances = [np.pad(covariance, (0, size - old)) for covariance in self._covariances]
        for channel, covariance in zip(self.channels, self._covariances, strict=True):
            np.fill_diagonal(covariance[old:, old:], channel.scale)
