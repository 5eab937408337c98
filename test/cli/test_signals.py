"""`ihmmgp fit` finds the simulator's stop lines, and writes them to its tables and its record."""

from dataclasses import replace

import pandas as pd
import pytest
from support.bags import recorded
from support.learned import fixed_plan, fixed_plan_run
from support.scenes import write_table
from support.signals import line_at, write_map

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.model_file import load_model

pytestmark = pytest.mark.slow


def fit(out, *words):
    assert main(["fit", *map(str, words), "--out", str(out), "--no-report", "-p", "path_horizon=0"]) == 0
    return out


def lanes_found(lines):
    found = []
    for place in lines.x + 1j * lines.y:
        found += [lane for lane in range(12) if abs(complex(*line_at(lane).position) - place) < 2]
    assert len(set(found)) == len(lines)
    return len(found)


def test_a_refined_run_has_both_tables_and_keeps_the_lines_ids(tmp_path):
    out = fit(tmp_path / "out", write_table(tmp_path / "tracks.csv", fixed_plan().early[:700]), "--refine")
    lines, signals = (pd.read_csv(out / name) for name in ("stop_lines.csv", "signals.csv"))
    assert lanes_found(lines) >= 10
    last = signals[signals.stamp == pd.read_csv(out / "states.csv").stamp.max()]
    assert last.line_id.tolist() == lines.line_id.tolist()
    assert set(lines.line_id) == set(signals.line_id)
    assert signals.go.min() < 0.1 < 0.9 < signals.go.max()


def test_a_fleet_lists_the_lines_of_every_site_whichever_recordings_they_are_in(tmp_path):
    batches = fixed_plan().early[:400]
    elsewhere = [replace(batch, positions=batch.positions + 400) for batch in batches]
    parts = {"a": batches[:200], "b": batches[200:], "c": elsewhere}
    tables = [write_table(tmp_path / f"{name}.csv", part) for name, part in parts.items()]
    lines = pd.read_csv(fit(tmp_path / "out", *tables, "--jobs", 1) / "stop_lines.csv")
    assert lines.line_id.is_unique
    assert (lines.x > 200).sum() == lanes_found(lines[lines.x < 200]) >= 10


@pytest.mark.parametrize("shift", [0, 1000])
def test_the_record_holds_a_maps_lights_and_a_wrong_map_is_noticed(tmp_path, caplog, shift):
    (tmp_path / "model.npz").write_bytes(fixed_plan_run().model)
    table, lanelet_map = (
        write_table(tmp_path / "next.csv", fixed_plan().late[:10]),
        write_map(tmp_path / "a.osm", shift),
    )
    options = "--model", tmp_path / "model.npz", "--record", tmp_path / "bag"
    out = fit(tmp_path / "out", table, *options, "-p", f"lanelet_map={lanelet_map}")
    messages = recorded(tmp_path / "bag")["/ihmmgp/traffic_lights"]
    assert [bool(message.traffic_light_groups) for message in messages] == [not shift] * 10
    assert ("check that lanelet_map has" in caplog.text) == bool(shift)
    assert load_model(out / "model.npz").parameters.lanelet_map == ""
