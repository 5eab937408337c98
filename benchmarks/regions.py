"""Each path's end beside what really happened."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measuring import HORIZON
from ihmmgp_ros.arrays import as_pairs
from ihmmgp_ros.traffic.prediction.calibration import REGION_90

_COVARIANCE = ["covariance_xx", "covariance_xy", "covariance_xy", "covariance_yy"]


def outcomes(run: Path, scene: Path) -> pd.DataFrame:
    """Return the second half's paths at the horizon, with these columns added.

    `error`, `is_inside` and `area` are the path's. `offset` and `true_offset` lead from the start to its end
    and to the truth, and `velocity` is the track's at the start.
    """
    truth = pd.read_csv(scene / "tracks.csv.gz")
    is_wanted = f"stamp > {(truth['t'].min() + truth['t'].max()) / 2} and horizon == {HORIZON}"
    chunks = pd.read_csv(run / "paths.csv", chunksize=10**6)
    paths = pd.concat([chunk.query(is_wanted) for chunk in chunks], ignore_index=True)
    if (renamed := scene / "true_ids.csv").exists():
        paths = paths.assign(t=paths["stamp"].round(3), id=paths["track_id"]).merge(pd.read_csv(renamed))
        paths["track_id"] = paths["true_id"]

    (start, velocity, true), by_track = (
        np.full((3, len(paths)), np.nan, complex),
        paths.groupby("track_id").indices,
    )
    for track_id, track in truth.groupby("id"):
        rows, positions = by_track.get(track_id, []), track["x"] + 1j * track["y"]
        stamps = paths["stamp"].to_numpy()[rows]
        start[rows], true[rows] = np.interp([stamps, stamps + HORIZON], track["t"], positions, right=np.nan)
        velocity[rows] = np.interp(stamps, track["t"], track["vx"] + 1j * track["vy"])

    ends, covariances = (
        (paths["x"] + 1j * paths["y"]).to_numpy(),
        paths[_COVARIANCE].to_numpy().reshape(-1, 2, 2),
    )
    errors = as_pairs(true - ends)
    return paths.assign(
        error=np.abs(true - ends),
        is_inside=np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors) < REGION_90,
        area=np.pi * REGION_90 * np.sqrt(np.linalg.det(covariances)),
        offset=ends - start,
        true_offset=true - start,
        velocity=velocity,
    )[np.isfinite(true)]


def share_inside(run: Path, scene: Path) -> float:
    """Return how often the first path's region held."""
    return float(outcomes(run, scene).query("mode == 0")["is_inside"].mean())
