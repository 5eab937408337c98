"""How good forecasts and paths are: beside the baselines, under tracker noise, and without the patterns."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import SCENES, print_table, scene_folder, score
from ihmmgp_ros.arrays import as_points
from ihmmgp_ros.formats.result_tables import ResultTables
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.uncertainty import REGION_90, squared_mahalanobis
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import PATH_STEP, Paths
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackBatch, to_nanoseconds

HORIZON = 5.0
NOISE = {"x": 0.1, "y": 0.1, "vx": 0.2, "vy": 0.2}
ONE_PATTERN = Parameters(noise_std=1000.0, gamma=1e-6)
"""No frame is surprising enough to found a second pattern."""


def with_noise(table: pd.DataFrame) -> pd.DataFrame:
    """Add a tracker's noise to every sample."""
    rng = np.random.default_rng(0)
    return table.assign(**{name: rng.normal(table[name], std) for name, std in NOISE.items()})


def fit(table: pd.DataFrame, scene: Path, parameters: Parameters) -> tuple[dict[str, float], list[Paths]]:
    """Run the pipeline. Return its scores against the clean scene, and every frame's paths."""
    ids, values = table["id"].to_numpy(str), table[list(NOISE)].to_numpy()
    batches = (
        TrackBatch(to_nanoseconds(seconds), ids[rows], values[rows, :2], values[rows, 2:])
        for seconds, rows in table.groupby("t").indices.items()
    )
    paths = []
    with tempfile.TemporaryDirectory() as folder:
        with ResultTables(Path(folder), with_paths=True) as tables:
            for result in Pipeline(parameters).run(batches):
                tables.add(result)
                paths.append(result.paths)
        return score(Path(folder), scene), paths


def calibration(frames: list[Paths], truth: pd.DataFrame) -> list[str]:
    """Say how often the second half's 90% regions held the true position."""
    frames, step = frames[len(frames) // 2 :], round(HORIZON / PATH_STEP)
    ids = np.concatenate([paths.track_ids for paths in frames])
    seconds = np.concatenate([paths.stamps_ns for paths in frames]) / NANOSECONDS + HORIZON
    true = np.full(len(ids), np.nan, complex)
    for track_id, track in truth.groupby("id"):
        rows = ids == str(track_id)
        true[rows] = np.interp(seconds[rows], track["t"], track["x"] + 1j * track["y"], right=np.nan)

    is_seen = np.isfinite(true)
    starts, ends = as_points(np.concatenate([paths.positions[:, [0, step]] for paths in frames]))[is_seen].T
    covariances = np.concatenate([paths.covariances[:, step] for paths in frames])[is_seen]
    firsts = np.flatnonzero(np.concatenate([paths.modes for paths in frames])[is_seen] == 0)
    errors = true[is_seen] - ends
    inside = squared_mahalanobis(errors, covariances) < REGION_90
    moving = firsts[np.abs(ends - starts)[firsts] > 1.0]
    areas = np.pi * REGION_90 * np.sqrt(np.linalg.det(covariances[moving]))
    return [
        f"{inside[firsts].mean():.1%}",
        f"{inside[moving].mean():.1%}",
        f"{np.logical_or.reduceat(inside, firsts).mean():.1%}",
        f"{np.median(areas):.0f} m²",
        f"{len(errors) / len(firsts):.2f}",
        f"{np.minimum.reduceat(np.abs(errors), firsts).mean():.2f} m",
    ]


def main() -> None:
    """Print the forecast's, the paths' and the calibration's table."""
    forecasts, errors, regions = [], [], []
    for name in SCENES:
        scene = scene_folder(name)
        truth = pd.read_csv(scene / "tracks.csv.gz")
        for label, table in ((name, truth), (f"{name}, noisy", with_noise(truth))):
            scores, paths = fit(table, scene, Parameters())
            blind, _ = fit(table, scene, ONE_PATTERN)
            assert blind["patterns"] == 1
            accuracies = scores["stage_accuracy_10s"], scores["persistence_10s"], blind["stage_accuracy_10s"]
            forecasts.append([label, *(f"{accuracy:.2f}" for accuracy in accuracies)])
            distances = scores["fde_5s"], blind["fde_5s"], scores["ca_fde_5s"], scores["cv_fde_5s"]
            errors.append(
                [label, *(f"{metres:.2f} m" for metres in distances), f"{scores['path_coverage']:.2f}"]
            )
            regions.append([label, *calibration(paths, truth)])

    print_table(
        "Signal stage 10 s ahead: share of the second half named rightly",
        ["scene", "forecast", "the pattern stays", "without patterns"],
        forecasts,
    )
    print_table(
        "Mean error of the first path at 5 s (noisy: 0.1 m and 0.2 m/s, but the baselines see clean tracks)",
        ["scene", "paths", "without patterns", "fading acceleration", "constant velocity", "coverage"],
        errors,
    )
    print_table(
        "True positions at 5 s inside the 90% ellipse",
        [
            "scene",
            "first path",
            "if it moves",
            "any path",
            "median area if it moves",
            "paths",
            "best path's error",
        ],
        regions,
    )


if __name__ == "__main__":
    main()
