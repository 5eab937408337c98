"""The CSV files say what the results did."""

from dataclasses import replace

import numpy as np
import pandas as pd
from support.scenes import intersection

from ihmmgp_ros.formats.outputs.result_tables import ResultTables
from ihmmgp_ros.traffic import Pipeline


def test_a_long_thin_ellipse_keeps_its_width(tmp_path):
    *_, result = Pipeline().run(intersection(20))
    along, across = 1000.0, 0.05  # m², of a car that may leave its queue
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    thin = np.broadcast_to(turn @ np.diag([along, across]) @ turn.T, result.paths.covariances.shape)
    with ResultTables(tmp_path, with_paths=True) as tables:
        tables.add(replace(result, paths=replace(result.paths, covariances=thin)))

    xx, xy, yy = pd.read_csv(tmp_path / "paths.csv").filter(like="covariance").iloc[0]
    assert np.allclose(np.linalg.eigvalsh([[xx, xy], [xy, yy]]), [across, along], rtol=0.01)
