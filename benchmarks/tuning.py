"""How long `ihmmgp tune` takes, and how its choice scores beside the defaults."""

import shutil
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.measuring import at_hand, ihmmgp, print_table, scene_folder
from benchmarks.scoring import score
from ihmmgp_ros.formats.parameter_files import read_parameter_file
from ihmmgp_ros.tuning.trials import TUNED

_JOBS = 2
_TRACKS = "tracks.csv.gz"


def main() -> None:
    """Print the table."""
    (name,) = at_hand("dlr_ut")
    scene = scene_folder(name)
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        small = _scaled(scene, 0.1, folder / "small")
        print_table(
            f"Tuning, with {_JOBS} jobs",
            ["scene", "wall s", *TUNED, "patterns", "stage_accuracy", "... of the defaults"],
            [
                [name, *_tuned(scene, folder)],
                [f"{name} at a tenth of the size and speed", *_tuned(small, folder)],
            ],
        )


def _scaled(scene: Path, factor: float, folder: Path) -> Path:
    folder.mkdir()
    tracks = pd.read_csv(scene / _TRACKS)
    tracks[["x", "y", "vx", "vy"]] *= factor
    tracks.to_csv(folder / _TRACKS, index=False)
    shutil.copyfile(scene / "stages.csv", folder / "stages.csv")
    return folder


def _tuned(scene: Path, folder: Path) -> list[object]:
    file = folder / "tuned.yaml"
    started = time.perf_counter()
    ihmmgp("tune", scene / _TRACKS, "--out", file, "--force", "--jobs", _JOBS)
    seconds = time.perf_counter() - started
    tuned, default = _fitted(scene, folder, "--config", file), _fitted(scene, folder)
    return [
        f"{seconds:.0f}",
        *read_parameter_file(file).values(),
        f"{tuned['patterns']:g}",
        tuned["stage_accuracy"],
        default["stage_accuracy"],
    ]


def _fitted(scene: Path, folder: Path, *options: object) -> dict[str, float]:
    run = folder / "run"
    ihmmgp("fit", scene / _TRACKS, "--out", run, "--force", "--no-report", "-p", "path_horizon=0", *options)
    return score(run, scene)


if __name__ == "__main__":
    main()
