"""Stop lines and signals against the true lights: on the recordings, and in SUMO's harder cases."""

import subprocess
import sys
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path
from tempfile import TemporaryDirectory

from threadpoolctl import threadpool_limits

from benchmarks.measuring import SHARED, at_hand, batches_of, print_table, scene_folder
from benchmarks.sumo_scenes import write_scene
from ihmmgp_ros.evaluation.signals import SignalFrame, SignalScorer
from ihmmgp_ros.formats.tables.true_lights import read_lanes
from ihmmgp_ros.traffic import Parameters, Pipeline, StopLine

RECORDED = ("sumo_fixed", "town/a", "dlr_ut")
SIMULATED = ("actuated", "light", "right_on_red", "runners", "changed_plan")
DURATION = 900.0  # s
SEED = 1  # the constants were chosen on others
MEANS = ("lanes_found", "false_lines", "accuracy", "sure_go", "false_go", "wait_error", "wait_range")
WORST = ("worst_lane", "longest_false")


def estimate(scene: Path) -> tuple[list[SignalFrame], list[StopLine]]:
    """Return every frame's signals, and the lines at the end."""
    pipeline = Pipeline(Parameters(path_horizon=0))
    frames = [SignalFrame.of(result) for result in pipeline.run(batches_of(scene))]
    return frames, [line for site in pipeline.sites for line in site.stop_lines]


def measure(scene: Path) -> dict[str, float]:
    """Return the second half's figures, but the WORST of the whole scene."""
    truth = scene if (scene / "lanes.csv").exists() else scene.parent
    lanes, (frames, lines) = read_lanes(truth / "lanes.csv", truth / "lights.csv"), estimate(scene)
    half = len(frames) // 2
    scorer, whole = (SignalScorer(lines, lanes, Parameters.frame_duration) for _ in range(2))
    for number, frame in enumerate(frames):
        whole.add(frame)
        if number >= half:
            scorer.add(frame)
    return scorer.scores() | {name: whole.scores()[name] for name in WORST}


def scenes(scratch: Path) -> Iterator[tuple[str, Path]]:
    """Yield each scene's name and folder."""
    recorded = [name for name in at_hand(*RECORDED) if name in RECORDED]
    yield from ((name, scene_folder(name)) for name in recorded)
    if "dlr_ut" in recorded and (degrade := SHARED / "degrade.py").exists():
        spoilt = scratch / "camera"
        subprocess.run([sys.executable, degrade, "camera", scene_folder("dlr_ut"), spoilt], check=True)
        yield "dlr_ut, from a camera", spoilt
    yield from ((name, write_scene(name, scratch / name, DURATION, SEED)) for name in SIMULATED)


def row(name: str, scene: Path) -> list[object]:
    """Return a scene's row."""
    scores = measure(scene)
    return [name, *(f"{scores[key]:.3g}" for key in MEANS + WORST)]


def main() -> None:
    """Print the table."""
    with TemporaryDirectory() as folder, threadpool_limits(1):
        print_table("Signals", ["scene", *MEANS, *WORST], starmap(row, scenes(Path(folder))))


if __name__ == "__main__":
    main()
