import sys
from dataclasses import replace

import pandas as pd
import pytest
import yaml
from support.commands import NO_PATHS, fit
from support.manual import ROOT
from support.scenes import intersection, stream, tidal_flow, write_table

from ihmmgp_ros.cli.main import main

pytestmark = pytest.mark.slow

PAPER = ROOT / "config/paper.yaml"
KERNEL = ("-p", "length_scale=10", "-p", "signal_std=4")


def parameters_in(file):
    return yaml.safe_load(file.read_text())["/**"]["ros__parameters"]


def tune(table, *options):
    out = table.with_name("tuned.yaml")
    assert main(["tune", str(table), "--out", str(out), "--force", "--jobs", "1", *map(str, options)]) == 0
    return parameters_in(out)


def patterns(table, *options):
    out = fit(table, table.with_name("run"), "--force", *NO_PATHS, *options)
    return pd.read_csv(out / "states.csv").pattern_id.tolist()


@pytest.fixture
def table(tmp_path):
    return write_table(tmp_path / "tracks.csv", tidal_flow(0, 20)[::5])


def test_it_recovers_a_scene_that_the_defaults_cannot_see(tmp_path, capsys):
    small = [replace(b, positions=b.positions / 50, velocities=b.velocities / 50) for b in tidal_flow(0, 40)]
    table = write_table(tmp_path / "tracks.csv", small)
    chosen = tune(table)
    header, best, *_ = capsys.readouterr().out.splitlines()
    assert dict(zip(header.split()[:3], map(float, best.split()[:3]), strict=True)) == chosen
    assert set(patterns(table)) == {0}
    assert patterns(table, "--config", tmp_path / "tuned.yaml") == ([0] * 10 + [1] * 10) * 4


def test_at_a_small_scale_the_trials_see_about_what_fit_then_sees(tmp_path, capsys):
    small = [
        replace(b, positions=b.positions / 20, velocities=b.velocities / 20) for b in intersection(60)[::2]
    ]
    table = write_table(tmp_path / "tracks.csv", small)
    tune(table, "-p", "length_scale=0.5", "-p", "noise_std=0.1")
    tried = float(capsys.readouterr().out.splitlines()[1].split()[-1].replace(",", ""))
    patterns(table, "--config", tmp_path / "tuned.yaml")
    assert tried == pytest.approx(pd.read_csv(tmp_path / "run/states.csv").log_likelihood.sum(), rel=0.05)


def test_the_number_of_jobs_changes_nothing(table, capsys):
    tables = []
    for jobs in (1, 2):
        tune(table, *KERNEL, "--jobs", jobs)
        tables.append(capsys.readouterr().out.splitlines()[:-1])
    assert tables[0] == tables[1]
    assert len(tables[0]) > 5


def test_the_likelihood_criterion_orders_by_likelihood(table, capsys):
    tune(table, *KERNEL, "--criterion", "likelihood")
    rows = capsys.readouterr().out.splitlines()[1:-1]
    likelihoods = [float(row.split()[-1].replace(",", "")) for row in rows]
    assert likelihoods == sorted(set(likelihoods), reverse=True)


def test_other_settings_are_kept_and_only_p_fixes_a_tuned_one(table):
    given = parameters_in(PAPER)
    chosen = tune(table, "--config", PAPER, *KERNEL, "-p", "region=-99,-9,99,9")
    assert chosen.pop("noise_std") != given.pop("noise_std")
    assert chosen == given | {"length_scale": 10, "signal_std": 4, "region": [-99, -9, 99, 9]}


def test_fit_loads_the_papers_setting(table):
    assert patterns(table, "--config", PAPER) == ([0] * 10 + [1] * 10) * 2


def test_a_short_recording_gets_a_file_and_a_warning(table, caplog):
    assert tuple(tune(table, "--duration", 2)) == ("length_scale", "signal_std", "noise_std")
    assert "too little for patterns to recur" in caplog.text


@pytest.mark.parametrize(
    ("batches", "options", "cause"),
    [
        (stream(0, 0.4), [], "too short"),
        (stream(0, 5, speed=0.0), [], "nothing moves"),
        (stream(0, 5), ["-p", "region=500,500,600,600"], "inside region"),
        (stream(0, 5), ["-p", "noise_std=-1"], "noise_std must be between"),
        (stream(0, 5), ["-p", "length_scale=0.1", "-p", "max_basis_points=5"], "reached max_basis_points"),
    ],
)
def test_what_cannot_be_tuned_gets_one_line_and_no_file(tmp_path, capsys, batches, options, cause):
    table = write_table(tmp_path / "tracks.csv", batches)
    assert main(["tune", str(table), "--out", str(tmp_path / "tuned.yaml"), "--jobs", "1", *options]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert list(tmp_path.iterdir()) == [table]


def test_it_replaces_no_file_unasked_and_never_its_inputs(table, tmp_path):
    config = tmp_path / "mine.yaml"
    config.write_text(PAPER.read_text())
    before = table.read_bytes(), config.read_bytes()
    for options in ([config], [config, "--force", "--config", config], [table, "--force"]):
        assert main(["tune", str(table), "--out", *map(str, options)]) == 1
    assert (table.read_bytes(), config.read_bytes()) == before


def test_a_scheduler_without_dask_says_what_to_install(table, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["tune", str(table), "--out", str(tmp_path / "out"), "--scheduler", "inproc://none"]) == 1
    assert "dask[distributed]" in capsys.readouterr().err
