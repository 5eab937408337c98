import numpy as np
import pytest
from scipy.stats import bootstrap

from ihmmgp_ros.arrays import make_records
from ihmmgp_ros.evaluation.cases import CASE, UNKNOWN, Predictions
from ihmmgp_ros.evaluation.metrics import OUTCOME, Group, Tally, cells_of, measure

TRUTH = np.array([[0, 5, 10]], complex)


def outcome(paths, confidences, truth=TRUTH):
    predicted = Predictions(np.array([paths], complex), np.array([confidences], float))
    return measure(truth, predicted, np.array([2]))[0, 0]


def test_the_metrics_of_a_case_worked_by_hand():
    found = outcome([[7, 5 + 1j, 10 + 3j], [0, 5 + 4j, 10 + 1j], [0, 5, 12.5]], [0.5, 0.3, 0.2])
    expected = {"fde": 3, "ade": 2, "min_fde": 1, "min_ade": 1.25, "brier_min_fde": 1.49, "miss_rate": 0}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["nearest"] == 1
    assert outcome([[0, 5, 12.1]], [1])["miss_rate"] == 1


@pytest.mark.parametrize(("confidence", "overruns"), [(0.049, 1), (0.05, 0)])
def test_an_unlikely_path_does_not_excuse_an_overrun(confidence, overruns):
    assert outcome([[0, 2, 4], [0, 5, 10]], [1 - confidence, confidence])["overrun_rate"] == overruns


def test_only_what_reaches_the_horizon_counts():
    assert outcome([[0, 5, 13], [0, 5, UNKNOWN]], [0.6, 0.4])["min_ade"] == 1.5
    assert np.isnan(outcome([[0, 5, UNKNOWN], [0, 5, 10]], [0.6, 0.4])["min_fde"])
    assert np.isnan(outcome([[0, 5, 10]], [1], truth=np.array([[0, 5, UNKNOWN]]))["miss_rate"])


def test_a_true_gaussians_ellipse_holds_nine_in_ten():
    covariance = np.array([[4.0, 1.5], [1.5, 1.0]])
    truth = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (20_000, 2)) @ (1, 1j)
    paths = np.zeros((len(truth), 1, 2), complex)
    predicted = Predictions(
        paths, np.ones((len(truth), 1)), np.broadcast_to(covariance, (*paths.shape, 2, 2))
    )
    assert measure(truth, predicted, np.array([1]))["ellipse_coverage"].mean() == pytest.approx(0.9, abs=0.01)


def tallied(keys, **columns):
    tally, outcomes = Tally(1), make_records(OUTCOME, **columns)[:, None]
    for part in np.array_split(np.arange(len(keys)), 3):
        tally.add(cells_of(make_records(CASE, key=keys[part])), keys[part], outcomes[part])
    return tally


def test_intervals_resample_tracks_and_not_their_cases():
    random = np.random.default_rng(0)
    by_track = random.exponential(2.0, (600, 1)) * random.uniform(0.9, 1.1, (600, 40))
    tally = tallied(random.integers(-(2**62), 2**62, 600).repeat(40), fde=by_track.ravel())
    scores = tally.scores(Group("vehicle"), 0)
    low, high = bootstrap(
        [by_track.mean(axis=1)], np.mean, n_resamples=2000, random_state=0
    ).confidence_interval
    assert scores["fde"].value == pytest.approx(by_track.mean())
    assert scores["fde"].high - scores["fde"].low == pytest.approx(high - low, rel=0.2)
    assert scores["p99_fde"].value == pytest.approx(np.percentile(by_track, 99), rel=0.02)
    assert scores["p99_fde"].low < 2 * np.log(100) < scores["p99_fde"].high
    assert [tally.cases(Group("vehicle", subset), 0) for subset in ("standing", "moving")] == [24_000, 0]


def test_calibration_compares_confidences_with_how_often_a_path_is_nearest():
    confidences = [[0.75, 0.25, 0, 0, 0, 0]] * 4 + [[1, 0, 0, 0, 0, 0]]
    tally = tallied(np.zeros(5, int), fde=np.ones(5), confidences=confidences, nearest=[0, 0, 1, 1, 0])
    error = tally.scores(Group("all"), 0)["calibration_error"]
    assert error.value == pytest.approx(0.25)
    assert np.isnan(error.low)  # one track cannot be resampled
    assert tally.reliability(Group("all"), 0).shares.tolist() == [0.5, 0.5]
