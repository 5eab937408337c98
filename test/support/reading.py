"""What the tests of tables and bags share."""

import numpy as np
import pandas as pd

from ihmmgp_ros.formats.recording import ReadOptions, open_recording
from ihmmgp_ros.traffic import TrackBatch


def read(path, **options):
    """Return a recording's samples as a table ordered by id and time, and what was dropped."""
    with open_recording(path, ReadOptions(**options)) as recording:
        rows = []
        for batch in recording.batches():
            unknown = np.full_like(batch.positions, np.nan)
            values = np.hstack([batch.positions, unknown if batch.velocities is None else batch.velocities])
            vehicles = [True] * len(values) if batch.is_vehicle is None else batch.is_vehicle.tolist()
            rows += [
                (batch.stamp_ns, track, *value, vehicle)
                for track, value, vehicle in zip(batch.ids.tolist(), values, vehicles, strict=True)
            ]
        table = pd.DataFrame(rows, columns=["ns", "id", "x", "y", "vx", "vy", "is_vehicle"])
        return table.sort_values(["id", "ns"], ignore_index=True), dict(recording.dropped)


def read_optional(path, **options):
    """Return a table of the optional arrays that a recording's batches have, ordered by id and time."""
    with open_recording(path, ReadOptions(**options)) as recording:
        batches = list(recording.batches())
    names = [
        name for name in ("classes", "z", "yaw", "length", "width") if getattr(batches[0], name) is not None
    ]
    table = pd.DataFrame(
        {name: np.concatenate([getattr(each, name) for each in batches]) for name in ["ids", *names]}
    )
    return table.sort_values("ids", kind="stable", ignore_index=True)[names]


def assert_same(actual, expected, tolerance=1e-9):
    pd.testing.assert_frame_equal(actual, expected, rtol=0, atol=tolerance, check_exact=False)


def two_cars(step, **fields):
    """Return the batch at this step of 0.1 s, from 100 s."""
    positions = np.array([[step * 1.0, 2.0], [-3.0, step * 0.5]])
    velocities = np.array([[10.0, 0.0], [0.0, 5.0]])
    usual = {"stamp_ns": (1000 + step) * 10**8, "ids": np.array(["1", "2"]), "frame_id": "map"}
    return TrackBatch(**usual | {"positions": positions, "velocities": velocities} | fields)
