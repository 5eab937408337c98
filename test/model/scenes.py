"""Frames, filters and a plain reference GP for the model's tests."""

import numpy as np

from ihmmgp_ros.model import ExactFields, Kernel, PatternFilter, SparseFields, SpectralFields

KERNEL = Kernel(10.0, 4.0)
NOISE = 2.0
SOLVERS = [SparseFields, ExactFields, SpectralFields]
MOVING_SOLVERS = [SparseFields, ExactFields]
UTM = np.array([604_700.0, 5_792_800.0])


def new_filter(solver=SparseFields, *, upkeep=None, alpha=1.0, gamma=1.0, **options):
    return PatternFilter(solver(KERNEL, NOISE, **options), alpha=alpha, gamma=gamma, upkeep=upkeep)


def flow(stage, locations):
    """A gently bending flow at 9 m/s, a quarter turn on for each stage."""
    heading = stage * np.pi / 2 + locations[:, 0] / 100
    return 9 * np.column_stack([np.cos(heading), np.sin(heading)])


def flows(stages, solver=SparseFields, *, seed=0, points=12, noise=1.0):
    """One frame for each stage, at places that change if the solver allows it."""
    rng = np.random.default_rng(seed)
    places = np.random.default_rng(0).uniform(-20, 20, (points, 2))
    frames = []
    for stage in stages:
        if solver is not SpectralFields:
            places = rng.uniform(-20, 20, (points, 2))
        frames.append((places, flow(stage, places) + rng.normal(0, noise, (points, 2))))
    return frames


def cycle(stages=3, length=5, repeats=3):
    return np.tile(np.repeat(np.arange(stages), length), repeats).tolist()


def run(model, frames, **options):
    return [model.update(*frame, **options) for frame in frames]


def ids(assignments):
    return [assignment.pattern_id for assignment in assignments]


def same_arrays(first, second):
    return first.keys() == second.keys() and all(np.array_equal(first[n], second[n]) for n in first)


def kronecker_posterior(frames, locations, rho=0.0):
    """The (nd,) mean and (nd, nd) covariance of the field, by the textbook's formulas."""
    seen, values = (np.vstack(part) for part in zip(*frames, strict=True))
    omega = (1 - rho) * np.eye(values.shape[1]) + rho

    def prior(first, second):
        squares = ((first[:, None] - second) ** 2).sum(axis=2)
        return np.kron(KERNEL.signal_std**2 * np.exp(-squares / (2 * KERNEL.length_scale**2)), omega)

    gain = np.linalg.solve(prior(seen, seen) + NOISE**2 * np.eye(values.size), prior(seen, locations)).T
    return gain @ values.ravel(), prior(locations, locations) - gain @ prior(seen, locations)


def conditioned(fields, frames, row=0):
    """Condition one pattern on the frames, whatever a filter would have chosen."""
    for locations, values in frames:
        frame = fields.observe(locations, values, learn=True)
        field = fields.patterns[row] if row < len(fields.patterns) else fields.prior
        fields.condition(row, frame, field.fit(frame))
    return fields.patterns[row]
