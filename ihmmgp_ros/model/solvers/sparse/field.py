"""One pattern under the sparse solver: Bayesian linear regression on the basis's features."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dgemm

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.solvers.fields import Field, Fields, Fit, Observation
from ihmmgp_ros.model.solvers.gaussian import Innovation, add_to_diagonal, cholesky, invert_lower
from ihmmgp_ros.model.solvers.sparse.basis import Basis
from ihmmgp_ros.model.solvers.sparse.evidence import Evidence, padded
from ihmmgp_ros.state import DamagedStateError, Part

# Kalman updates only subtract from a covariance, so their rounding adds up until it is worked out again.
_UPDATES_PER_REFACTOR = 1000


class SparseField(Field):
    """The sums F^T F and F^T [X 1] are the evidence, and a Gaussian over m weights follows from them.

    m is the size that the basis had when the field last learned. Later weights still have their prior.

    Attributes:
        mean: (m, d) of the weights. Every change to the field replaces this array.
        covariances: (m, m) of the weights, for each channel.
    """

    STATE = {"": Part("_evidence")}

    def __init__(self, prior: Fields, basis: Basis, tolerance: float) -> None:
        super().__init__(prior)
        self._basis = basis
        self._tolerance = tolerance
        self._evidence = Evidence(self.outputs)
        self.mean: Floats = np.zeros((0, self.outputs))
        self.covariances: list[Floats] = [np.zeros((0, 0)) for _ in self.channels]
        self._updates = 0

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
        self._evidence.add(frame.features, frame.values, frame.shifts)
        for index, (channel, innovation) in enumerate(zip(self.channels, fit.innovations, strict=True)):
            gain = (invert_lower(innovation.factor) @ innovation.link).T
            self.mean = self.mean + gain @ (innovation.whitened @ channel.axes.T)
            # BLAS subtracts in place, where numpy would build an (m, m) array first.
            covariance = self.covariances[index].T
            self.covariances[index] = dgemm(
                -1.0, gain, gain, 1.0, covariance, trans_b=True, overwrite_c=True
            ).T
        self._updates += 1
        if self._updates >= _UPDATES_PER_REFACTOR:
            self.refactor()

    def expected_shifts(self, frame: Observation, fit: Fit) -> Floats:  # noqa: ARG002
        """Return the (n, d) mean shifts in the frame that was just scored."""
        return self._shifts_at([innovation.link for innovation in fit.innovations])

    def marginals(self, locations: Floats) -> tuple[Floats, Floats]:
        """Return the (n, d) mean and each channel's variance, (channels, n)."""
        features = self._basis.features(locations)
        missed = self._basis.missing(features) * self.kernel.variance
        links = [self._link(features, index) for index in range(len(self.channels))]
        variances = [
            np.einsum("ij,ij->i", link, features) + channel.scale * missed
            for channel, link in zip(self.channels, links, strict=True)
        ]
        return self._mean_at(features) + self._shifts_at(links), np.array(variances)

    def moments(self) -> tuple[Floats, float, Floats]:
        """Return the moments for rho, with K = F F^T."""
        evidence = self._evidence.flush()
        return evidence.sums.T @ evidence.sums, float(np.vdot(evidence.gram, evidence.gram)), evidence.totals

    def distance_to(self, other: SparseField) -> float:
        """Return the mean squared distance between two fields' means, over this one's points."""
        evidence, offsets = self._evidence.flush(), self.mean.copy()
        offsets[: len(other.mean)] -= other.mean[: len(offsets)]
        return max(float(np.vdot(offsets, evidence.gram @ offsets) / (evidence.totals[-1] or 1)), 0.0)

    def absorb(self, other: SparseField) -> None:
        """Add another field's sums."""
        self._evidence.flush().absorb(other._evidence)
        self.refactor()

    def discount(self, factor: float) -> None:
        """Multiply the sums."""
        self._evidence.discount(factor)
        self.refactor()

    def refactor(self) -> None:
        """Work out the weights again from the sums."""
        evidence = self._evidence.flush()
        self.mean = np.zeros((len(evidence.gram), self.outputs))
        self.covariances = []
        self._updates = 0
        for channel in self.channels:
            root = invert_lower(cholesky(add_to_diagonal(evidence.gram / self.noise, 1 / channel.scale)))
            self.covariances.append(root.T @ root)
            self.mean += root.T @ (root @ evidence.sums[:, :-1]) @ channel.axes @ channel.axes.T / self.noise

    def after_decode(self) -> None:
        """See `Stateful`."""
        if len(self._evidence.gram) > len(self._basis):
            raise DamagedStateError("a pattern has more weights than the basis")
        super().after_decode()

    def _mean_at(self, features: Floats) -> Floats:
        return features[:, : len(self.mean)] @ self.mean[: features.shape[1]]

    def _shifts_at(self, links: list[Floats]) -> Floats:
        sums = self._evidence.shift_sums[: links[0].shape[1]] / self.noise
        parts = zip(self.channels, links, strict=True)
        return np.asarray(sum(link[:, : len(sums)] @ sums @ each.axes @ each.axes.T for each, link in parts))

    def _link(self, features: Floats, index: int) -> Floats:
        """Return F P, (n, M), for one channel."""
        size, scale = min(len(self.mean), features.shape[1]), self.channels[index].scale
        if not size:
            return scale * features
        link = features[:, :size] @ self.covariances[index][:size, :size]
        if size == features.shape[1]:
            return link
        return np.concatenate([link, scale * features[:, size:]], axis=1)

    def _condition_where_covered(self, frame: Observation) -> None:
        """Leave out the places beyond a full basis: to explain them, the weights would have to bend."""
        covered = self._basis.missing(frame.features) <= self._tolerance
        if covered.any():
            columns = frame.locations[covered], frame.values[covered], frame.features[covered]
            part = Observation(*columns, None, None if frame.shifts is None else frame.shifts[covered])
            self.condition(part, self.fit(part))

    def _widen(self, size: int) -> None:
        old = len(self.mean)
        if size <= old:
            return
        self.mean = padded(self.mean, size, self.outputs)
        self.covariances = [padded(covariance, size, size) for covariance in self.covariances]
        for channel, covariance in zip(self.channels, self.covariances, strict=True):
            np.fill_diagonal(covariance[old:, old:], channel.scale)
