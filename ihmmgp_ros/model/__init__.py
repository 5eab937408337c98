"""The mathematics: Gaussian-process fields R^p -> R^d that switch under an infinite HMM."""

from ihmmgp_ros.model.exact import ExactFields
from ihmmgp_ros.model.fields import Fields
from ihmmgp_ros.model.filter import Assignment, PatternDistribution, PatternFilter
from ihmmgp_ros.model.fitting import KernelFit, fit_kernel
from ihmmgp_ros.model.history import PatternUsage
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.sparse import SparseFields
from ihmmgp_ros.model.spectral import SpectralFields
from ihmmgp_ros.model.upkeep import Upkeep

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
