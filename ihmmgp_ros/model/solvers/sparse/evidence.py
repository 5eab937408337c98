"""A sparse pattern's sufficient statistics. They are sums, so two patterns merge exactly."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.solvers.channels import with_ones
from ihmmgp_ros.state import Array, DamagedStateError, Stateful

# One large product is several times cheaper than a small one for each frame. A very large one would be late.
_BATCH_FRAMES, _BATCH_POINTS = 16, 512


class Evidence(Stateful):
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

    def flush(self) -> Evidence:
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

    def absorb(self, other: Evidence) -> None:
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
