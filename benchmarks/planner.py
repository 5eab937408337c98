"""The paths as a planner sees them: by class, by situation, and by what warns of a bad one."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks.measuring import TO_HORIZON, ihmmgp, inputs_of, print_table, scene_folder, score_planner
from benchmarks.regions import outcomes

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
STANDING = 0.5  # m/s
BAD = 5.0  # m of error
NEW_TRACK = 1.5  # s
CELL = 8.0  # m; a road is new where no other track has been in the cell
TURN = 0.5  # rad from the heading to the end


def vehicle_cases(run: Path, scene: Path) -> pd.DataFrame:
    """Return each vehicle's first paths, with columns about its other paths and its situation."""
    tracks, paths = pd.read_csv(scene / "tracks.csv.gz"), outcomes(run, scene)
    if "class" in tracks:
        tracks = tracks[~tracks["class"].isin(["pedestrian", "bicycle"])]
    paths = paths[paths["track_id"].isin(tracks["id"])]
    turn, true_turn = (
        np.angle(paths[name] * np.conj(paths["velocity"])) for name in ("offset", "true_offset")
    )
    is_near = paths["error"] < 2 + np.abs(paths["true_offset"]) / 10
    paths = paths.assign(
        true_turn=true_turn,
        turns=turn * np.sign(true_turn) > TURN / 2,
        is_near=is_near,
        is_near_and_likely=is_near & (paths["confidence"] >= 0.1),
    )
    by_case = paths.groupby(["track_id", "stamp"])
    any_path = by_case[["is_inside", "turns", "is_near", "is_near_and_likely"]].transform("any")
    cases = paths.join(any_path.add_prefix("any_")).assign(
        paths=by_case["error"].transform("size"),
        is_nearest=paths["error"] == by_case["error"].transform("min"),
    )[paths["mode"] == 0]

    starts = cases["x"] + 1j * cases["y"] - cases["offset"]
    pioneers = tracks.groupby(_cells(tracks["x"] + 1j * tracks["y"]))["id"].first()
    states = pd.read_csv(run / "states.csv")
    return cases.assign(
        is_new_road=_cells(starts).map(pioneers) == cases["track_id"],
        is_new_track=cases["stamp"] - cases["track_id"].map(tracks.groupby("id")["t"].min()) < NEW_TRACK,
        novelty=states["novelty"].to_numpy()[np.searchsorted(states["stamp"], cases["stamp"], side="right")],
    )


def _cells(points: pd.Series) -> pd.Series:
    return pd.Series(np.real(points) // CELL * 1e7 + np.imag(points) // CELL, points.index)


def situations(cases: pd.DataFrame) -> dict[str, str]:
    """Return a scene's column."""
    is_moving, has_left = np.abs(cases["velocity"]) > STANDING, np.abs(cases["true_offset"]) > 2
    moving, leaving = cases[is_moving], cases[~is_moving & has_left]
    areas = cases["area"][np.abs(cases["offset"]) > 1]
    column = {
        "error of moving vehicles": f"{moving['error'].mean():.2f} m",
        "paths for a vehicle": f"{cases['paths'].mean():.1f}",
        "median area, if the first path moves": f"{areas.median():.0f} m²",
    }
    groups = {"moving": moving, "waiting": cases[~is_moving], "new track": cases[cases["is_new_track"]]}
    for name, own in (groups | {"new road": cases[cases["is_new_road"]]}).items():
        shares = own[["is_inside", "confidence", "is_nearest"]].mean()
        column[f"{name}: inside, confidence, nearest"] = "{:.0%}, {:.0%}, {:.0%}".format(*shares) * (
            len(own) >= 100
        )
    turning = moving[(moving["true_turn"].abs() > TURN) & has_left[is_moving]]
    column["pulling away: inside some ellipse"] = f"{leaving['any_is_inside'].mean():.0%}"
    column["turning: some path turns"] = f"{turning['any_turns'].mean():.0%}"
    missed = 1 - cases[has_left][["any_is_near", "any_is_near_and_likely"]].mean()
    column["no path is near; none of confidence 0.1"] = "{:.0%}, {:.0%}".format(*missed)
    for name in ("area", "novelty"):
        column[f"ROC AUC of {name}, for a bad path"] = (
            f"{roc_auc_score(moving['error'] > BAD, moving[name]):.2f}"
        )
    return column


def rows(columns: dict[str, dict[str, str]]) -> Iterator[list[object]]:
    """Yield a row for each scene and class, and fill in the column of each scene that has vehicles."""
    for name in SCENES:
        scene = scene_folder(name)
        with TemporaryDirectory() as run:
            ihmmgp("fit", *inputs_of(scene), "--out", run, "--no-report", *TO_HORIZON)
            for group, scores in score_planner(Path(run), scene).items():
                yield [name, group, f"{scores['cases']:.0f}", *(scores[key] for key in SCORES)]
                if group == "vehicle":
                    columns[name] = situations(vehicle_cases(Path(run), scene))


def main() -> None:
    """Print the tables."""
    columns: dict[str, dict[str, str]] = {}
    print_table("Paths", ["scene", "class", "cases", *SCORES], rows(columns))
    print_table("Vehicles, by situation", ["", *columns], pd.DataFrame(columns).itertuples())


if __name__ == "__main__":
    main()
