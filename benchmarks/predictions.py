"""How good forecasts and paths are: beside the baselines, and without the patterns."""

from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from benchmarks.measuring import SCENES, ihmmgp, print_table, scene_folder, score
from benchmarks.regions import outcomes

ONE_PATTERN = ("-p", "noise_std=1000", "-p", "gamma=1e-6")
"""No frame is surprising enough to create a second pattern."""


def calibration(paths: pd.DataFrame) -> list[str]:
    """Say how often the 90% regions held the true position, and how large they were."""
    firsts = paths[paths["mode"] == 0]
    moving, by_case = firsts[firsts["distance"] > 1.0], paths.groupby(["stamp", "track_id"])
    return [
        f"{moving['is_inside'].mean():.1%}",
        f"{by_case['is_inside'].any().mean():.1%}",
        f"{moving['area'].median():.0f} m²",
        f"{len(paths) / len(firsts):.2f}",
        f"{by_case['error'].min().mean():.2f} m",
    ]


def measure(name: str) -> list[object]:
    """Return a scene's column."""
    scene = scene_folder(name)
    with TemporaryDirectory() as folder:
        run, fit = Path(folder), ("fit", scene / "tracks.csv.gz", "--out", folder, "--no-report", "--force")
        ihmmgp(*fit, *ONE_PATTERN)
        blind = score(run, scene)
        assert blind["patterns"] == 1
        ihmmgp(*fit)
        scores, paths = score(run, scene), outcomes(run, scene)
        cycle = pd.read_csv(run / "sites.csv")["cycle"].item()
    return [
        f"{cycle} s",
        f"{scores['persistence_10s']:.2f}",
        *(f"{metres:.2f} m" for metres in (blind["fde_5s"], scores["ca_fde_5s"], scores["cv_fde_5s"])),
        *calibration(paths),
    ]


def main() -> None:
    """Print the table."""
    labels = (
        "the cycle found",
        "stage in 10 s, if the pattern stays",
        "error at 5 s, without patterns",
        "with fading acceleration",
        "at constant velocity",
        "inside, if the first path moves",
        "inside any path's region",
        "median area, if it moves",
        "paths for a vehicle",
        "the best one's error",
    )
    print_table("Predictions", ["", *SCENES], zip(labels, *map(measure, SCENES), strict=True))


if __name__ == "__main__":
    main()
