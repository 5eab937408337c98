"""The product beside the exact solver, DP-GP and a Gaussian HMM, on real traffic."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.baselines.dp_gp import dp_gp
from benchmarks.baselines.gaussian_hmm import gaussian_hmm
from benchmarks.baselines.methods import ALL, PAST, STATE_COUNTS, SWEEPS, Methods, online, timed
from benchmarks.eight_fields import Frames
from benchmarks.measuring import at_hand, print_table, scene_folder
from benchmarks.scoring import score
from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.formats.recording import open_recording
from ihmmgp_ros.model import Kernel
from ihmmgp_ros.traffic import Pipeline
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.sites.observations import led_velocities
from ihmmgp_ros.traffic.sites.site_model import build_filter
from ihmmgp_ros.traffic.tracks import NANOSECONDS
from ihmmgp_ros.tuning.trials import with_one_pattern

_SCENE_CELLS = (16, 32, 64)
_PRIOR_FRAMES = 10  # in the HMM's favour: with a light prior it scores far worse here


def main() -> None:
    """Print the table."""
    with threadpool_limits(1):
        compare_on_scene(*at_hand("dlr_ut"))


def compare_on_scene(name: str) -> None:
    """Print how well each method's patterns name the signal's stages."""
    scene = scene_folder(name)
    with open_recording(scene / "tracks.csv.gz") as recording:
        results = Pipeline(with_one_pattern(Parameters())).run(recording.batches())
        seen = [result.frame for result in results if result.state.vehicles]
    cues = [led_velocities(frame)[frame.observed] for frame in seen]
    frames = [(frame.positions[frame.observed], frame.velocities[frame.observed]) for frame in seen]
    stamps = [frame.end_ns / NANOSECONDS for frame in seen]

    def measure(method: Callable[[Frames], Ints]) -> list[str]:
        patterns, seconds = timed(method, frames)
        with TemporaryDirectory() as run:
            pd.DataFrame({"stamp": stamps, "pattern_id": patterns}).to_csv(Path(run, "states.csv"))
            scores = score(Path(run), scene)
        return [f"{seconds:.1f}", *(f"{scores[key]:g}" for key in ("patterns", "switches", "stage_accuracy"))]

    methods = _scene_methods(cues, stages=pd.read_csv(scene / "stages.csv").stage.nunique())
    print_table(
        f"Baselines on {name}",
        ["method", "sees", "CPU s", "patterns", "switches", "stage_accuracy"],
        [[*label, *measure(method)] for label, method in methods.items()],
    )


def _with_cues(cues: list[Floats], frames: Frames) -> Ints:
    model = build_filter(Parameters())
    return np.array(
        [model.update(*frame, cues=cue).pattern_id for frame, cue in zip(frames, cues, strict=True)]
    )


def _scene_methods(cues: list[Floats], stages: int) -> Methods:
    defaults = Parameters()
    kernel = Kernel(defaults.length_scale, defaults.signal_std)
    methods: Methods = {
        ("ihmmgp_ros", PAST): partial(_with_cues, cues),
        ("the paper, exact solver", PAST): online(
            build_filter(Parameters(solver="exact", algorithm="paper"))
        ),
        ("DP-GP", ALL): partial(dp_gp, kernel=kernel, noise_std=defaults.noise_std, sweeps=SWEEPS),
    }
    # The number of cells matters, and only the true stages could choose it, so several are shown.
    for choice, counts in (("told the number of stages", [stages]), ("states by BIC", STATE_COUNTS)):
        for cells in _SCENE_CELLS:
            name = f"Gaussian HMM, {cells} cells, {choice}"
            methods[name, ALL] = partial(
                gaussian_hmm, cells=cells, state_counts=counts, prior_frames=_PRIOR_FRAMES
            )
    return methods


if __name__ == "__main__":
    main()
