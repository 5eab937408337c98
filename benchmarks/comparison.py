"""The product beside the exact solver, DP-GP and a Gaussian HMM, in time and accuracy."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score
from threadpoolctl import threadpool_limits

from benchmarks.baselines.dp_gp import dp_gp
from benchmarks.baselines.gaussian_hmm import gaussian_hmm
from benchmarks.eight_fields import NOISE_STD, Frames, fitted_filter, is_recovered, run_filter, simulate
from benchmarks.measuring import print_table, scene_folder, score
from ihmmgp_ros.arrays import Ints
from ihmmgp_ros.formats.recording import open_recording
from ihmmgp_ros.model import ExactFields, Kernel, PatternFilter, SparseFields
from ihmmgp_ros.traffic.learner import build_filter
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracks import NANOSECONDS
from ihmmgp_ros.traffic.tuning import frame_maker, observed_part

Methods = dict[tuple[str, str], Callable[[Frames], Ints]]
"""By name and by what it sees, a function from frames to their patterns."""

_PAST, _ALL = "the past", "all frames"
_SEEDS = range(5)
_SWEEPS = 10
_SIMULATION_CELLS = 16
_SCENE_CELLS = (16, 32, 48, 64)
_STATE_COUNTS = range(2, 13, 2)


def main() -> None:
    """Print the tables."""
    with threadpool_limits(1):
        compare_on_simulation()
        compare_on_scene("dlr_ut")


def compare_on_simulation() -> None:
    """Print each method's mean over the seeds."""
    measured = defaultdict(list)
    for seed in _SEEDS:
        frames, truth = simulate(seed)
        for name, method in _simulation_methods(frames, len(set(truth))).items():
            patterns, seconds = _timed(method, frames)
            index = adjusted_rand_score(truth, patterns)
            measured[name].append((seconds, len(set(patterns)), index, is_recovered(truth, patterns)))
    means = {name: np.mean(rows, axis=0) for name, rows in measured.items()}
    print_table(
        f"Baselines on the paper's simulation, means of {len(_SEEDS)} seeds",
        ["method", "sees", "CPU s", "patterns", "ARI", "seeds recovered"],
        [
            [*name, f"{seconds:.2f}", f"{patterns:.1f}", f"{index:.3f}", f"{recovered:.0%}"]
            for name, (seconds, patterns, index, recovered) in means.items()
        ],
    )


def compare_on_scene(name: str) -> None:
    """Print how well each method's patterns name the signal's stages."""
    scene = scene_folder(name)
    with open_recording(scene / "tracks.csv.gz") as recording:
        results = frame_maker(Parameters()).run(recording.batches())
        seen = [observed_part(result.frame) for result in results if result.state.vehicles]
    frames = [(frame.positions, frame.velocities) for frame in seen]
    stamps = [frame.end_ns / NANOSECONDS for frame in seen]

    def measure(method: Callable[[Frames], Ints]) -> list[str]:
        patterns, seconds = _timed(method, frames)
        with TemporaryDirectory() as run:
            pd.DataFrame({"stamp": stamps, "pattern_id": patterns}).to_csv(Path(run, "states.csv"))
            scores = score(Path(run), scene)
        return [f"{seconds:.1f}", *(f"{scores[key]:g}" for key in ("patterns", "switches", "stage_accuracy"))]

    methods = _scene_methods(stages=pd.read_csv(scene / "stages.csv").stage.nunique())
    print_table(
        f"Baselines on {name}",
        ["method", "sees", "CPU s", "patterns", "switches", "stage_accuracy"],
        [[*label, *measure(method)] for label, method in methods.items()],
    )


def _simulation_methods(frames: Frames, fields: int) -> Methods:
    kernel = fitted_filter(frames, NOISE_STD).fields.kernel
    hmm = partial(gaussian_hmm, cells=_SIMULATION_CELLS)
    return {
        ("ihmmgp_ros", _PAST): _online(PatternFilter(SparseFields(kernel, NOISE_STD))),
        ("exact solver", _PAST): _online(PatternFilter(ExactFields(kernel, NOISE_STD))),
        ("DP-GP", _ALL): partial(dp_gp, kernel=kernel, noise_std=NOISE_STD, sweeps=_SWEEPS),
        ("Gaussian HMM, told the number of fields", _ALL): partial(hmm, state_counts=[fields]),
        ("Gaussian HMM, states by BIC", _ALL): partial(hmm, state_counts=_STATE_COUNTS),
    }


def _scene_methods(stages: int) -> Methods:
    defaults = Parameters()
    kernel = Kernel(defaults.length_scale, defaults.signal_std)
    methods: Methods = {
        ("ihmmgp_ros", _PAST): _online(build_filter(defaults)),
        ("exact solver", _PAST): _online(build_filter(Parameters(solver="exact", algorithm="paper"))),
        ("DP-GP", _ALL): partial(dp_gp, kernel=kernel, noise_std=defaults.noise_std, sweeps=_SWEEPS),
    }
    # The number of cells matters, and only the true stages could choose it, so every one tried is shown.
    for choice, counts in (("told the number of stages", [stages]), ("states by BIC", _STATE_COUNTS)):
        for cells in _SCENE_CELLS:
            name = f"Gaussian HMM, {cells} cells, {choice}"
            methods[name, _ALL] = partial(gaussian_hmm, cells=cells, state_counts=counts)
    return methods


def _online(model: PatternFilter) -> Callable[[Frames], Ints]:
    return lambda frames: run_filter(model, frames).patterns


def _timed(method: Callable[[Frames], Ints], frames: Frames) -> tuple[Ints, float]:
    started = time.process_time()
    return method(frames), time.process_time() - started


if __name__ == "__main__":
    main()
