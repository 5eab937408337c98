from dataclasses import replace

import numpy as np
import pytest
from support.scenes import stream

from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import Forecast
from ihmmgp_ros.view.rviz.markers import describe


@pytest.mark.parametrize(
    ("at_20_s", "at_5_s", "novelty", "words"),
    [
        ((0.1, 0.9, 0.0), (0.3, 0.7, 0.0), 0.0, "next: 7 within 5 s (70%)"),
        ((0.1, 0.9, 0.0), (0.7, 0.3, 0.0), 0.0, "next: 7 within 20 s (90%)"),
        ((0.1, 0.1, 0.8), (0.7, 0.3, 0.0), 0.0, "next: new within 20 s (80%)"),
        ((0.9, 0.1, 0.0), (0.9, 0.1, 0.0), 0.9, "no change in 20 s\nunusual traffic"),
    ],
)
def test_the_label_names_the_first_change_that_is_forecast(at_20_s, at_5_s, novelty, words):
    *_, result = Pipeline().run(stream(0, 3))
    rows = np.array([at_20_s, at_5_s])
    forecast = Forecast(np.array([20.0, 5.0]), np.array([0, 7]), rows[:, :2], rows[:, 2])
    assert describe(replace(result.state, novelty=novelty), forecast) == f"Pattern 0, for 3 s\n{words}"
