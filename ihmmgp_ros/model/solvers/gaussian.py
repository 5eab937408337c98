"""The solvers' linear algebra: Gaussian densities, triangular solves, and the correlation of d outputs.

It goes straight to LAPACK, since scipy's checks cost more than the work on such small matrices.

The correlation Omega(rho) has the eigenvalue 1 + (d - 1) rho along (1, ..., 1), and 1 - rho across it. Each
eigenspace, or channel, is solved on its own, so no solver forms an nd by nd matrix.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import helmert
from scipy.linalg.blas import dtrsm
from scipy.linalg.lapack import dpotrf, dtrtri

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import ParameterError

LOG_2PI = math.log(2 * math.pi)


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor of a covariance or precision, from its lower triangle."""
    factor: Floats
    factor, failed = dpotrf(matrix, lower=True) if len(matrix) else (matrix, False)
    if failed:
        raise ParameterError("noise_std is too small beside signal_std to compute with; raise it")
    return factor


def invert_lower(factor: Floats) -> Floats:
    """Return L^-1."""
    inverse: Floats = dtrtri(factor, lower=True)[0] if len(factor) else factor
    return inverse


def solve_lower(factor: Floats, right: Floats, *, transposed: bool = False) -> Floats:
    """Return L^-1 right, or L^-T right."""
    # Transposing the equation lets BLAS work on a C-ordered right side as it lies in memory.
    solution: Floats = (
        dtrsm(1.0, factor, right.T, side=1, lower=True, trans_a=not transposed).T if right.size else right
    )
    return solution


def add_to_diagonal(matrix: Floats, amount: float | Floats) -> Floats:
    """Add in place, and return the matrix."""
    matrix.flat[:: len(matrix) + 1] += amount
    return matrix


@dataclass(frozen=True)
class Innovation:
    """How n observations differ from their prediction, in c independent outputs of equal covariance.

    Attributes:
        factor: (n, n) the lower Cholesky factor of the predictive covariance.
        whitened: (n, c) the residuals, divided by that factor.
        link: (n, m) the covariance between the observations and the solver's m unknowns.
    """

    factor: Floats
    whitened: Floats
    link: Floats

    @staticmethod
    def of(residuals: Floats, covariance: Floats, link: Floats) -> "Innovation":
        """Whiten (n, c) residuals by their (n, n) covariance."""
        factor = cholesky(covariance)
        return Innovation(factor, solve_lower(factor, residuals), link)

    def log_density(self) -> float:
        """Return the joint log density of all the residuals."""
        points, outputs = self.whitened.shape
        log_root = math.fsum(map(math.log, self.factor.diagonal().tolist()))
        squares = float(np.vdot(self.whitened, self.whitened))
        return float(-0.5 * (squares + points * outputs * LOG_2PI) - outputs * log_root)


@dataclass(frozen=True)
class Channel:
    """An eigenspace of Omega. Along its axes the outputs are independent scalar GPs.

    Attributes:
        scale: The eigenvalue, which multiplies the kernel.
        axes: (d, c) orthonormal directions.
    """

    scale: float
    axes: Floats


@lru_cache(maxsize=256)
def channels(rho: float, outputs: int) -> tuple[Channel, ...]:
    """Return Omega's one or two eigenspaces, the largest eigenvalue first."""
    if rho == 0 or outputs == 1:
        return (Channel(1.0, np.eye(outputs)),)
    axes = helmert(outputs, full=True).T
    together, apart = Channel(1 + (outputs - 1) * rho, axes[:, :1]), Channel(1 - rho, axes[:, 1:])
    return (together, apart) if rho > 0 else (apart, together)


def least_rho(outputs: int) -> float:
    """Omega is positive definite for rho strictly between this and 1."""
    return -1 / max(outputs - 1, 1)


def with_ones(values: Floats) -> Floats:
    """Return [X 1], (n, d + 1). Sums of it hold what is needed to centre X afterwards."""
    padded = np.ones((len(values), values.shape[1] + 1))
    padded[:, :-1] = values
    return padded


def moment_rho(products: Floats, kernel_norm: float, mean: Floats) -> float:
    """Return the paper's moment estimate of rho, kept inside its valid range.

    With x_a the centred values of output a, it is the sum of x_a^T K x_b over a != b, divided by
    d (d - 1) `kernel_norm`. It is noisy unless the points span many length scales.

    Args:
        products: (d + 1, d + 1) [X 1]^T K [X 1] over a pattern's points.
        kernel_norm: The sum of the squares of K's entries.
        mean: (d,) the mean of X.
    """
    outputs = len(mean)
    centring = np.vstack([np.eye(outputs), -mean])
    centred = centring.T @ products @ centring
    estimate = (centred.sum() - centred.trace()) / (outputs * (outputs - 1) * kernel_norm)
    return float(np.clip(estimate, 0.99 * least_rho(outputs), 0.99))
