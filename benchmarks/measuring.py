"""What the benchmarks share: the recordings, the scorer and Markdown tables."""

import json
import re
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

SHARED = Path(__file__).resolve().parents[2] / "shared"
SCENES = ("dlr_ut", "sumo_fixed")
HORIZON = 5.0
"""s. Paths are scored so far ahead. Longer ones would start the same, and only fill paths.csv."""
TO_HORIZON = ("-p", f"path_horizon={HORIZON}")


def scene_folder(name: str) -> Path:
    """Return the folder with a scene's tracks.csv.gz and stages.csv."""
    folder = SHARED / "data" / name
    if not folder.is_dir():
        sys.exit(f"this benchmark needs the recording {folder}, which is not part of the project")
    return folder


def inputs_of(scene: Path) -> list[object]:
    """Return the arguments that read a scene's tracks, and its vehicle's poses if it has any."""
    ego = scene / "ego.csv.gz"
    return [scene / "tracks.csv.gz", *(["--ego", ego] if ego.exists() else [])]


def ihmmgp(*arguments: object) -> float:
    """Run a command of the product in a process of its own, and return its peak memory in MB."""
    command = [sys.executable, "-m", "ihmmgp_ros", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        peak = 0
        # The kernel's own figure for a child starts from its parent's size.
        while process.poll() is None:
            status = Path(f"/proc/{process.pid}/status").read_text()
            peak = max(peak, *map(int, re.findall(r"VmHWM:\s*(\d+)", status)), 0)
            time.sleep(0.05)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak * 1024 / 1e6


def score(run: Path, scene: Path) -> dict[str, float]:
    """Score the output folder of `ihmmgp fit` against what really happened."""
    scores: dict[str, float] = json.loads(
        subprocess.check_output([sys.executable, SHARED / "score.py", run, scene])
    )
    return scores


def score_planner(run: Path, scene: Path) -> dict[str, dict[str, float]]:
    """Score its paths as a planner would, for each group of classes."""
    lines = subprocess.check_output([sys.executable, SHARED / "score_planner.py", run, scene]).splitlines()
    return {scores.pop("group"): scores for scores in map(json.loads, lines)}


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table under a heading."""
    print(f"### {title}\n")
    for cells in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    print(flush=True)
