"""Stop lines and signals against the true lights: on the recordings, spoilt, and in SUMO's harder cases.

Name some tables on the command line to print only those: recorded, simulated or unsignalised.
"""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.measuring import SHARED, at_hand, batches_of, print_table, scene_folder
from benchmarks.sumo_scenes import write_scene
from ihmmgp_ros.evaluation.signals import SignalFrame, SignalScorer
from ihmmgp_ros.formats.tables.true_lights import AMBER, GO, Lane, read_lanes
from ihmmgp_ros.traffic import Parameters, Pipeline, StopLine
from ihmmgp_ros.traffic.results import SURE
from ihmmgp_ros.traffic.tracks import NANOSECONDS

RECORDED = ("sumo_fixed", "dlr_ut", "town/a", "town/b", "town/c")
FAULTS = ("parked", "ghosts", "short_ids", "swaps", "jitter", "camera")
SPOILT = (*(("dlr_ut", fault) for fault in FAULTS), ("sumo_fixed", "camera"))
SIGNALISED = ("actuated", "light", "two_stage", "right_on_red", "runners", "creeping", "changed_plan")
UNSIGNALISED = ("all_way_stop", "two_way_stop", "give_way", "give_way_busy", "roundabout", "jam")
DURATION = 1800.0  # s
SEED = 1  # the constants were chosen on seed 0
SCORES = (
    *("lanes_found", "false_lines", "accuracy", "sure_go", "false_go", "wait_error", "green_error"),
    *("wait_range", "green_range", "worst_lane", "longest_false", "early_false_go", "calibration"),
)


def estimate(scene: Path) -> tuple[list[SignalFrame], list[StopLine]]:
    """Return every frame's signals, and the lines at the end."""
    pipeline = Pipeline(Parameters(path_horizon=0))
    frames = [SignalFrame.of(result) for result in pipeline.run(batches_of(scene))]
    return frames, [line for site in pipeline.sites for line in site.stop_lines]


def measure(scene: Path) -> dict[str, float]:
    """Return the second half's figures, but the worst lane's of the whole, and the first half's false go."""
    truth = scene if (scene / "lanes.csv").exists() else scene.parent
    lanes, (frames, lines) = read_lanes(truth / "lanes.csv", truth / "lights.csv"), estimate(scene)
    half = len(frames) // 2
    scorer, whole = (SignalScorer(lines, lanes, Parameters.frame_duration) for _ in range(2))
    for number, frame in enumerate(frames):
        whole.add(frame)
        if number >= half:
            scorer.add(frame)
    early, late = (_cases(some, lines, lanes) for some in (frames[:half], frames[half:]))
    errors = (late["go"] - late["is_go"]).groupby((10 * late["go"]).astype(int)).sum()
    return scorer.scores() | {
        **{name: whole.scores()[name] for name in ("worst_lane", "longest_false")},
        "early_false_go": 1 - early[early["go"] >= SURE]["is_go"].mean(),
        "calibration": errors.abs().sum() / len(late),
    }


def _cases(frames: list[SignalFrame], lines: list[StopLine], lanes: list[Lane]) -> pd.DataFrame:
    """Return every probability that was given, with the light of the lane that is nearest to its line."""
    places = np.array([lane.position for lane in lanes])
    nearest = {line.line_id: np.abs(places - complex(*line.position)).argmin() for line in lines}
    rows = [
        (frame.end_ns / NANOSECONDS, nearest[line.line_id], go)
        for frame in frames
        for line, go in zip(frame.signals.lines, frame.signals.go, strict=True)
        if go >= 0 and line.line_id in nearest
    ]
    cases = pd.DataFrame(rows, columns=["time", "lane", "go"]).assign(state=AMBER)
    for lane, own in cases.groupby("lane"):
        cases.loc[own.index, "state"] = lanes[lane].states[
            np.searchsorted(lanes[lane].starts, own["time"]) - 1
        ]
    return cases.assign(is_go=cases["state"] == GO)[cases["state"] != AMBER]


def row(name: str, scene: Path) -> list[object]:
    """Return a scene's row."""
    scores = measure(scene)
    return [name, *(f"{scores[key]:.3g}" for key in SCORES)]


def recorded(scratch: Path) -> Iterator[list[object]]:
    """Yield the recordings' rows, clean and spoilt."""
    names = [name for name in at_hand(*RECORDED) if name in RECORDED]
    yield from (row(name, scene_folder(name)) for name in names)
    for name, fault in SPOILT if (SHARED / "degrade.py").exists() else ():
        spoilt = scratch / name / fault
        subprocess.run([sys.executable, SHARED / "degrade.py", fault, scene_folder(name), spoilt], check=True)
        yield row(f"{name}, {fault}", spoilt)


def unsignalised(scratch: Path) -> Iterator[list[object]]:
    """Yield when each junction that has no signal, or none from half-time, last got an estimate and a go."""
    for name in (*UNSIGNALISED, "dead_signal"):
        frames, lines = estimate(write_scene(name, scratch / name, DURATION, SEED))
        yield [name, len(lines), _last_time(frames, 0.0), _last_time(frames, SURE)]


def _last_time(frames: list[SignalFrame], least: float) -> str:
    ends_ns = [frame.end_ns for frame in frames if (frame.signals.go >= least).any()]
    return f"{ends_ns[-1] / NANOSECONDS:g} s" if ends_ns else "never"


def main() -> None:
    """Print the tables."""
    with TemporaryDirectory() as folder, threadpool_limits(1):
        scratch = Path(folder)
        tables = {
            "recorded": (["scene", *SCORES], recorded(scratch)),
            "simulated": (
                ["scene", *SCORES],
                (row(name, write_scene(name, scratch / name, DURATION, SEED)) for name in SIGNALISED),
            ),
            "unsignalised": (["scene", "lines", "last estimate", "last sure go"], unsignalised(scratch)),
        }
        for name in sys.argv[1:] or tables:
            print_table(f"Signals: {name}", *tables[name])


if __name__ == "__main__":
    main()
