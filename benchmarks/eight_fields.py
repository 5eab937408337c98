"""The paper's simulation: eight smooth fields on [-2, 2]^2 that switch under a Markov chain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.metrics import adjusted_rand_score

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.model import Fields, PatternFilter, SparseFields, fit_kernel

NOISE_STD = 1.0
SIGMAS = (0.2, 0.5, 1.0, 2.0, 5.0)
"""The paper's grid."""
KERNEL_FRAMES = 30
"""As many as `tune` fits. The paper fits one, and a linear field there makes the kernel too stiff."""

# The paper shows its fields only as pictures, so these are ours.
FIELDS: dict[str, Callable[[Floats, Floats], tuple[Floats, Floats]]] = {
    "rotation": lambda x, y: (-y, x),
    "source": lambda x, y: (x, y),
    "saddle": lambda x, y: (x, -y),
    "inward spiral": lambda x, y: (y - x / 2, -x - y / 2),
    "shear": lambda x, y: (2 * np.tanh(y), 0 * x),
    "meander": lambda x, y: (1.5 + 0 * y, 1.5 * np.sin(1.5 * x)),
    "jet": lambda x, y: (-y / 2, -3 * np.exp(-(x**2) / 2)),
    "four eddies": lambda x, y: (2 * np.sin(x) * np.cos(y), -2 * np.cos(x) * np.sin(y)),
}

Frames = Sequence[tuple[Floats, Floats]]
"""Pairs of (n, 2) locations and (n, 2) velocities."""


@dataclass(frozen=True)
class Run:
    """What the filter made of t frames.

    Attributes:
        patterns: (t,) each frame's pattern.
        log_likelihood: The sum of the chosen predictive densities' logarithms.
    """

    patterns: Ints
    log_likelihood: float


def simulate(seed: int, *, frames: int = 100, mean_points: float = 100) -> tuple[Frames, Ints]:
    """Return the frames, and the (frames,) index of the field behind each."""
    rng = np.random.default_rng(seed)
    fields = list(FIELDS.values())
    transitions = rng.dirichlet(np.ones(len(fields)), size=len(fields))
    states = [rng.integers(len(fields))]
    while len(states) < frames:
        states.append(rng.choice(len(fields), p=transitions[states[-1]]))

    def observe(state: int) -> tuple[Floats, Floats]:
        locations = rng.uniform(-2, 2, (rng.poisson(mean_points), 2))
        return locations, rng.normal(np.column_stack(fields[state](*locations.T)), NOISE_STD)

    return [observe(state) for state in states], np.array(states)


def fitted_filter(
    frames: Frames,
    noise_std: float,
    *,
    kernel_frames: int = KERNEL_FRAMES,
    solver: type[Fields] = SparseFields,
) -> PatternFilter:
    """Return Algorithm 1, with a kernel fitted to the first frames and nothing else learned."""
    return PatternFilter(solver(fit_kernel(frames[:kernel_frames], noise_std=noise_std).kernel, noise_std))


def run_filter(model: PatternFilter, frames: Frames) -> Run:
    """Assign the frames, in one pass."""
    assignments = [model.update(*frame) for frame in frames]
    return Run(np.array([a.pattern_id for a in assignments]), sum(a.log_likelihood for a in assignments))


def is_recovered(truth: Ints, patterns: Ints) -> bool:
    """Whether the patterns are as many as the fields that occur, with an adjusted Rand index >= 0.99."""
    return len(set(patterns)) == len(set(truth)) and adjusted_rand_score(truth, patterns) >= 0.99
