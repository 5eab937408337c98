"""Whether the paths' 90% regions hold the true positions."""

from pathlib import Path

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Bools, as_pairs
from ihmmgp_ros.traffic.prediction.calibration import REGION_90

HORIZON = 5.0
_COVARIANCE = ["covariance_xx", "covariance_xy", "covariance_xy", "covariance_yy"]


def outcomes(run: Path, scene: Path) -> pd.DataFrame:
    """Return the second half's paths at the horizon, with each one's `error`, `is_inside` and `area`."""
    truth, paths = pd.read_csv(scene / "tracks.csv.gz"), pd.read_csv(run / "paths.csv")
    paths = paths[paths["stamp"] > (truth["t"].min() + truth["t"].max()) / 2]
    starts = paths[paths["horizon"] == 0][["x", "y"]].to_numpy()
    paths = paths[paths["horizon"] == HORIZON].reset_index(drop=True)
    paths["distance"] = np.linalg.norm(paths[["x", "y"]].to_numpy() - starts, axis=1)
    if (renamed := scene / "true_ids.csv").exists():
        paths = paths.assign(t=paths["stamp"].round(3), id=paths["track_id"]).merge(pd.read_csv(renamed))
        paths["track_id"] = paths["true_id"]

    true, by_track = np.full(len(paths), np.nan, complex), paths.groupby("track_id").indices
    seconds = paths["stamp"].to_numpy() + HORIZON
    for track_id, track in truth.groupby("id"):
        rows = by_track.get(track_id, [])
        true[rows] = np.interp(seconds[rows], track["t"], track["x"] + 1j * track["y"], right=np.nan)

    is_seen: Bools = np.isfinite(true)
    paths = paths[is_seen]
    errors = as_pairs(true[is_seen]) - paths[["x", "y"]].to_numpy()
    covariances = paths[_COVARIANCE].to_numpy().reshape(-1, 2, 2)
    return paths.assign(
        error=np.hypot(*errors.T),
        is_inside=np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors) < REGION_90,
        area=np.pi * REGION_90 * np.sqrt(np.linalg.det(covariances)),
    )


def share_inside(run: Path, scene: Path) -> float:
    """Return how often the first path's region held."""
    return float(outcomes(run, scene).query("mode == 0")["is_inside"].mean())
