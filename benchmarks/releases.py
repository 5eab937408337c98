"""The CPU time of `ihmmgp fit` with the paper's algorithm and no paths, by turns with the first release's."""

import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.measuring import SCENES, print_table, scene_folder

FIRST_RELEASE = "9eeae9e"
TURNS = 9
_PROJECT = Path(__file__).resolve().parents[1]


def cpu_seconds(source: Path, scene: str) -> float:
    """Return the CPU time of one fit by the package in this folder, from starting Python to its exit."""
    options = ["--no-report", "-p", "algorithm=paper", "-p", "path_horizon=0"]
    with TemporaryDirectory() as out:
        command = ["-m", "ihmmgp_ros", "fit", scene_folder(scene) / "tracks.csv.gz", "--out", out, *options]
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run([sys.executable, *command], cwd=source, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def measure(release: Path, scene: str) -> list[str]:
    """Return a scene's row: the median times, and the median of the turns' ratios."""
    turns = np.array([[cpu_seconds(source, scene) for source in (release, _PROJECT)] for _ in range(TURNS)])
    ratio = np.median(turns[:, 1] / turns[:, 0])
    return [scene, *(f"{seconds:.2f} s" for seconds in np.median(turns, axis=0)), f"{ratio:.2f}"]


def main() -> None:
    """Print the table."""
    with TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=_PROJECT)
        subprocess.run(["tar", "--extract", "--directory", release], input=archive, check=True)
        rows = (measure(Path(release), scene) for scene in SCENES)
        print_table("The paper's algorithm without paths", ["scene", FIRST_RELEASE, "now", "ratio"], rows)


if __name__ == "__main__":
    main()
