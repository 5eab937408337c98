"""Gaussian densities and triangular solves, straight on LAPACK: scipy's checks cost more than they do."""

import math
from dataclasses import dataclass

import numpy as np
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
