from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation
from support.scenes import drive, in_map, write_ego, write_table
from support.tables import FOOT

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import ReadOptions, open_recording
from ihmmgp_ros.traffic import Parameters, Pipeline

BATCHES = drive(400)[100:300]


@pytest.fixture
def ego(tmp_path):
    return write_ego(tmp_path / "ego.csv", BATCHES)


def frames(ego, batches=BATCHES, **options):
    table = write_table(ego.with_name("tracks.csv"), batches)
    with open_recording(table, ReadOptions(ego=ego, **options)) as recording:
        pipeline = Pipeline(Parameters(path_horizon=0))
        results = [result.frame for result in pipeline.run(recording.batches())]
    assert (pipeline.frame_id, pipeline.dropped) == ("map", {})
    return results


def assert_right(frames):
    by_stamp = {batch.stamp_ns: in_map(batch) for batch in BATCHES}
    assert len(frames) > 20
    for frame in filter(lambda frame: len(frame.samples), frames):
        stamp_ns = frame.samples.stamps_ns.max()
        truth, latest = by_stamp[stamp_ns], frame.latest[frame.latest.stamps_ns == stamp_ns]
        np.testing.assert_allclose(latest.positions, truth.positions[np.argsort(truth.ids)], atol=0.01)
        assert frame.ego.position == pytest.approx(complex(*truth.transforms[0].translation[:2]), abs=0.01)


def test_tracks_may_be_in_the_map_or_relative_to_the_vehicle(ego):
    assert_right(frames(ego, map(in_map, BATCHES)))
    assert_right(frames(ego, frame_id="base_link"))
    assert_right(frames(ego, frame_id="base_link", start=3))


def test_headings_may_name_units_and_rows_may_be_spoiled(ego, caplog):
    table = pd.read_csv(ego)
    table = pd.DataFrame(
        {"Yaw (deg)": np.degrees(table.yaw), "t_ms": table.t * 1e3, "x": table.x, "y": table.y}
    )
    pd.concat([table[::-1], table[:2], table[:1] * np.nan]).to_csv(ego, sep=";", index=False, na_rep="nan")
    assert_right(frames(ego, frame_id="base_link"))
    assert "2 repeated time" in caplog.text
    assert "1 missing or impossible value" in caplog.text


def test_a_heading_wins_over_the_option_that_gives_the_tracks_unit(ego):
    pd.read_csv(ego).rename(columns={"x": "x_m", "y": "y_m"}).to_csv(ego, index=False)
    in_feet = [
        replace(each, positions=each.positions / FOOT, velocities=each.velocities / FOOT) for each in BATCHES
    ]
    assert_right(frames(ego, in_feet, frame_id="base_link", length_unit="ft"))


@pytest.mark.parametrize(
    ("headings", "option"), [({"x": "x_ft", "y": "y_ft"}, "--length-unit"), ({"t": "t_ms"}, "--time-unit")]
)
def test_poses_need_a_unit_if_the_tracks_headings_state_one(ego, read_table, headings, option):
    tracks = pd.read_csv(write_table(ego.with_name("tracks.csv"), BATCHES)).rename(columns=headings)
    with pytest.raises(InputError, match=f"may or may not have the unit .* give {option}"):
        read_table(tracks, ego=ego, frame_id="base_link")


@pytest.mark.parametrize(("position", "rotation"), [("t{}_m", "q{}"), ("position.{}", "orientation.{}")])
def test_a_quaternion_gives_the_yaw(ego, caplog, position, rotation):
    table = pd.read_csv(ego)
    parts = Rotation.from_euler("ZY", np.column_stack([table.yaw, np.full(len(table), 0.1)])).as_quat()
    parts[50, 3] = np.inf
    columns = {rotation.format(axis): parts[:, "xyzw".index(axis)] for axis in "wxyz"}
    columns |= {position.format(axis): table[axis] for axis in "xy"}
    pd.DataFrame({"timestamp_ns": np.rint(table.t * 1e9).astype(int), **columns}).to_csv(ego, index=False)
    assert_right(frames(ego, frame_id="base_link"))
    assert "1 missing or impossible value" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda table: table.drop(columns="yaw"), "no column yaw"),
        (lambda table: table.assign(yaw=np.degrees(table.yaw + 0.1)), "yaw does not point"),
        (lambda table: table.assign(yaw=np.pi / 2 - table.yaw), "yaw does not point"),
        (lambda table: table.rename(columns={"yaw": "yaw (gon)"}), "use rad or deg"),
        (lambda table: table.assign(t=table.t + 1e9), "put both on the same clock"),
        (lambda table: table.assign(x=table.x + 1e5), "--frame-id base_link"),
        (lambda table: table.assign(x=np.inf), "no row is usable"),
    ],
)
def test_poses_that_cannot_be_right_are_refused(ego, spoil, cause):
    spoil(pd.read_csv(ego)).to_csv(ego, index=False)
    with pytest.raises(InputError, match=f"ego.csv: .*{cause}"):
        frames(ego, map(in_map, BATCHES))
