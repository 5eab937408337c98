"""`ihmmgp fit` on recordings that are spoilt the way real trackers spoil them."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measuring import SHARED, TO_HORIZON, ihmmgp, print_table, required, scene_folder
from benchmarks.scoring import score

FAULTS = ("parked", "ghosts", "short_ids", "swaps", "jitter", "camera")
_FIT = ("--no-report", "--force")


def measure(scene: Path, tracks: Path) -> list[object]:
    """Return the cells of a row. The paper's algorithm, which takes tracks as given, is the baseline."""
    with TemporaryDirectory() as folder:
        run = Path(folder)
        ihmmgp("fit", tracks, "--out", run, *_FIT, "-p", "algorithm=paper", "-p", "path_horizon=0")
        paper = score(run, scene)
        megabytes = ihmmgp("fit", tracks, "--out", run, *_FIT, *TO_HORIZON)
        ours = score(run, scene)
    return [
        *(f"{ours[key]:g}" for key in ("patterns", "switches")),
        *(f"{ours[key]:.3f}" for key in ("stage_accuracy", "stage_accuracy_10s")),
        f"{paper['stage_accuracy']:.3f} with {paper['patterns']:g}",
        f"{ours['fde_5s']:.2f} m",
        f"{ours['cv_fde_5s']:.2f} m",
        f"{ours['inside']:.1%}",
        f"{megabytes:.0f}",
    ]


def rows(name: str) -> Iterator[list[object]]:
    """Yield the clean scene's row, and then each fault's."""
    scene = scene_folder(name)
    yield [name, *measure(scene, scene / "tracks.csv.gz")]
    for fault in FAULTS:
        with TemporaryDirectory() as spoilt:
            subprocess.run([sys.executable, SHARED / "degrade.py", fault, scene, spoilt], check=True)
            yield [fault, *measure(Path(spoilt), Path(spoilt, "input.csv"))]


def main() -> None:
    """Print the table."""
    required(SHARED / "degrade.py")
    header = [
        "",
        "patterns",
        "switches",
        "stage",
        "in 10 s",
        "paper",
        "error at 5 s",
        "steady",
        "inside",
        "MB",
    ]
    print_table("Real trackers", header, rows("dlr_ut"))


if __name__ == "__main__":
    main()
