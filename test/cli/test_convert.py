import numpy as np
import pandas as pd
import pytest
from support.reading import assert_same, read, read_optional
from support.tables import boxes

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.recording import open_recording

TABLE = "t,id,x,y,vx,vy,class\n" + "".join(
    f"{step / 10},1695556712692966,{604700.123 + step},5792823.363,10,0,car\n"
    f"{step / 10 + 0.05},7,604710,5792800,0,0,pedestrian\n"
    for step in range(40)
)


@pytest.fixture
def convert(tmp_path):
    def convert(text, *options):
        (tmp_path / "table.csv").write_text(text)
        return main(["convert", str(tmp_path / "table.csv"), str(tmp_path / "bag"), *options])

    return convert


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_the_bag_holds_the_tables_road_users_at_all_its_times(convert, tmp_path, capsys, caplog, storage):
    assert convert(TABLE, "--storage", storage) == 0
    assert_same(read(tmp_path / "bag")[0], read(tmp_path / "table.csv")[0], 1e-5)
    with open_recording(tmp_path / "bag") as recording:
        assert [batch.frame_id for batch in recording.batches()] == ["map"] * 80
    assert "relative to (604710, 5792810)" in capsys.readouterr().out
    assert not caplog.messages


def test_everyone_can_be_made_a_vehicle(convert, tmp_path):
    assert convert(TABLE, "-p", "vehicles_only=false") == 0
    assert read(tmp_path / "bag")[0].is_vehicle.all()


def test_text_ids_are_renumbered(convert, tmp_path, caplog):
    assert convert(TABLE.replace(",7,", ",walker,")) == 0
    assert read(tmp_path / "bag")[0].id.value_counts().tolist() == [40, 40]
    assert "'walker', so the tracks are renumbered" in caplog.text


def test_a_table_without_velocities_gets_them_only_on_request(convert, tmp_path):
    text = TABLE.replace("vx,vy", "a,b").replace("t,id", "when,id")
    assert convert(text, "--column", "t=when") == 0
    assert read(tmp_path / "bag")[0].vx.isna().all()
    assert convert(text, "--column", "t=when", "-p", "velocity_source=positions", "--force") == 0
    np.testing.assert_allclose(
        read(tmp_path / "bag")[0][["vx", "vy"]], [[10, 0]] * 40 + [[0, 0]] * 40, atol=1e-5
    )


@pytest.mark.parametrize("command", [["convert"], ["fit", "--no-report", "--out", "out", "--record"]])
def test_a_bag_gives_the_tables_classes_and_boxes(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    boxes().to_csv("table.csv", index=False)
    assert main([command[0], "table.csv", *command[1:], "bag"]) == 0
    expected = read_optional("table.csv")
    assert list(expected) == ["classes", "z", "yaw", "length", "width"]
    assert_same(read_optional("bag"), expected, 1e-5)


def test_a_failure_is_one_line_and_leaves_no_bag(convert, tmp_path, capsys):
    assert convert(TABLE + "-1,1,0,0,0,0,car\n") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "time -1 s" in line
    assert [path.name for path in tmp_path.iterdir()] == ["table.csv"]


def test_a_second_run_needs_force(convert):
    assert [convert(TABLE), convert(TABLE), convert(TABLE, "--force")] == [0, 1, 0]


@pytest.mark.slow
def test_taf_bws_backward_velocities_are_reported_and_can_be_replaced(shared, tmp_path, caplog):
    table = str(shared / "data/taf_bw/k733_2018_vehicle_tracks.csv")
    assert main(["convert", table, str(tmp_path / "stated")]) == 0
    assert "wrong sign" in caplog.text
    assert main(["convert", table, str(tmp_path / "mended"), "-p", "velocity_source=positions"]) == 0
    both = read(tmp_path / "stated")[0].merge(read(tmp_path / "mended")[0], on=["id", "ns"])
    assert np.corrcoef(both.vx_x, both.vx_y)[0, 1] < -0.9


@pytest.mark.slow
def test_fit_learns_the_same_from_a_table_and_from_its_bag(shared, tmp_path):
    table = [str(shared / "data/dlr_ut/tracks.csv.gz"), "--duration", "60"]
    quickly = ["--no-report", "-p", "path_horizon=0"]
    assert main(["convert", *table, str(tmp_path / "bag")]) == 0
    assert main(["fit", *table, "--out", str(tmp_path / "a"), *quickly]) == 0
    assert main(["fit", str(tmp_path / "bag"), "--out", str(tmp_path / "b"), *quickly]) == 0
    assert_same(*(pd.read_csv(tmp_path / run / "states.csv") for run in "ab"), 1e-2)
