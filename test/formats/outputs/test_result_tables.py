"""The CSV files of results that are made by hand, and a write that is interrupted."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support.scenes import intersection
from support.signals import estimates, line_at
from support.wire import random_paths

from ihmmgp_ros.formats.outputs.destinations import output_file
from ihmmgp_ros.formats.outputs.result_tables import ResultTables, write_sites
from ihmmgp_ros.traffic import Pipeline


@pytest.fixture(scope="module")
def result():
    *_, last = Pipeline().run(intersection(20)[:20])
    return last


def test_positions_keep_their_millimetres_and_what_is_not_finite_is_empty(result, tmp_path):
    paths = random_paths(np.random.default_rng(0), ["7"], np.zeros((1, 2)))
    paths.positions[0, :3] = (-0.05, 9.9996), (5_792_800.1204, np.nan), (-np.inf, 2999999999.9994)
    with ResultTables(tmp_path, with_paths=True) as tables:
        tables.add(replace(result, paths=paths))

    rows = [line.split(",")[5:7] for line in (tmp_path / "paths.csv").read_text().splitlines()[1:4]]
    assert rows == [["-0.05", "10"], ["5792800.12", ""], ["", "2999999999.999"]]


def test_each_point_of_each_path_has_its_row(result, tmp_path):
    random = np.random.default_rng(0)
    paths = random_paths(random, ["7", 'a,"b"\n%s', "é"], random.normal(size=(3, 2)))
    with ResultTables(tmp_path, with_paths=True) as tables:
        tables.add(replace(result, paths=paths))
        tables.add(replace(result, paths=random_paths(random, [], np.zeros((0, 2)))))

    table, points = pd.read_csv(tmp_path / "paths.csv"), len(paths.horizons)
    assert table.track_id.tolist() == paths.track_ids.repeat(points).tolist()
    assert table["mode"].tolist() == paths.modes.repeat(points).tolist()
    assert table.horizon.tolist() == paths.horizons.tolist() * len(paths.modes)
    np.testing.assert_allclose(table[["x", "y"]], paths.positions.reshape(-1, 2), atol=5e-4)
    covariances = paths.covariances.reshape(-1, 4)[:, [0, 1, 3]]
    np.testing.assert_allclose(table.filter(like="covariance"), covariances, atol=5e-9)


def test_a_long_thin_ellipse_keeps_its_width(result, tmp_path):
    along, across = 1000.0, 0.05  # m², of a car that may leave its queue
    turn = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    thin = np.broadcast_to(turn @ np.diag([along, across]) @ turn.T, result.paths.covariances.shape)
    with ResultTables(tmp_path, with_paths=True) as tables:
        tables.add(replace(result, paths=replace(result.paths, covariances=thin)))

    xx, xy, yy = pd.read_csv(tmp_path / "paths.csv").filter(like="covariance").iloc[0]
    assert np.allclose(np.linalg.eigvalsh([[xx, xy], [xy, yy]]), [across, along], rtol=0.01)


def test_each_line_in_view_has_its_row_and_what_is_unknown_is_empty(result, tmp_path):
    unknown = (np.nan,) * 3
    rows = (line_at(1), 0.899996, (40, 41, 42.5), (1, 2, 3)), (line_at(3), np.nan, unknown, unknown)
    with ResultTables(tmp_path, with_paths=False) as tables:
        tables.add(result)
        tables.add(replace(result, signals=estimates(*rows, ahead_id=3)))

    stamp = pd.read_csv(tmp_path / "states.csv").stamp[0]
    assert (tmp_path / "signals.csv").read_text().splitlines()[1:] == [
        f"{stamp},1,0.899996,41.00,2.00,4,0,40.00,42.50,1.00,3.00,0",
        f"{stamp},3,,,,4,3,,,,,1",
    ]


def test_the_lines_of_all_sites_are_listed_in_order_of_id(tmp_path):
    pipeline = Pipeline()
    list(pipeline.run(intersection(2)))
    lines = line_at(7), replace(line_at(1), usual_wait=np.nan)
    write_sites(tmp_path, [replace(pipeline.sites[0], stop_lines=(line,)) for line in lines])
    assert (tmp_path / "stop_lines.csv").read_text().splitlines()[1:] == [
        "1,-18.00,-3.50,0.0000,4,0,1.50,0.25,,300.00",
        "7,3.50,-18.00,1.5708,4,6,1.50,0.25,21.00,300.00",
    ]


def test_an_interrupted_write_leaves_nothing_and_replaces_nothing(tmp_path):
    def write(path):
        with output_file(path, force=True) as staged:
            staged.write_text("half")
            raise KeyboardInterrupt

    (old := tmp_path / "old.txt").write_text("old")
    for path in (tmp_path / "a/new.txt", old):
        with pytest.raises(KeyboardInterrupt):
            write(path)
    assert (list(tmp_path.iterdir()), old.read_text()) == ([old], "old")
