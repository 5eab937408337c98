"""Cars that constant velocity predicts exactly, so that any error is the truth's."""

import re

import numpy as np
import pandas as pd
import pytest

from ihmmgp_ros.cli.main import main

LOST, SWAPPED, ENDED = "the track was lost", "its id passed", "the recording ended"


@pytest.fixture
def evaluate(tmp_path, capsys):
    def evaluate(lanes_at, *options, seconds=12):
        """`lanes_at` gives each id's y at a time. Return the scores at 3 s, and why cases have no truth."""
        rows = [
            (t, car, 10 * t, y, 10, 0) for t in np.arange(0, seconds, 0.25) for car, y in lanes_at(t).items()
        ]
        pd.DataFrame(rows, columns=["t", "id", "x", "y", "vx", "vy"]).to_csv(tmp_path / "in.csv", index=False)
        options = (*options, f"--out={tmp_path}", "--no-report", "-p", "path_horizon=3", "-p", "learn=false")
        assert main(["evaluate", str(tmp_path / "in.csv"), *options]) == 0
        scores = pd.read_csv(tmp_path / "scores.csv", index_col=["predictor", "group", "horizon"])
        endings = re.findall(rf"(\d+) because ({LOST}|{SWAPPED}|{ENDED})", capsys.readouterr().out)
        return scores.loc["constant_velocity", "all", 3], {cause: int(count) for count, cause in endings}

    return evaluate


@pytest.mark.parametrize(
    "lanes_at",
    [
        lambda t: {"a": 0, "b": 3.5} if t < 6.1 else {"a": 3.5, "b": 0},
        lambda t: {f"a{t // 1.3}": 0, "b": 3.5},
    ],
    ids=["swapped", "renamed"],
)
def test_the_truth_follows_a_road_user_whose_id_changes(evaluate, lanes_at):
    scores, endings = evaluate(lanes_at)
    assert (scores["cases"], scores["no_truth"], endings) == (2 * 18, 2 * 6, {ENDED: 2 * 6})
    assert scores["fde"] < 1e-8


@pytest.mark.parametrize(
    ("lanes_at", "ending"),
    [
        (lambda t: {"a": 0 if t < 6 else 40, "b": 20}, SWAPPED),
        (lambda t: {"b": 20} if 6 <= t < 8.5 else {"a": 0, "b": 20}, LOST),
        (lambda t: {"b": 20} if 6 <= t < 7 else {"a" if t < 6 else "c": 0, "b": 20}, LOST),
    ],
)
def test_a_case_whose_road_user_is_lost_is_left_out_with_its_cause(evaluate, lanes_at, ending):
    scores, endings = evaluate(lanes_at)
    assert (scores["no_truth"], endings) == (18, {ending: 6, ENDED: 12})
    assert scores["fde"] < 1e-8


def test_a_jump_of_the_localisation_is_nobodys_error(evaluate, tmp_path):
    times = np.arange(0, 12, 0.25)
    poses = {"t": times, "x": 10 * times - 20, "y": 4.0 * (times > 6), "yaw": 0}
    pd.DataFrame(poses).to_csv(tmp_path / "poses.csv", index=False)
    scores, _ = evaluate(lambda t: {"a": 4.0 * (t > 6)}, f"--ego={tmp_path / 'poses.csv'}")
    assert scores["cases"] == 18
    assert scores["fde"] < 0.01 / 18


def test_no_case_is_lost_in_a_long_run(evaluate):
    scores, endings = evaluate(lambda _: {"a": 0}, seconds=45)
    assert (scores["cases"], endings) == (84, {ENDED: 6})
