"""The commands, on the recordings of a vehicle and of a corridor."""

import numpy as np
import pandas as pd
import pytest
from support.bags import recorded
from support.scenes import RING, drive, in_map, town, write_ego, write_table
from support.tables import FOOT

from ihmmgp_ros.cli.main import main

pytestmark = pytest.mark.slow

QUICK = ["--no-report", "-p", "path_horizon=0"]


def fit(source, out, *options):
    assert main(["fit", str(source), "--out", str(out), *map(str, options)]) == 0
    return pd.read_csv(out / "states.csv")[["stamp", "site_id", "pattern_id"]]


def distances(out, centres):
    """Return the (sites, centres) distances."""
    return np.linalg.norm(pd.read_csv(out / "sites.csv")[["x", "y"]].to_numpy()[:, None] - centres, axis=2)


def test_a_drive_gives_the_same_patterns_from_every_form(tmp_path, caplog):
    batches = drive(400)[:1500:5]
    ego = ["--ego", write_ego(tmp_path / "ego.csv", batches)]
    in_world = write_table(tmp_path / "world.csv", map(in_map, batches))
    relative = [write_table(tmp_path / "relative.csv", batches), "--frame-id", "base_link"]
    expected = fit(in_world, tmp_path / "expected", *ego, *QUICK, "--record", tmp_path / "record")
    assert expected.site_id.nunique() > 2
    assert distances(tmp_path / "expected", RING).min(axis=1).max() < 10

    assert main(list(map(str, ["convert", *ego, in_world, tmp_path / "world_bag"]))) == 0
    assert main(list(map(str, ["convert", *ego, *relative[1:], relative[0], tmp_path / "relative_bag"]))) == 0
    forms = [[*relative, *ego], *([tmp_path / name] for name in ("world_bag", "relative_bag", "record"))]
    for number, (source, *options) in enumerate(forms):
        pd.testing.assert_frame_equal(fit(source, tmp_path / str(number), *options, *QUICK), expected)
    assert {"/tf", "/tf_static", "/ihmmgp/sites"} <= recorded(tmp_path / "record", raw=True).keys()
    assert not caplog.messages


def test_a_corridor_in_ngsims_format_has_a_site_at_each_intersection(tmp_path):
    centres = np.array([(0.0, 0.0), (0.0, 125.0), (0.0, 260.0)]) + np.array([1_966_000, 570_700])
    batches = town(centres, 120)[::2]
    feet = np.vstack([batch.positions for batch in batches]) / FOOT
    frames = np.repeat(2 * np.arange(len(batches)) + 1, [len(batch.ids) for batch in batches])
    table = {
        "Vehicle_ID": np.concatenate([batch.ids for batch in batches]).astype(int) + 1,
        "Frame_ID": frames,
        "Global_Time": 1_118_935_680_000 + 100 * frames,
        **dict(zip(("Local_X", "Local_Y"), (feet - feet.min(axis=0)).T, strict=True)),
        **dict(zip(("Global_X", "Global_Y"), feet.T, strict=True)),
        "v_Vel": np.hypot(*np.vstack([batch.velocities for batch in batches]).T) / FOOT,
    }
    pd.DataFrame(table).to_csv(tmp_path / "corridor.csv", index=False, float_format="%.3f")
    fit(tmp_path / "corridor.csv", tmp_path / "run", *QUICK)
    found = pd.read_csv(tmp_path / "run/sites.csv")
    assert np.diff(np.sort(found.y)) == pytest.approx([125, 135], abs=5)
    assert (found.patterns >= 3).all()


def test_a_bag_in_a_moving_base_link_uses_its_tf(shared, tmp_path, caplog):
    fit(shared / "cases/bag_moving_base_link", tmp_path / "run", "--no-report", "--topic", "/objects")
    starts = pd.read_csv(tmp_path / "run/paths.csv").query("horizon == 0 and mode == 0").groupby("track_id")
    speeds = np.hypot(starts.x.diff(), starts.y.diff()) / starts.stamp.diff()
    assert speeds.median() == pytest.approx(10, abs=0.01)
    assert not caplog.messages


def test_the_first_laps_of_the_town_find_its_junctions(shared, tmp_path, caplog):
    scene = shared / "data/town/a"
    fit(scene / "tracks.csv.gz", tmp_path, "--ego", scene / "ego.csv.gz", "--duration", 700, *QUICK)
    found = distances(tmp_path, pd.read_csv(scene.parent / "junctions.csv")[["x", "y"]].to_numpy())
    assert found.shape == (6, 6)
    assert found.min(axis=0).max() < 15
    assert not caplog.messages
