import json
import subprocess
import sys
from dataclasses import replace
from itertools import groupby

import numpy as np
import pandas as pd
import pytest
from support.bags import make, recorded, write_bag
from support.objects import autoware_message
from support.scenes import converging_flows, intersection, stream, tidal_flow, write_table

from ihmmgp_ros.cli.main import main

pytestmark = pytest.mark.slow

UTM = np.array([604_700.0, 5_792_800.0])


def fit(source, out, *options):
    assert main(["fit", str(source), "--out", str(out), "--no-report", *map(str, options)]) == 0
    return {file.stem: pd.read_csv(file) for file in out.glob("*.csv")}


@pytest.fixture
def table(tmp_path):
    batches = [replace(batch, positions=batch.positions + UTM) for batch in tidal_flow(0, 15)]
    return write_table(tmp_path / "tracks.csv", batches)


def test_the_default_patterns_score_on_simulated_traffic(shared, tmp_path):
    scene = shared / "data/sumo_fixed"
    pd.read_csv(scene / "tracks.csv.gz").query("t % 0.5 == 0").to_csv(tmp_path / "at_2_hz.csv", index=False)
    fit(tmp_path / "at_2_hz.csv", tmp_path / "out", "-p", "path_horizon=0")
    (scores,) = scored(shared / "score.py", tmp_path / "out", scene)
    assert scores["stage_accuracy"] >= 0.95
    assert scores["stage_accuracy_10s"] >= 0.93


def test_the_default_patterns_and_paths_score_on_real_traffic(shared, tmp_path):
    scene, options = shared / "data/dlr_ut_mixed", ["--no-report", "-p", "path_horizon=5"]
    assert main(["fit", str(scene / "tracks.csv.gz"), "--out", str(tmp_path), *options]) == 0
    *others, vehicles = scored(shared / "score_planner.py", tmp_path, scene)
    measured = [vehicles[name] for name in ("fde_5s", "min_fde_5s", "unforeseen", "overrun", "calibration")]
    assert np.all(np.array(measured) <= [2.0, 0.95, 0.05, 0.01, 0.04]), vehicles
    assert (vehicles["cases"], len(others)) == (11_951, 2)
    for scores in others:
        assert scores["fde_5s"] < 1.03 * scores["cv_fde_5s"]
        assert scores["min_fde_5s"] < 0.7 * scores["cv_fde_5s"]

    (tmp_path / "paths.csv").unlink()  # or the other scorer would read them again
    (scores,) = scored(shared / "score.py", tmp_path, shared / "data/dlr_ut")
    assert scores["stage_accuracy"] >= 0.82
    assert scores["stage_accuracy_10s"] >= 0.80


def scored(scorer, out, scene):
    return map(json.loads, subprocess.check_output([sys.executable, scorer, out, scene]).splitlines())


def test_the_tables_are_in_the_inputs_clock_and_coordinates(table, tmp_path):
    tables = fit(table, tmp_path / "out")
    assert tables["states"].stamp.tolist() == [k / 2 for k in range(1, 31)]
    assert tables["states"].pattern_id.tolist() == [0] * 10 + [1] * 10 + [0] * 10
    assert tables["forecast"].groupby(["stamp", "horizon"]).probability.sum().to_numpy() == pytest.approx(1)
    starts = tables["paths"].query("horizon == 0")
    assert starts.groupby(["stamp", "track_id"]).confidence.sum().to_numpy() == pytest.approx(1, abs=1e-5)
    truth = starts.merge(pd.read_csv(table), left_on=["stamp", "track_id"], right_on=["t", "id"])
    assert len(truth) == len(starts)
    assert truth.y_x.to_numpy() == pytest.approx(truth.y_y.to_numpy(), abs=0.01)


def test_awkward_ids_and_epoch_stamps_come_back_exactly(tmp_path):
    (tmp_path / "in.csv").write_text('t,id,x,y,vx,vy\n1700000000.1,"a,""b"" 5%d",0,0,1,0\n')
    fit(tmp_path / "in.csv", tmp_path / "out")
    assert (
        (tmp_path / "out/paths.csv").read_text().splitlines()[1].startswith('1700000000.1,"a,""b"" 5%d",0,')
    )


def test_a_table_and_its_bag_give_the_same_tables(table, tmp_path):
    assert main(["convert", str(table), str(tmp_path / "bag")]) == 0
    direct, converted = fit(table, tmp_path / "a"), fit(tmp_path / "bag", tmp_path / "b")
    for name in ("states", "forecast"):
        pd.testing.assert_frame_equal(direct[name], converted[name], atol=1e-3)
    starts = [
        tables["paths"].query("horizon == 0 and mode == 0")[["x", "y"]] for tables in (direct, converted)
    ]
    np.testing.assert_allclose(*starts, rtol=0, atol=0.002)


def test_cutting_off_the_end_changes_no_earlier_output(tmp_path):
    fit(write_table(tmp_path / "whole.csv", intersection(30)), tmp_path / "whole")
    fit(write_table(tmp_path / "cut.csv", intersection(30)[:225]), tmp_path / "cut")
    for name in ("states.csv", "forecast.csv", "paths.csv", "signals.csv"):  # the others are as of the end
        whole, cut = ((tmp_path / run / name).read_text() for run in ("whole", "cut"))
        assert name == "signals.csv" or len(whole) > len(cut) > len(whole) / 2  # lines take longer to find
        assert whole.startswith(cut)


def test_a_model_carries_on_with_its_own_parameters(tmp_path):
    first, second = (write_table(tmp_path / f"{t}.csv", tidal_flow(t, t + 7)) for t in (0, 7))
    unbroken = fit(
        write_table(tmp_path / "all.csv", tidal_flow(0, 14)), tmp_path / "all", "-p", "noise_std=1"
    )
    fit(first, tmp_path / "first", "-p", "noise_std=1")
    resumed = fit(second, tmp_path / "second", "--model", tmp_path / "first/model.npz")
    expected = unbroken["states"][14:].reset_index(drop=True)
    pd.testing.assert_frame_equal(resumed["states"], expected, check_dtype=False)  # all ones read as integers


def test_the_record_holds_the_tracks_and_the_nodes_topics(table, tmp_path):
    tables = fit(table, tmp_path / "out", "--record", tmp_path / "run")
    topics = recorded(tmp_path / "run")
    outputs = ("state", "next_state", "forecast", "sites", "signals", "field", "paths", "markers")
    assert {name: len(messages) for name, messages in topics.items()} == {
        "/tracks": 150,
        "/tf_static": 1,
        "/ihmmgp/latest_paths": 150,
        **{f"/ihmmgp/{name}": 30 for name in outputs},
    }
    assert [state.pattern_id for state in topics["/ihmmgp/state"]] == tables["states"].pattern_id.tolist()
    assert np.abs(topics["/ihmmgp/field"][-1].y).max() < 1000  # in the clouds' frame, where RViz draws well
    assert list((tmp_path / "run").glob("*.mcap"))
    assert fit(tmp_path / "run", tmp_path / "again")["states"].pattern_id.equals(tables["states"].pattern_id)


def test_a_merge_is_announced_from_then_on_and_after_a_restart(tmp_path):
    before = write_table(tmp_path / "before.csv", converging_flows())
    fit(before, tmp_path / "first", "-p", "half_life=20", "-p", "path_horizon=0", "--record", tmp_path / "a")
    after = write_table(tmp_path / "after.csv", stream(900, 901, speed=12.0))
    fit(after, tmp_path / "second", "--model", tmp_path / "first/model.npz", "--record", tmp_path / "b")

    states = [state for bag in "ab" for state in recorded(tmp_path / bag)["/ihmmgp/state"]]
    seen = [(s.pattern_id, s.pattern_count, s.merged_ids.tolist(), s.merged_into.tolist()) for s in states]
    assert [key for key, _ in groupby(seen)] == [(0, 1, [], []), (1, 2, [], []), (0, 1, [1], [0])]
    assert states[-3].age == 150  # the merge did not interrupt the stay


def test_the_record_of_an_autoware_bag_holds_predicted_objects(tmp_path):
    messages = [autoware_message(make, "autoware_perception_msgs", tick / 10) for tick in range(20)]
    write_bag(tmp_path / "bag", [("/objects", each, tick * 10**8) for tick, each in enumerate(messages)])
    fit(tmp_path / "bag", tmp_path / "out", "--record", tmp_path / "run")
    topics = recorded(tmp_path / "run")
    assert len(topics["/objects"]) == 20
    assert [len(message.objects) for message in topics["/ihmmgp/predicted_objects"]] == [2] * 20


def test_wrong_signs_and_repeats_in_real_data_are_reported(shared, tmp_path, caplog):
    source = shared / "data/taf_bw/k733_2018_vehicle_tracks.csv"
    fit(source, tmp_path / "as_given", "-p", "path_horizon=0")
    assert caplog.text.count("wrong sign") == 1
    assert "104 repeated id and time" in caplog.text
    caplog.clear()
    fit(source, tmp_path / "derived", "-p", "path_horizon=0", "-p", "velocity_source=positions")
    assert "disagree" not in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-p", "noise_std=loud"], "noise_std takes a number"),
        (["-p", "region=0,0,1,1", "-p", "path_horizon=0"], "no usable sample of a road user inside region"),
        (["--model", "absent.npz"], "cannot read the model absent.npz"),
        (["-p", "lanelet_map=absent.osm"], "cannot use the lanelet_map absent.osm"),
        (["--config", "absent.yaml"], "absent.yaml: No such file"),
    ],
)
def test_a_failure_is_one_line_and_leaves_nothing(table, tmp_path, capsys, options, cause):
    assert (
        main(["fit", str(table), "--out", str(tmp_path / "out"), "--record", str(tmp_path / "run"), *options])
        == 1
    )
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert list(tmp_path.iterdir()) == [table]


def test_a_report_is_written_unless_declined(table, tmp_path):
    assert main(["fit", str(table), "--out", str(tmp_path / "out")]) == 0
    assert "tracks.csv" in (tmp_path / "out/report.html").read_text()
    fit(table, tmp_path / "out", "--force")
    assert not (tmp_path / "out/report.html").exists()


def test_results_are_replaced_only_with_force(tmp_path, capsys):
    table = write_table(tmp_path / "tracks.csv", stream(0, 1))
    fit(table, tmp_path / "out")
    assert main(["fit", str(table), "--out", str(tmp_path / "out")]) == 1
    assert "--force" in capsys.readouterr().err
    tables = fit(table, tmp_path / "out", "--force", "-p", "path_horizon=0")
    assert tables.keys() == {"states", "forecast", "sites", "signals", "stop_lines"}


@pytest.mark.parametrize(("count", "options"), [(1, []), (1, ["--refine"]), (2, ["--jobs", "1"])])
def test_pedestrians_alone_get_a_report_and_one_warning(tmp_path, caplog, count, options):
    rows = "".join(
        f"{step / 10},{track},{step / 8},{track},1.25,0,person\n" for step in range(150) for track in (1, 2)
    )
    tables = [tmp_path / f"{number}.csv" for number in range(count)]
    for each in tables:
        each.write_text("t,id,x,y,vx,vy,class\n" + rows)
    assert main(["fit", *map(str, tables), "--out", str(tmp_path / "out"), *options]) == 0
    (warning,) = caplog.messages
    report = (tmp_path / "out/report.html").read_text()
    assert all(
        "no patterns can be learned" in text and "--vehicle-class" in text for text in (warning, report)
    )
    if count == 1:
        assert "Path error at 5 s" in report
        assert set(pd.read_csv(tmp_path / "out/paths.csv").track_id) == {1, 2}
