"""`ihmmgp evaluate`. test/evaluation has the other predictors."""

import json
import re
import subprocess
import sys
from collections import Counter

import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from support.browser import area, screenshot
from support.commands import ihmmgp
from support.scenes import intersection, tidal_flow, write_table

from benchmarks import scoring
from ihmmgp_ros.view.plots.cases import predictor_colours

pytestmark = pytest.mark.slow

OURS, LEARNED_ALREADY = "ihmmgp", "the model has learned from this recording"


def evaluate(out, *words):
    assert ihmmgp("evaluate", *words, "--out", out) == 0
    return pd.read_csv(out / "scores.csv", index_col=["predictor", "group", "horizon"]).sort_index()


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    """Two recordings of one intersection at 2 Hz, and a model of the first."""
    folder, batches = tmp_path_factory.mktemp("days"), intersection(120)[::5]
    (folder / "in").mkdir()
    write_table(folder / "in/a.csv", batches[:50])
    write_table(folder / "in/b.csv", batches[120:150])
    assert ihmmgp("fit", folder / "in/a.csv", "--out", folder, "--no-report") == 0
    return folder


def test_the_figures_are_those_of_the_independent_scorers(shared, tmp_path):
    """The benchmarks' are too."""
    scene, run = tmp_path / "scene", tmp_path / "run"
    scene.mkdir()
    pd.read_csv(shared / "data/dlr_ut_mixed/tracks.csv.gz").query("t < 95").to_csv(
        scene / "tracks.csv.gz", index=False
    )
    (scene / "stages.csv").symlink_to(shared / "data/dlr_ut/stages.csv")
    options = (scene / "tracks.csv.gz", "--no-report", "-p", "path_horizon=5")
    assert ihmmgp("fit", *options, "--out", run) == 0
    scores, benchmarked = evaluate(run, *options), scoring.score_paths(scoring.read_cases(run, scene))

    def scored_by(scorer):
        return map(
            json.loads, subprocess.check_output([sys.executable, shared / scorer, run, scene]).splitlines()
        )

    for theirs in scored_by("score_planner.py"):
        late = scores.xs(f"{theirs['group']}/late", level="group")
        names = {"cases": "cases", "fde": "fde_5s", "min_fde": "min_fde_5s", "overrun_rate": "overrun_05"}
        found = [*late.loc[OURS, 5][[*names, "calibration_error"]], late.loc["constant_velocity", 5]["fde"]]
        assert found == pytest.approx(
            [theirs[name] for name in (*names.values(), "calibration", "cv_fde_5s")], abs=2e-3
        )
        own = benchmarked[theirs["group"]]
        theirs |= {name: theirs[f"{name}_05"] for name in ("overrun", "unforeseen")}
        for name in own.keys() & theirs.keys() - {"p99_5s"}:
            assert own[name] == pytest.approx(theirs[name], abs=2e-3, nan_ok=True), name
    assert theirs["group"] == "vehicle"
    assert late.loc[OURS, 5]["p99_fde"] == pytest.approx(theirs["p99_5s"], rel=0.02)
    (theirs,), own = scored_by("score.py"), scoring.score(run, scene)
    for name in ("patterns", "switches", "stage_accuracy", "stage_accuracy_10s", "persistence_10s", "fde_5s"):
        assert own[name] == pytest.approx(theirs[name], abs=1e-3), name


def test_the_signals_figures_are_those_of_the_independent_scorer(shared, tmp_path):
    scene, tracks = shared / "data/sumo_fixed", tmp_path / "tracks.csv.gz"
    pd.read_csv(scene / tracks.name).query("t < 200 and t % 0.5 == 0").to_csv(tracks, index=False)
    for name in ("lanes.csv", "lights.csv"):
        (tmp_path / name).symlink_to(scene / name)
    evaluate(tmp_path, tracks, "--lights", scene / "lights.csv", "--no-report", "-p", "path_horizon=0.5")
    assert ihmmgp("fit", tracks, "--out", tmp_path, "--no-report", "-p", "path_horizon=0") == 0
    # It scores the second half of the tracks' times, so give it times whose second half is the whole run.
    first, last = pd.read_csv(tmp_path / "states.csv")["stamp"].iloc[[0, -1]]
    pd.DataFrame({"t": [2 * first - last - 0.25, last + 0.25]}).to_csv(tracks)
    scorer = [sys.executable, shared / "score_signals.py", tmp_path, tmp_path]
    theirs = json.loads(subprocess.check_output(scorer))
    ours = pd.read_csv(tmp_path / "signal_scores.csv", index_col="period").loc["all"]
    assert theirs["accuracy"] > 0
    assert ours[list(theirs)].to_dict() == pytest.approx(theirs, abs=2e-3)


def test_it_learns_through_many_recordings_and_the_page_shows_the_worst_cases(days, tmp_path, capsys):
    (broken := tmp_path / "<b>$x^$.csv").write_text("no table")
    scores = evaluate(tmp_path / "out", days / "in", broken)
    halves = scores.loc[[(OURS, f"vehicle/{half}", 5) for half in ("early", "late")]]
    whole = scores.loc[OURS, "vehicle", 5]
    assert halves["cases"].sum() == whole["cases"] > 500
    assert whole["fde_low"] < whole["fde"] < whole["fde_high"]
    assert re.search(rf"vehicle/late +ihmmgp .* {halves['fde'].iloc[1]:.2f} \(", capsys.readouterr().out)

    alone = [
        evaluate(tmp_path / name, days / f"in/{name}.csv", "--no-report").loc[OURS, "vehicle", 5]
        for name in "ab"
    ]
    assert whole["cases"] == sum(each["cases"] for each in alone)
    assert whole["fde"] * whole["cases"] < sum(each["fde"] * each["cases"] for each in alone)

    page = (tmp_path / "out/evaluation.html").read_text()
    assert "<b>" not in page
    worst = re.findall(r"<td>([^<]*\.csv)</td><td>([\d.]+)</td><td>(\d+)</td><td>([\d.]+)</td>", page)
    assert len({track_id for _, _, track_id, _ in worst}) == 8
    assert float(worst[0][3]) >= whole["p99_fde"]
    assert len(pd.read_csv(worst[0][0]).query(f"t == {worst[0][1]} and id == {worst[0][2]}")) == 1
    pixels = screenshot(tmp_path / "out/evaluation.html", tmp_path)
    assert (
        area(pixels, to_rgb(predictor_colours([OURS])[OURS])) > 1500
    )  # how much depends on which cases are worst


def test_the_worst_cases_are_not_all_from_the_first_minute(tmp_path):
    write_table(tmp_path / "tracks.csv", intersection(200)[::5])
    evaluate(tmp_path, tmp_path / "tracks.csv", "-p", "path_horizon=5")
    page = (tmp_path / "evaluation.html").read_text()
    minutes = Counter(float(each) // 60 for each in re.findall(r"\.csv</td><td>([\d.]+)</td>", page))
    assert (minutes.total(), minutes[0]) == (8, 2)


def test_a_frozen_model_scores_alike_on_any_workers_and_names_what_it_has_seen(days, tmp_path, caplog):
    options = (days / "in", "--model", days / "model.npz", "--no-report")
    one, two = (evaluate(tmp_path / f"{jobs}", *options, "--jobs", jobs) for jobs in (1, 2))
    pd.testing.assert_frame_equal(one, two)
    assert "vehicle/late" not in one.index.get_level_values("group")
    (warning,) = set(caplog.messages)
    assert warning.startswith(f"{days / 'in/a.csv'}: {LEARNED_ALREADY}")


def test_a_fleets_model_knows_its_recordings_in_another_form(tmp_path, caplog):
    tables = [write_table(tmp_path / f"{start}.csv", tidal_flow(start, start + 8)) for start in (0, 100)]
    assert ihmmgp("fit", *tables, "--out", tmp_path, "--no-report", "--jobs", 1) == 0
    assert ihmmgp("convert", tables[1], tmp_path / "bag", "--start", 2) == 0
    evaluate(
        tmp_path, tmp_path / "bag", "--model", tmp_path / "model.npz", "--no-report", "-p", "path_horizon=1"
    )
    assert LEARNED_ALREADY in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--duration", 4), "too short to score: no road user is tracked for 5 s"),
        (("-p", "path_horizon=0"), "no paths to score"),
        (("--lanes", "lanes.csv"), "--lanes needs --lights"),
        (("--lights", "lights.csv"), "lights.csv does not exist"),
    ],
)
def test_what_cannot_be_scored_gets_one_line_and_no_output(days, tmp_path, capsys, options, words):
    assert ihmmgp("evaluate", days / "in/a.csv", "--out", tmp_path / "out", *options) == 1
    assert words in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
