"""Turns each mechanism off in turn, and scores `ihmmgp fit` on clean, spoilt and driving scenes.

A mechanism is turned off by patching one name, so the product needs no switch for it. Name some mechanisms on
the command line to run only those.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.measuring import SHARED, print_table, scene_folder, score
from benchmarks.regions import share_inside
from ihmmgp_ros.cli.main import main as ihmmgp

Patches = dict[str, Any]
"""Replacements, by their names under `ihmmgp_ros.traffic`."""

_DEFAULT_RNG = np.random.default_rng


def _nothing(*_: Any) -> None:
    return None


PATH_SCENES = ("dlr_ut", "sumo_fixed", "dlr_ut jitter", "dlr_ut camera", "nuscenes_boston")
PATH_MECHANISMS: dict[str, Patches] = {
    "nothing": {},
    "nothing, with other random numbers": {
        "prediction.residual.mlp.np.random.default_rng": lambda seed: _DEFAULT_RNG(seed + 1)
    },
    "k-NN search": {"prediction.neighbours._TOO_FAR": 0.0},
    "pattern mismatch": {
        "prediction.index.penalties._MISMATCH_COSTS": np.zeros(4),
        "prediction.index.penalties._UNKNOWN": 0.0,
    },
    "vehicle ahead": {"prediction.situations._LEADER_RANGE": 1e-9, "prediction.situations._HALF_LANE": -1e9},
    "ridge adaptation": {"prediction.modes._RIDGE": 1e9 * np.eye(6)},
    "MLP": {"prediction.residual.mlp.Mlp.train": _nothing},
    "blend": {
        "prediction.residual.model._FIRST_WEIGHTS": (0.0, 0.0, 1.0),
        "prediction.residual.model.ResidualModel._reweight": _nothing,
    },
    "jitter removal": {"tracking.motion._JITTER_TIME": 1e-9},
    "calibration": {"prediction.calibration.Calibration.update": _nothing},
}

PATTERN_SCENES = ("dlr_ut", "sumo_fixed", "dlr_ut parked", "dlr_ut camera", "town/a")
PATTERN_MECHANISMS: dict[str, Patches] = {
    "nothing": {},
    "track validation": {"tracking.validation._LEAST_LASTING_SHARE": np.inf},
    "led velocity": {"sites.observers.led_velocities": lambda frame: frame.velocities},
    "k-NN forecast": {"sites.forecast.forecaster.Forecaster._votes": lambda *_: 0.0},
    "cycle": {"sites.forecast.cycle.best_fold": _nothing},
    "skill score": {"sites.forecast.skill.SkillScore.verify": _nothing},
    "replay at a new site": {"sites.detector.SiteDetector._replay": _nothing},
}


def prepared(name: str, scratch: Path) -> tuple[Path, list[object]]:
    """Return a scene's folder, and the arguments that read it. A second word names a fault."""
    clean, _, fault = name.partition(" ")
    scene = scene_folder(clean)
    if fault:
        subprocess.run([sys.executable, SHARED / "degrade.py", fault, scene, scratch / name], check=True)
        return scratch / name, [scratch / name / "input.csv"]
    ego = scene / "ego.csv.gz"
    return scene, [scene / "tracks.csv.gz", *(["--ego", ego] if ego.exists() else [])]


def measure(scene: Path, inputs: list[object], patches: Patches, *, with_paths: bool) -> str:
    """Return one cell."""
    with TemporaryDirectory() as run, ExitStack() as stack:
        for name, replacement in patches.items():
            stack.enter_context(patch(f"ihmmgp_ros.traffic.{name}", replacement))
        options = ["--out", run, "--no-report", *([] if with_paths else ["-p", "path_horizon=0"])]
        with redirect_stdout(None):
            if ihmmgp(["fit", *map(str, [*inputs, *options])]):
                sys.exit(f"the fit of {scene} failed")
        scores = score(Path(run), scene)
        if with_paths:
            return f"{scores['fde_5s']:.2f} ({share_inside(Path(run), scene):.0%})"
        return f"{scores['stage_accuracy']:.3f}, {scores['stage_accuracy_10s']:.3f}"


def rows(names: tuple[str, ...], mechanisms: dict[str, Patches], *, with_paths: bool) -> Iterator[list[str]]:
    """Yield a row for each mechanism that is wanted."""
    with TemporaryDirectory() as scratch:
        scenes = [prepared(name, Path(scratch)) for name in names]
        for mechanism, patches in mechanisms.items():
            if mechanism in (sys.argv[1:] or mechanisms):
                yield [mechanism, *(measure(*scene, patches, with_paths=with_paths) for scene in scenes)]


def main() -> None:
    """Print the tables."""
    paths = rows(PATH_SCENES, PATH_MECHANISMS, with_paths=True)
    print_table(
        "Error at 5 s in metres, and the share inside the 90% region", ["without", *PATH_SCENES], paths
    )
    patterns = rows(PATTERN_SCENES, PATTERN_MECHANISMS, with_paths=False)
    print_table("Stage accuracy now, and in 10 s", ["without", *PATTERN_SCENES], patterns)


if __name__ == "__main__":
    main()
