"""The paths as a planner sees them: by class, by situation, and by what warns of a bad one."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks.measuring import TO_HORIZON, at_hand, ihmmgp, inputs_of, print_table, scene_folder
from benchmarks.scoring import has_left, is_near, read_cases, score_paths
from ihmmgp_ros.evaluation.cases import CLASS_NAMES, OURS, Cases, is_moving
from ihmmgp_ros.evaluation.metrics import is_in_ellipse
from ihmmgp_ros.traffic import RoadUserClass
from ihmmgp_ros.traffic.paths.loss import REGION_90
from ihmmgp_ros.traffic.tracks import NANOSECONDS

SCENES = ("dlr_ut_mixed", "sumo_fixed", "town/a", "nuscenes_boston", "sind_walkers")
SCORES = (
    "fde_5s",
    "cv_fde_5s",
    "p99_5s",
    "min_fde_5s",
    "unforeseen",
    "overrun",
    "calibration",
    "flicker",
    "overlaps",
)
START = {"nuscenes_boston": 1200}
"""Seconds for which a model counts as new, where that is not 120. Its short drives lie far apart in time."""
BAD = 5.0  # m of error
NEW_TRACK = 1.5  # s
CELL = 8.0  # m; a road is new where no other track has been in the cell
TURN = 0.5  # rad from the heading to the end


def described(cases: Cases, run: Path, scene: Path) -> pd.DataFrame:
    """Return a row for each case, about its first path, its other paths and its situation."""
    tracks, states = pd.read_csv(scene / "tracks.csv.gz", dtype={"id": str}), pd.read_csv(run / "states.csv")
    tracks = tracks[~tracks["class"].isin(["pedestrian", "bicycle"])] if "class" in tracks else tracks
    ours, stamps = cases.predictions[OURS], cases.rows["stamp_ns"] / NANOSECONDS
    starts, ends, true_ends = cases.truth[:, :1], ours.paths[..., -1], cases.truth[:, -1:]
    errors, ellipses = np.abs(ends - true_ends), ours.covariances[:, :, -1]
    is_inside = is_in_ellipse(ends - true_ends, ellipses)
    turns, true_turns = (
        np.angle((each - starts) * cases.rows["velocity"][:, None].conj()) for each in (ends, true_ends)
    )
    pioneers = tracks.groupby(_cells(tracks["x"] + 1j * tracks["y"]))["id"].first()
    columns = {
        "error": errors[:, 0],
        "confidence": ours.confidences[:, 0],
        "paths": np.isfinite(ends).sum(axis=1),
        "area": np.pi * REGION_90 * np.sqrt(np.linalg.det(ellipses[:, 0])),
        "length": np.abs(ends - starts)[:, 0],
        "is_inside": is_inside[:, 0],
        "is_nearest": np.nanargmin(errors, axis=1) == 0,
        "any_is_inside": is_inside.any(axis=1),
        "any_turns": (turns * np.sign(true_turns) > TURN / 2).any(axis=1),
        "any_is_near": is_near(cases).any(axis=1),
        "any_is_near_and_likely": (is_near(cases) & (ours.confidences >= 0.1)).any(axis=1),
        "is_moving": is_moving(cases.rows),
        "is_turning": np.abs(true_turns[:, 0]) > TURN,
        "has_left": has_left(cases),
        "is_new_road": pioneers.reindex(_cells(starts[:, 0])).to_numpy() == cases.ids,
        "is_new_track": stamps - tracks.groupby("id")["t"].min()[cases.ids].to_numpy() < NEW_TRACK,
        "novelty": states["novelty"].to_numpy()[np.searchsorted(states["stamp"], stamps, side="right")],
    }
    return pd.DataFrame(columns)


def _cells(points: pd.Series | np.ndarray) -> np.ndarray:
    return np.real(points) // CELL * 1e7 + np.imag(points) // CELL


def situations(cases: pd.DataFrame) -> dict[str, str]:
    """Return a scene's column."""
    moving, waiting = cases.query("is_moving"), cases.query("not is_moving")
    column = {
        "error of moving vehicles": f"{moving['error'].mean():.2f} m",
        "paths for a vehicle": f"{cases['paths'].mean():.1f}",
        "median area, if the first path moves": f"{cases.query('length > 1')['area'].median():.0f} m²",
    }
    groups = {"moving": moving, "waiting": waiting, "new track": cases.query("is_new_track")}
    for name, own in (groups | {"new road": cases.query("is_new_road")}).items():
        shares = own[["is_inside", "confidence", "is_nearest"]].mean()
        column[f"{name}: inside, confidence, nearest"] = "{:.0%}, {:.0%}, {:.0%}".format(*shares) * (
            len(own) >= 100
        )
    leaving, turning = waiting.query("has_left"), moving.query("is_turning and has_left")
    column["pulling away: inside some ellipse"] = f"{leaving['any_is_inside'].mean():.0%}"
    column["turning: some path turns"] = f"{turning['any_turns'].mean():.0%}"
    missed = 1 - cases.query("has_left")[["any_is_near", "any_is_near_and_likely"]].mean()
    column["no path is near; none of confidence 0.1"] = "{:.0%}, {:.0%}".format(*missed)
    for name in ("area", "novelty"):
        column[f"ROC AUC of {name}, for a bad path"] = (
            f"{roc_auc_score(moving['error'] > BAD, moving[name]):.2f}"
        )
    return column


def rows(names: list[str], columns: dict[str, dict[str, str]]) -> Iterator[list[object]]:
    """Yield a row for each scene and class, and fill in the column of each scene that has vehicles."""
    for name in names:
        scene = scene_folder(name)
        with TemporaryDirectory() as run:
            ihmmgp("fit", *inputs_of(scene), "--out", run, "--no-report", *TO_HORIZON)
            cases = read_cases(Path(run), scene)
            for group, scores in score_paths(cases).items():
                if group in CLASS_NAMES:
                    yield [name, group, scores["cases"], *(scores[key] for key in SCORES)]
            if start := score_paths(read_cases(Path(run), scene, START.get(name, 120))).get("vehicle"):
                yield [name, "vehicle, at the start", start["cases"], *(start[key] for key in SCORES)]
            if len(vehicles := cases[cases.rows["class"] == RoadUserClass.VEHICLE]):
                columns[name] = situations(described(vehicles, Path(run), scene))


def main() -> None:
    """Print the tables."""
    columns: dict[str, dict[str, str]] = {}
    print_table("Paths", ["scene", "class", "cases", *SCORES], rows(at_hand(*SCENES), columns))
    print_table("Vehicles, by situation", ["", *columns], pd.DataFrame(columns).itertuples())


if __name__ == "__main__":
    main()
