"""Scores the output folder of `ihmmgp fit` against a scene's own truth, over the scene's second half.

The paths' metrics are those of `ihmmgp evaluate`. Only the truth differs, since a spoilt input is not one.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import HORIZON
from ihmmgp_ros.arrays import Bools, Ints, Points, make_records
from ihmmgp_ros.evaluation.cases import (
    CASE,
    CLASS_NAMES,
    CONSTANT_VELOCITY,
    OURS,
    Cases,
    Predictions,
    step_at,
)
from ihmmgp_ros.evaluation.collector import SAMPLE, later_positions
from ihmmgp_ros.evaluation.metrics import Group, Tally, cells_of, measure
from ihmmgp_ros.formats.vehicle_classes import class_named
from ihmmgp_ros.traffic import Parameters, Paths
from ihmmgp_ros.traffic.results import LIKELY, NO_PATTERN, PATH_STEP
from ihmmgp_ros.traffic.tracks import NANOSECONDS

FORECAST_HORIZON = 10.0  # s
JUNCTION_RADIUS = 40.0  # m within which a vehicle is asked about a junction's stage
FLICKER = 5.0  # m by which a first path moves between frames
OVERLAP, CLEARANCE = 1.5, 2.0  # m between two first paths, and between the vehicles themselves

_POINTS = 1 + step_at(HORIZON)
_FRAME = Parameters().frame_duration
_LONGEST_GAP = 60.0  # s; a scene's ids are true, so a track may be interpolated across an occlusion
_COVARIANCE = ["covariance_xx", "covariance_xy", "covariance_xy", "covariance_yy"]
_UNNAMED, _BETWEEN_JUNCTIONS = -1, -2


def score(run: Path, scene: Path) -> dict[str, float]:
    """Return the stages' figures if the scene knows its stages, and all classes' if the run has paths."""
    has_stages = (scene / "stages.csv").exists() or scene.with_name("junctions.csv").exists()
    scores = _score_stages(run, scene) if has_stages else {}
    return scores | (score_paths(read_cases(run, scene))["all"] if (run / "paths.csv").exists() else {})


def score_paths(cases: Cases) -> dict[str, dict[str, float]]:
    """Return the figures of each group that has cases, such as "vehicle" or "vehicle/moving"."""
    tallies = {name: Tally(1, with_intervals=False) for name in cases.predictions}
    for name, own in cases.predictions.items():
        tallies[name].add(
            cells_of(cases.rows), cases.rows["key"], measure(cases.truth, own, np.array([_POINTS - 1]))
        )
    more = pd.DataFrame(
        {"unforeseen": _unforeseen(cases), "flicker": _flickers(cases), "overlaps": _overlaps(cases)}
    )
    scores = {}
    for group in (*map(Group, (*CLASS_NAMES, "all")), Group("vehicle", "moving")):
        if count := tallies[OURS].cases(group, 0):
            ours = {name: each.value for name, each in tallies[OURS].scores(group, 0).items()}
            figures = {
                "fde_5s": ours["fde"],
                "cv_fde_5s": tallies[CONSTANT_VELOCITY].scores(group, 0)["fde"].value,
                "p99_5s": ours["p99_fde"],
                "min_fde_5s": ours["min_fde"],
                "overrun": ours["overrun_rate"],
                "calibration": ours["calibration_error"],
                "inside": ours["ellipse_coverage"],
                **more[group.cells().ravel()[cells_of(cases.rows)]].mean(),
            }
            scores[str(group)] = {"cases": count} | {
                name: round(float(value), 4) for name, value in figures.items()
            }
    return scores


def read_cases(run: Path, scene: Path, first_seconds: float = 0) -> Cases:
    """Return the real road users' cases that have a truth, in the second half or else the first seconds."""
    tracks = pd.read_csv(scene / "tracks.csv.gz", dtype={"id": str})
    start, end = tracks["t"].min(), tracks["t"].max()
    paths = _read_paths(run, *((start, start + first_seconds) if first_seconds else ((start + end) / 2, end)))
    starts = pd.DataFrame({"id": paths.track_ids, "stamp_ns": paths.stamps_ns})[paths.modes == 0]
    if (renamed := scene / "true_ids.csv").exists():
        names = pd.read_csv(renamed, dtype={"id": str, "true_id": str})
        names = names.assign(stamp_ns=_nanoseconds(names["t"])).drop_duplicates(["id", "stamp_ns"])
        starts["id"] = starts.merge(names, how="left")["true_id"].to_numpy()

    tracks["key"], ids = pd.factorize(tracks["id"])
    keys = ids.get_indexer(starts["id"])
    rows = make_records(CASE, key=keys, stamp_ns=starts["stamp_ns"])[keys >= 0]
    truth = _interpolated(tracks, tracks["x"] + 1j * tracks["y"], rows, _POINTS)
    rows["position"] = truth[:, 0]
    rows["velocity"] = _interpolated(tracks, tracks["vx"] + 1j * tracks["vy"], rows, 1)[:, 0]
    if "class" in tracks:
        rows["class"] = tracks.groupby("key")["class"].first().map(class_named).to_numpy()[rows["key"]]
    predictions = {
        OURS: Predictions.of(paths)[keys >= 0],
        CONSTANT_VELOCITY: Predictions.constant_velocity(rows, _POINTS),
    }
    return Cases(rows, ids.to_numpy(str)[rows["key"]], truth, predictions)[np.isfinite(truth[:, -1])]


def _read_paths(run: Path, since: float, until: float) -> Paths:
    chunks = pd.read_csv(run / "paths.csv", dtype={"track_id": str}, chunksize=10**6)
    rows = pd.concat(
        chunk[chunk["stamp"].between(since, until) & (chunk["horizon"] <= HORIZON)] for chunk in chunks
    )
    firsts = rows[::_POINTS]
    return Paths(
        firsts["track_id"].to_numpy(str),
        _nanoseconds(firsts["stamp"]),
        firsts["mode"].to_numpy(),
        firsts["confidence"].to_numpy(),
        PATH_STEP * np.arange(_POINTS),
        rows[["x", "y"]].to_numpy().reshape(-1, _POINTS, 2),
        rows[_COVARIANCE].to_numpy().reshape(-1, _POINTS, 2, 2),
    )


def _nanoseconds(seconds: pd.Series) -> Ints:
    """Round to microseconds, which a float holds exactly enough."""
    return 1000 * np.round(seconds.to_numpy() * 1e6).astype(np.int64)


def _interpolated(tracks: pd.DataFrame, values: pd.Series, rows: np.ndarray, points: int) -> Points:
    samples = make_records(SAMPLE, key=tracks["key"], stamp_ns=_nanoseconds(tracks["t"]), position=values)
    return later_positions(samples, rows, points, _LONGEST_GAP)


def is_near(cases: Cases) -> Bools:
    """Return which (n, k) paths end within 2 m of the truth, plus a tenth of the way."""
    ends, travelled = cases.truth[:, -1:], np.abs(cases.truth[:, -1:] - cases.truth[:, :1])
    return np.abs(cases.predictions[OURS].paths[..., -1] - ends) <= 2 + travelled / 10


def has_left(cases: Cases) -> Bools:
    """Return which cases travel over 2 m."""
    return np.abs(cases.truth[:, -1] - cases.truth[:, 0]) > 2


def _unforeseen(cases: Cases) -> np.ndarray:
    is_foreseen = (is_near(cases) & (cases.predictions[OURS].confidences >= LIKELY)).any(axis=1)
    return np.where(has_left(cases), ~is_foreseen, np.nan)


def _flickers(cases: Cases) -> np.ndarray:
    """Compare each first path with the frame before's, at the last moment that both reach."""
    order, flickers = np.lexsort((cases.rows["stamp_ns"], cases.rows["key"])), np.full(len(cases), np.nan)
    rows, firsts = cases.rows[order], cases.predictions[OURS].paths[order, 0]
    follows = (np.diff(rows["key"]) == 0) & (
        np.abs(np.diff(rows["stamp_ns"]) / NANOSECONDS - PATH_STEP) < 0.11
    )
    flickers[order[1:][follows]] = (np.abs(firsts[1:, -2] - firsts[:-1, -1]) > FLICKER)[follows]
    return flickers


def _overlaps(cases: Cases) -> Bools:
    found, vehicles = np.zeros(len(cases), bool), np.flatnonzero(cases.rows["class"] == 0)
    for rows in pd.Series(vehicles).groupby(cases.rows["stamp_ns"][vehicles]).indices.values():
        predicted, true = cases.predictions[OURS].paths[vehicles[rows], 0], cases.truth[vehicles[rows]]
        collides = np.abs(predicted[:, None] - predicted).min(axis=2) < OVERLAP
        found[vehicles[rows]] = (collides & (np.abs(true[:, None] - true).min(axis=2) > CLEARANCE)).any(
            axis=1
        )
    return found


def _score_stages(run: Path, scene: Path) -> dict[str, float]:
    """Name each pattern after the stage that it mostly met in the first half, and try that on the second."""
    states, times = pd.read_csv(run / "states.csv"), pd.read_csv(scene / "tracks.csv.gz", usecols=["t"])["t"]
    states["stage"], states["later"] = (
        _stages(scene, states["stamp"], ahead) for ahead in (0, FORECAST_HORIZON)
    )
    asked = states[states["stage"] != _BETWEEN_JUNCTIONS]
    is_late = asked["stamp"] > (times.min() + times.max()) / 2
    early, late = asked[~is_late & (asked["pattern_id"] != NO_PATTERN)], asked[is_late]
    names = early.groupby("pattern_id")["stage"].agg(lambda met: met.value_counts(sort=False).idxmax())
    named, has_later = late["pattern_id"].map(names), late["stamp"] + FORECAST_HORIZON <= times.max()
    scores = {
        "patterns": len(set(states["pattern_id"]) - {NO_PATTERN}),
        "switches": np.count_nonzero(np.diff(states["pattern_id"])),
        "stage_accuracy": (named == late["stage"]).mean(),
        "persistence_10s": (named == late["later"])[has_later].mean(),
    }
    if (run / "forecast.csv").exists():
        forecast = pd.read_csv(run / "forecast.csv").query(f"horizon == {FORECAST_HORIZON}")
        stages = forecast["pattern_id"].map(names).fillna(_UNNAMED)
        likeliest = forecast.groupby(["stamp", stages])["probability"].sum().unstack().idxmax(axis=1)
        scores["stage_accuracy_10s"] = (late["stamp"].map(likeliest) == late["later"])[has_later].mean()
    return {name: round(float(value), 3) for name, value in scores.items()}


def _stages(scene: Path, ends: pd.Series, ahead: float) -> Ints:
    """Return the stage, some seconds after the middle of each frame. On a drive it names the junction too."""

    def held(changes: pd.DataFrame) -> Ints:
        rows = np.searchsorted(changes["t"], ends - _FRAME / 2 + ahead) - 1
        return changes["stage"].to_numpy()[rows.clip(min=0)]

    if not (scene / "ego.csv.gz").exists():
        return held(pd.read_csv(scene / "stages.csv"))
    ego, changes = pd.read_csv(scene / "ego.csv.gz"), pd.read_csv(scene.with_name("stages.csv"))
    places, stages = (
        np.interp(ends, ego["t"], ego["x"] + 1j * ego["y"]),
        np.full(len(ends), _BETWEEN_JUNCTIONS),
    )
    centres, count = (
        pd.read_csv(scene.with_name("junctions.csv"), index_col="junction"),
        1 + changes["stage"].max(),
    )
    for number, (junction, own) in enumerate(changes.groupby("junction")):
        is_near = np.abs(places - complex(*centres.loc[junction, ["x", "y"]])) < JUNCTION_RADIUS
        stages = np.where(is_near, number * count + held(own), stages)
    return stages
