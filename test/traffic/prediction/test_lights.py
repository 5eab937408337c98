"""Paths at a stop line, once the signal is known."""

import numpy as np
import pandas as pd
import pytest
from support.scenes import intersection

from ihmmgp_ros.arrays import as_points
from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.traffic.signals.in_view import SignalsInView

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def cases():
    """Each vehicle with a line ahead after the first 300 s, and how far its paths go in 5 s."""
    rows = []
    for result in list(Pipeline(Parameters(path_horizon=5.0)).run(intersection(1000)[::5]))[600:]:
        users, paths, signals = result.frame.road_users, result.paths, result.signals
        reaches = np.abs(as_points(paths.positions[:, -1] - paths.positions[:, 0]))
        found = SignalsInView([signals]).ahead_of(users["position"], users["heading"])
        for row, line, distance in zip(*found, strict=True):
            own = reaches[paths.track_ids == result.frame.track_ids[row]]
            light = signals.go[line], signals.until_go[line], signals.until_stop[line]
            rows.append((distance, abs(users["motion"][row, 0]), *light, own[0], own.min(), own.max()))
    columns = ["distance", "speed", "go", "until_go", "until_stop", "first", "shortest", "longest"]
    return pd.DataFrame(rows, columns=columns)


def test_a_car_at_a_red_line_waits_until_its_go(cases):
    heads = cases.query("distance < 2 and speed < 0.1 and go < 0.1")
    assert (heads.query("until_go > 6")["first"] < 1).mean() > 0.98
    assert (heads.query("until_go < 2")["first"] > 4).mean() > 0.9


def test_a_car_that_approaches_the_end_of_a_green_may_stop_or_pass(cases):
    approaching = cases.query("speed > 8 and 25 < distance < 45 and go > 0.5 and until_stop < 2")
    # The option zone: the car could stop by braking as usual, or be well past the line in 5 s.
    doubtful = approaching.query("speed**2 / (2 * distance) < 2.5 and 5 * speed > distance + 10")
    assert len(doubtful) > 20
    assert doubtful.eval("shortest < distance + 2 and longest > distance + 5").mean() > 0.8
