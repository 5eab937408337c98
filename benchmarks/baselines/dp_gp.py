"""DP-GP (Guo et al. 2019), the paper's baseline: a Dirichlet-process mixture of GP fields, with no dynamics.

It works on the product's own sparse basis, so that the comparison is of methods and not of linear algebra.
"""

import sys
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from benchmarks.eight_fields import Frames
from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.model import Kernel
from ihmmgp_ros.model.solvers.gaussian import LOG_2PI, add_to_diagonal, cholesky, solve_lower
from ihmmgp_ros.model.solvers.sparse.basis import Basis

_TOLERANCE = 1e-4
# Each pattern has a length scale of its own, equally likely to be any of these multiples of the given one.
_LENGTH_RATIOS = 2 ** (np.arange(-1, 4) / 2)


@dataclass(frozen=True)
class Design:
    """The frames as a linear regression under one length scale, in units of the noise.

    Attributes:
        features: (n, M) for each frame. The weights' prior is the standard normal.
        values: (n, d) for each frame.
    """

    features: list[Floats]
    values: list[Floats]

    @staticmethod
    def of(frames: Frames, kernel: Kernel, noise_std: float) -> "Design":
        """Cover every frame with one basis."""
        basis = Basis(kernel)
        for locations, _ in frames:
            basis.grow(locations, basis.features(locations), _TOLERANCE, sys.maxsize)
        return Design(
            [basis.features(locations) / noise_std for locations, _ in frames],
            [values / noise_std for _, values in frames],
        )

    def log_evidence(self, members: list[int]) -> float:
        """Return the joint log density of the frames with these indices, were they one pattern."""
        features = np.vstack([self.features[index] for index in members])
        values = np.vstack([self.values[index] for index in members])
        if len(values) < features.shape[1]:  # the smaller of two equivalent systems
            factor = cholesky(add_to_diagonal(features @ features.T, 1.0))
            squares = np.sum(solve_lower(factor, values) ** 2)
        else:
            factor = cholesky(add_to_diagonal(features.T @ features, 1.0))
            squares = np.sum(values**2) - np.sum(solve_lower(factor, features.T @ values) ** 2)
        return _log_density(squares, np.log(factor.diagonal()).sum(), values)


class Pattern:
    """The posterior of one field's weights, given the frames that are its members."""

    def __init__(self, design: Design, members: list[int]) -> None:
        self._design = design
        self.members = set(members)
        features = np.vstack([design.features[index] for index in members])
        self._covariance = np.linalg.inv(add_to_diagonal(features.T @ features, 1.0))
        self._mean = self._covariance @ (features.T @ np.vstack([design.values[index] for index in members]))

    def log_density(self, index: int) -> float:
        """Return a frame's predictive density given the other members. A member need not be taken out."""
        sign, factor, whitened, _ = self._innovation(index)
        return _log_density(np.vdot(whitened, whitened), sign * np.log(factor.diagonal()).sum(), whitened)

    def toggle(self, index: int) -> None:
        """Add a frame, or take it out if it is a member."""
        sign, factor, whitened, link = self._innovation(index)
        gain = solve_lower(factor, link)
        self._mean += sign * gain.T @ whitened
        self._covariance -= (sign * gain.T) @ gain
        self.members ^= {index}

    def _innovation(self, index: int) -> tuple[int, Floats, Floats, Floats]:
        """Taking a frame out is the same Kalman step as adding it, with one sign changed."""
        sign = -1 if index in self.members else 1
        features = self._design.features[index]
        link = features @ self._covariance
        factor = cholesky(add_to_diagonal(sign * (link @ features.T), 1.0))
        return sign, factor, solve_lower(factor, self._design.values[index] - features @ self._mean), link


class _Sampler:
    """Collapsed Gibbs sampling of each frame's pattern, and of each pattern's length scale."""

    def __init__(self, designs: list[Design], concentration: float, seed: int) -> None:
        self._designs = designs
        self._rng = np.random.default_rng(seed)
        self.patterns: list[Pattern] = []
        self._new_scores = [
            np.log(concentration / len(designs)) + logsumexp(self._evidences([index]))
            for index in range(len(designs[0].values))
        ]

    def sweep(self) -> None:
        """The first sweep seats each frame given those already seated: a far better start than chance."""
        for index in self._rng.permutation(len(self._new_scores)).tolist():
            self._reassign(index)
        self.patterns = [self._with_drawn_length(sorted(pattern.members)) for pattern in self.patterns]

    def _reassign(self, index: int) -> None:
        self.patterns = [pattern for pattern in self.patterns if pattern.members != {index}]
        scores = [
            np.log(len(pattern.members) - (index in pattern.members)) + pattern.log_density(index)
            for pattern in self.patterns
        ]
        chosen = self._draw([*scores, self._new_scores[index]])
        for row, pattern in enumerate(self.patterns):
            if (row == chosen) != (index in pattern.members):
                pattern.toggle(index)
        if chosen == len(self.patterns):
            self.patterns.append(self._with_drawn_length([index]))

    def _with_drawn_length(self, members: list[int]) -> Pattern:
        return Pattern(self._designs[self._draw(self._evidences(members))], members)

    def _evidences(self, members: list[int]) -> list[float]:
        return [design.log_evidence(members) for design in self._designs]

    def _draw(self, log_weights: list[float]) -> int:
        return int(np.argmax(log_weights + self._rng.gumbel(size=len(log_weights))))


def dp_gp(
    frames: Frames,
    kernel: Kernel,
    noise_std: float,
    *,
    sweeps: int,
    concentration: float = 1.0,
    seed: int = 0,
) -> Ints:
    """Return the (t,) pattern of each frame after the last sweep. No frame may be empty."""
    kernels = [Kernel(kernel.length_scale * ratio, kernel.signal_std) for ratio in _LENGTH_RATIOS]
    sampler = _Sampler([Design.of(frames, each, noise_std) for each in kernels], concentration, seed)
    for _ in range(sweeps):
        sampler.sweep()
    labels = np.empty(len(frames), np.int64)
    for label, pattern in enumerate(sampler.patterns):
        labels[list(pattern.members)] = label
    return labels


def _log_density(squares: float, log_root: float, values: Floats) -> float:
    """Of (n, d) values, from their whitened squares and half the log determinant of their covariance."""
    return float(-0.5 * (squares + values.size * LOG_2PI) - values.shape[1] * log_root)
