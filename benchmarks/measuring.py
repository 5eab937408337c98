"""What the benchmarks share: the recordings, the scorer and Markdown tables."""

import json
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"
SCENES = ("dlr_ut", "sumo_fixed")


def scene_folder(name: str) -> Path:
    """Return the folder with a scene's tracks.csv.gz and stages.csv."""
    folder = SHARED / "data" / name
    if not folder.is_dir():
        sys.exit(f"this benchmark needs the recording {folder}, which is not part of the project")
    return folder


def ihmmgp(*arguments: object) -> None:
    """Run a command of the product in a process of its own."""
    subprocess.run(
        [sys.executable, "-m", "ihmmgp_ros", *map(str, arguments)], check=True, stdout=subprocess.DEVNULL
    )


def score(run: Path, scene: Path) -> dict[str, float]:
    """Score the output folder of `ihmmgp fit` against what really happened."""
    scores: dict[str, float] = json.loads(
        subprocess.check_output([sys.executable, SHARED / "score.py", run, scene])
    )
    return scores


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table under a heading."""
    print(f"### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)
