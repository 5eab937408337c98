"""The mathematics: Gaussian-process fields R^p -> R^d that switch under an infinite HMM."""

from ihmmgp_ros.model.filter import Assignment, PatternDistribution, PatternFilter
from ihmmgp_ros.model.fitting import KernelFit, fit_kernel
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.patterns import Upkeep
from ihmmgp_ros.model.solvers.exact import ExactFields
from ihmmgp_ros.model.solvers.fields import Fields
from ihmmgp_ros.model.solvers.sparse.solver import SparseFields
from ihmmgp_ros.model.solvers.spectral import SpectralFields
from ihmmgp_ros.model.usage import PatternUsage

__all__ = [
    "Assignment",
    "ExactFields",
    "Fields",
    "Kernel",
    "KernelFit",
    "PatternDistribution",
    "PatternFilter",
    "PatternUsage",
    "SparseFields",
    "SpectralFields",
    "Upkeep",
    "fit_kernel",
]
