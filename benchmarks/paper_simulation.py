"""The paper's simulation: recovery of the fields, the choice of sigma, and the baselines."""

from collections import defaultdict
from functools import partial

import numpy as np
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

from benchmarks.baselines.dp_gp import dp_gp
from benchmarks.baselines.gaussian_hmm import gaussian_hmm
from benchmarks.baselines.methods import ALL, PAST, STATE_COUNTS, SWEEPS, Methods, online, timed
from benchmarks.eight_fields import (
    KERNEL_FRAMES,
    NOISE_STD,
    SIGMAS,
    Frames,
    fitted_filter,
    is_recovered,
    run_filter,
    simulate,
)
from benchmarks.measuring import print_table
from ihmmgp_ros.model import ExactFields, PatternFilter, SparseFields

_SEEDS = range(20)
_GRID_SEEDS = range(3)
_BASELINE_SEEDS = range(5)
_HMM_CELLS = 16
# Patterns and log-likelihood for each of SIGMAS, from the paper's table.
_PAPER = ((100, -174_603), (25, -45_291), (8, -29_936), (7, -36_489), (5, -51_801))


def main() -> None:
    """Print the tables."""
    with threadpool_limits(1):
        print_table(
            f"The paper's simulation, {len(_SEEDS)} seeds",
            [
                "frames the kernel is fitted to",
                "true number of patterns",
                "that and ARI >= 0.99",
                "mean ARI",
                "least ARI",
            ],
            [[count, *_recovery(count)] for count in (1, 10, KERNEL_FRAMES)],
        )
        print_table(
            "The sigma grid: patterns (log-likelihood)",
            ["sigma", *(f"{sigma:g}" for sigma in SIGMAS), "picks"],
            [
                _grid_row("the paper", _PAPER),
                *(_grid_row(f"seed {seed}", _grid(seed)) for seed in _GRID_SEEDS),
            ],
        )
        _compare_baselines()


def _recovery(kernel_frames: int) -> list[str]:
    counted, recovered, indices = 0, 0, []
    for seed in _SEEDS:
        frames, truth = simulate(seed)
        patterns = run_filter(fitted_filter(frames, NOISE_STD, kernel_frames=kernel_frames), frames).patterns
        counted += len(set(patterns)) == len(set(truth))
        recovered += is_recovered(truth, patterns)
        indices.append(adjusted_rand_score(truth, patterns))
    seeds = len(_SEEDS)
    return [
        f"{counted} of {seeds}",
        f"{recovered} of {seeds}",
        f"{np.mean(indices):.3f}",
        f"{min(indices):.3f}",
    ]


def _grid(seed: int) -> tuple[tuple[int, float], ...]:
    frames, _ = simulate(seed)
    # With too small a sigma the kernel shrinks to fit the noise, and no basis is smaller than the data.
    models = [fitted_filter(frames, sigma, kernel_frames=1, solver=ExactFields) for sigma in SIGMAS]
    runs = [run_filter(model, frames) for model in models]
    return tuple((len(set(run.patterns)), run.log_likelihood) for run in runs)


def _grid_row(name: str, results: tuple[tuple[int, float], ...]) -> list[str]:
    best = SIGMAS[np.argmax([log_likelihood for _, log_likelihood in results])]
    return [
        name,
        *(f"{patterns} ({log_likelihood:,.0f})" for patterns, log_likelihood in results),
        f"{best:g}",
    ]


def _compare_baselines() -> None:
    measured = defaultdict(list)
    for seed in _BASELINE_SEEDS:
        frames, truth = simulate(seed)
        for name, method in _methods(frames, len(set(truth))).items():
            patterns, seconds = timed(method, frames)
            index = adjusted_rand_score(truth, patterns)
            measured[name].append((seconds, len(set(patterns)), index, is_recovered(truth, patterns)))
    means = {name: np.mean(rows, axis=0) for name, rows in measured.items()}
    print_table(
        f"Baselines on the paper's simulation, means of {len(_BASELINE_SEEDS)} seeds",
        ["method", "sees", "CPU s", "patterns", "ARI", "seeds recovered"],
        [
            [*name, f"{seconds:.2f}", f"{patterns:.1f}", f"{index:.3f}", f"{recovered:.0%}"]
            for name, (seconds, patterns, index, recovered) in means.items()
        ],
    )


def _methods(frames: Frames, fields: int) -> Methods:
    kernel = fitted_filter(frames, NOISE_STD).fields.kernel
    hmm = partial(gaussian_hmm, cells=_HMM_CELLS)
    return {
        ("ihmmgp_ros", PAST): online(PatternFilter(SparseFields(kernel, NOISE_STD))),
        ("exact solver", PAST): online(PatternFilter(ExactFields(kernel, NOISE_STD))),
        ("DP-GP", ALL): partial(dp_gp, kernel=kernel, noise_std=NOISE_STD, sweeps=SWEEPS),
        ("Gaussian HMM, told the number of fields", ALL): partial(hmm, state_counts=[fields]),
        ("Gaussian HMM, states by BIC", ALL): partial(hmm, state_counts=STATE_COUNTS),
    }


if __name__ == "__main__":
    main()
