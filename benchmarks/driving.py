"""`ihmmgp fit` on recordings from a vehicle: are the junctions found, and their patterns learned?"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.measuring import TO_HORIZON, at_hand, ihmmgp, inputs_of, print_table, scene_folder
from benchmarks.scoring import score

DRIVES = ("town/a", "nuscenes_boston")
SCORES = ("stage_accuracy", "stage_accuracy_10s", "persistence_10s", "fde_5s", "cv_fde_5s", "inside")


def measure(name: str) -> list[object]:
    """Return a drive's row. Where the junctions and their stages are not known, their cells are empty."""
    scene = scene_folder(name)
    with TemporaryDirectory() as run:
        ihmmgp("fit", *inputs_of(scene), "--out", run, "--no-report", *TO_HORIZON)
        scores, sites = score(Path(run), scene), pd.read_csv(Path(run, "sites.csv"))
    worst = ""
    if (truth := scene.with_name("junctions.csv")).exists():
        offsets = pd.read_csv(truth)[["x", "y"]].to_numpy()[:, None] - sites[["x", "y"]].to_numpy()
        worst = f"{np.linalg.norm(offsets, axis=2).min(axis=1).max():.1f} m"
    cycles = ", ".join(f"{cycle:.1f}" for cycle in sorted(sites["cycle"]) if cycle)
    return [
        name,
        len(sites),
        worst,
        cycles,
        *(f"{scores[key]:.3f}" if key in scores else "" for key in SCORES),
    ]


def main() -> None:
    """Print the table."""
    print_table(
        "Drives", ["drive", "sites", "worst centre", "cycles", *SCORES], map(measure, at_hand(*DRIVES))
    )


if __name__ == "__main__":
    main()
