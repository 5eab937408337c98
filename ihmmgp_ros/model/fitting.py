"""Kernel hyperparameters by maximum marginal likelihood."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import as_frame, require_positive
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.solvers.exact import ExactFields

# Columns: length_scale as a multiple of the locations' spread; signal_std and noise_std of the values'.
_BOUNDS = np.array([[1e-4, 1e-3, 1e-3], [1e2, 1e2, 1e1]])
# The likelihood often has one peak for "all is noise" and another for the field, so one start won't do.
_STARTS = np.array([[0.02, 0.9, 0.3], [0.15, 0.9, 0.3], [1.0, 0.9, 0.3]])


@dataclass(frozen=True)
class KernelFit:
    """The hyperparameters under which some frames are most likely.

    Attributes:
        kernel: The best length_scale and signal_std.
        noise_std: The one given, or else the best.
        log_likelihood: The sum of the frames' log marginal likelihoods.
    """

    kernel: Kernel
    noise_std: float
    log_likelihood: float


def fit_kernel(
    frames: Iterable[tuple[ArrayLike, ArrayLike]], *, noise_std: float | None = None, rho: float = 0.0
) -> KernelFit:
    """Fit the kernel to frames, each taken as a draw from a field of its own.

    Args:
        frames: Pairs of (n, p) locations and (n, d) values. The paper uses the first frame alone.
        noise_std: Holds the noise fixed, as the paper does. None fits it too.
        rho: The correlation between any two outputs.
    """
    from scipy.optimize import minimize  # Slow to import, and the node never needs it.

    usable = _usable(frames)
    units = _units(usable)
    if noise_std is not None:
        require_positive(noise_std=noise_std)
    free = 3 if noise_std is None else 2
    points = sum(len(values) for _, values in usable)

    def evaluate(logs: Floats) -> KernelFit:
        length_scale, signal_std, *noise = (np.exp(logs) * units[:free]).tolist()
        fields = ExactFields(Kernel(length_scale, signal_std), noise_std or noise[0], rho=rho)
        observed = [fields.observe(*frame, learn=False) for frame in usable]
        return KernelFit(
            fields.kernel, fields.noise_std, sum(fields.prior.fit(frame).log_density for frame in observed)
        )

    bounds = np.log(_BOUNDS.T[:free])
    searches = [
        minimize(
            lambda logs: -evaluate(logs).log_likelihood / points, start, method="L-BFGS-B", bounds=bounds
        )
        for start in np.log(_STARTS[:, :free])
    ]
    return evaluate(min(searches, key=lambda search: search.fun).x)


def _usable(frames: Iterable[tuple[ArrayLike, ArrayLike]]) -> list[tuple[Floats, Floats]]:
    usable = []
    inputs = outputs = 0
    for frame in frames:
        locations, values = as_frame(*frame, inputs, outputs)
        if len(values):
            usable.append((locations, values))
            inputs, outputs = locations.shape[1], values.shape[1]
    return usable


def _units(frames: list[tuple[Floats, Floats]]) -> Floats:
    """Return the data's own scale for each hyperparameter, so that the search works in any units."""
    spread = max((np.linalg.norm(np.ptp(locations, axis=0)) / 2 for locations, _ in frames), default=0.0)
    if spread == 0 or not any(values.any() for _, values in frames):
        raise InputError("fitting a kernel needs a frame with two or more places, and values other than 0")
    size = np.sqrt(np.mean(np.vstack([values for _, values in frames]) ** 2))
    return np.array([spread, size, size])
