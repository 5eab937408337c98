"""One pattern under the sparse solver: Bayesian linear regression on the basis's features."""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dgemm

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.solvers.fields import Field, Fields, Fit, Observation
from ihmmgp_ros.model.solvers.gaussian import Innovation, add_to_diagonal, cholesky, invert_lower, with_ones
from ihmmgp_ros.model.solvers.sparse.basis import Basis
from ihmmgp_ros.state import Array, DamagedStateError, Part, Stateful

# One large product is several times cheaper than a small one for each frame. A very large one would be late.
_BATCH_FRAMES, _BATCH_POINTS = 16, 512

# Kalman updates only subtract from a covariance, so their rounding adds up until it is worked out again.
_UPDATES_PER_REFACTOR = 1000


class Statistics(Stateful):
    """Sums over points with features F, (N, m), and values X, (N, d). Call `flush` before reading them.

    Attributes:
        gram: (m, m) F^T F.
        sums: (m, d + 1) F^T [X 1].
        totals: (d + 1,) the column sums of [X 1].
        shift_sums: (k, d) F^T times the shifts, up to the last feature that met any. It is always up to date.
    """

    STATE = {
        "feature_sums": Array("sums", float, ("m", ...)),
        "totals": Array("totals", float, (...,)),
        "shift_sums": Array("shift_sums", float, ("k", ...), optional=True),
        "feature_products": Array("_feature_products", float, ("entries",)),
    }

    def __init__(self, outputs: int) -> None:
        self.gram: Floats = np.zeros((0, 0))
        self.sums: Floats = np.zeros((0, outputs + 1))
        self.totals: Floats = np.zeros(outputs + 1)
        self.shift_sums: Floats = np.zeros((0, outputs))
        self._waiting: list[tuple[Floats, Floats]] = []

    def add(self, features: Floats, values: Floats, shifts: Floats | None) -> None:
        """Add a frame. It may have more features than earlier ones, whose missing features are 0."""
        if shifts is not None:
            self._add_shift_sums(features.T @ shifts)
        self._waiting.append((features, values.copy()))
        points = sum(len(each) for each, _ in self._waiting)
        if len(self._waiting) == _BATCH_FRAMES or points >= _BATCH_POINTS:
            self.flush()

    def flush(self) -> Statistics:
        """Bring the sums up to date."""
        if self._waiting:
            size = self._waiting[-1][0].shape[1]
            features = np.concatenate(
                [padded(features, len(features), size) for features, _ in self._waiting]
            )
            values = with_ones(np.concatenate([values for _, values in self._waiting]))
            self._waiting = []
            self._add_sums(features.T @ features, features.T @ values, values.sum(axis=0))
        return self

    def absorb(self, other: Statistics) -> None:
        """Add another pattern's sums."""
        other.flush()
        self._add_sums(other.gram, other.sums, other.totals)
        self._add_shift_sums(other.shift_sums)

    def discount(self, factor: float) -> None:
        """Multiply the weight of every point."""
        self.flush()
        self.gram *= factor
        self.sums *= factor
        self.totals *= factor
        self.shift_sums *= factor

    def before_encode(self) -> None:
        """See `Stateful`."""
        self.flush()

    @property
    def _feature_products(self) -> Floats:
        """The lower triangle of the symmetric `gram`, by rows."""
        return np.asarray(self.gram[np.tri(len(self.gram), dtype=bool)])

    @_feature_products.setter
    def _feature_products(self, products: Floats) -> None:
        lower = np.tri(len(self.sums), dtype=bool)
        if len(products) != lower.sum() or len(self.shift_sums) > len(self.sums):
            raise DamagedStateError("a pattern's sums have different numbers of features")
        self.gram = np.empty(lower.shape)
        self.gram[lower] = self.gram.T[lower] = products

    def _add_shift_sums(self, sums: Floats) -> None:
        self.shift_sums = padded(self.shift_sums, max(len(sums), len(self.shift_sums)), sums.shape[1])
        self.shift_sums[: len(sums)] += sums

    def _add_sums(self, gram: Floats, sums: Floats, totals: Floats) -> None:
        size = max(len(gram), len(self.gram))
        self.gram, self.sums = padded(self.gram, size, size), padded(self.sums, size, len(totals))
        self.gram[: len(gram), : len(gram)] += gram
        self.sums[: len(gram)] += sums
        self.totals += totals


def padded(matrix: Floats, rows: int, columns: int) -> Floats:
    """Return the matrix, with zeros added below and to the right if it is smaller than this."""
    if matrix.shape == (rows, columns):
        return matrix
    larger = np.zeros((rows, columns))
    larger[: matrix.shape[0], : matrix.shape[1]] = matrix
    return larger


class SparseField(Field):
    """The sums F^T F and F^T [X 1] are its statistics, and a Gaussian over m weights follows from them.

    m is the size that the basis had when the field last learned. Later weights still have their prior.

    Attributes:
        mean: (m, d) of the weights. Every change to the field replaces this array.
        covariances: (m, m) of the weights, for each channel.
    """

    STATE = {"": Part("_statistics")}

    def __init__(self, prior: Fields, basis: Basis, tolerance: float) -> None:
        super().__init__(prior)
        self._basis = basis
        self._tolerance = tolerance
        self._statistics = Statistics(self.outputs)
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
        self._statistics.add(frame.features, frame.values, frame.shifts)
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
        statistics = self._statistics.flush()
        return (
            statistics.sums.T @ statistics.sums,
            float(np.vdot(statistics.gram, statistics.gram)),
            statistics.totals,
        )

    def distance_to(self, other: SparseField) -> float:
        """Return the mean squared distance between two fields' means, over this one's points."""
        statistics, offsets = self._statistics.flush(), self.mean.copy()
        offsets[: len(other.mean)] -= other.mean[: len(offsets)]
        return max(float(np.vdot(offsets, statistics.gram @ offsets) / (statistics.totals[-1] or 1)), 0.0)

    def absorb(self, other: SparseField) -> None:
        """Add another field's sums."""
        self._statistics.flush().absorb(other._statistics)
        self.refactor()

    def discount(self, factor: float) -> None:
        """Multiply the sums."""
        self._statistics.discount(factor)
        self.refactor()

    def refactor(self) -> None:
        """Work out the weights again from the sums."""
        statistics = self._statistics.flush()
        self.mean = np.zeros((len(statistics.gram), self.outputs))
        self.covariances = []
        self._updates = 0
        for channel in self.channels:
            root = invert_lower(cholesky(add_to_diagonal(statistics.gram / self.noise, 1 / channel.scale)))
            self.covariances.append(root.T @ root)
            self.mean += (
                root.T @ (root @ statistics.sums[:, :-1]) @ channel.axes @ channel.axes.T / self.noise
            )

    def after_decode(self) -> None:
        """See `Stateful`."""
        if len(self._statistics.gram) > len(self._basis):
            raise DamagedStateError("a pattern has more weights than the basis")
        super().after_decode()

    def _mean_at(self, features: Floats) -> Floats:
        return features[:, : len(self.mean)] @ self.mean[: features.shape[1]]

    def _shifts_at(self, links: list[Floats]) -> Floats:
        sums = self._statistics.shift_sums[: links[0].shape[1]] / self.noise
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
