"""The paper's simulation: whether the fields are recovered, and which sigma the likelihood picks."""

import numpy as np
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

from benchmarks.eight_fields import (
    KERNEL_FRAMES,
    NOISE_STD,
    SIGMAS,
    fitted_filter,
    is_recovered,
    run_filter,
    simulate,
)
from benchmarks.measuring import print_table
from ihmmgp_ros.model import ExactFields

_SEEDS = range(20)
_GRID_SEEDS = range(3)
# Patterns and log-likelihood for each of SIGMAS, from the paper's table.
_PAPER = ((100, -174_603), (25, -45_291), (8, -29_936), (7, -36_489), (5, -51_801))


def main() -> None:
    """Print the tables."""
    with threadpool_limits(1):
        print_table(
            f"The paper's simulation, {len(_SEEDS)} seeds",
            ["kernel fitted to", "true number of patterns", "that and ARI >= 0.99", "mean ARI", "least ARI"],
            [
                [f"the first {KERNEL_FRAMES} frames", *_recovery(KERNEL_FRAMES)],
                ["the first frame, as in the paper", *_recovery(1)],
            ],
        )
        print_table(
            "The sigma grid: patterns (log-likelihood)",
            ["sigma", *(f"{sigma:g}" for sigma in SIGMAS), "picks"],
            [
                _grid_row("the paper", _PAPER),
                *(_grid_row(f"seed {seed}", _grid(seed)) for seed in _GRID_SEEDS),
            ],
        )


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


if __name__ == "__main__":
    main()
