"""The covariance function that all fields share."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.checks import require_positive

# A correlation of e^-100 is as good as none, and far smaller ones make exp and BLAS crawl.
_LEAST_EXPONENT = -100.0


@dataclass(frozen=True)
class Kernel:
    """k(z, z') = signal_std^2 exp(-|z - z'|^2 / (2 length_scale^2)).

    Attributes:
        length_scale: The paper's l0: the distance over which a field varies.
        signal_std: The paper's sigma0: the prior spread of a field's values.
    """

    length_scale: float
    signal_std: float

    def __post_init__(self) -> None:
        require_positive(length_scale=self.length_scale, signal_std=self.signal_std)

    @property
    def variance(self) -> float:
        """k(z, z)."""
        return float(self.signal_std**2)

    def __call__(self, first: Floats, second: Floats) -> Floats:
        """Return the (n, m) covariances between (n, p) and (m, p) locations."""
        # Subtracting first keeps the precision that |a|^2 + |b|^2 - 2ab would lose in UTM coordinates.
        # Each coordinate is made contiguous, which is several times faster.
        offsets = np.subtract(
            first.T[:, :, None], np.ascontiguousarray(second.T)[:, None, :], order="C", dtype=np.float64
        )
        weights = np.full(len(offsets), -0.5 / self.length_scale**2)
        squares = np.square(offsets, out=offsets).reshape(len(offsets), len(first) * len(second))
        result: Floats = (weights @ squares).reshape(len(first), len(second))
        np.exp(np.maximum(result, _LEAST_EXPONENT, out=result), out=result)
        result *= self.variance
        return result
