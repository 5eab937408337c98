from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.sites.forecast.cycle import CycleEstimator
from ihmmgp_ros.traffic.sites.forecast.forecaster import Forecaster
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory

CYCLE = [0] * 60 + [1] * 30 + [2] * 40
AT_10S = 3


class Site:
    """A history and the forecaster that reads it."""

    def __init__(self, **parameters):
        self.history = PatternHistory(Parameters(**parameters).frame_duration)
        self.forecaster = Forecaster(Parameters(**parameters), self.history, CycleEstimator(0.5))
        self.current_id = -1


def feed(patterns, site=None, *, learn=True, starts_episode=False):
    site = site or Site()
    for frame, pattern_id in enumerate(patterns):
        site.current_id = pattern_id
        site.history.add(pattern_id, starts_episode=starts_episode and not frame, learn=learn)
    return site


def predict(site, pattern_ids=(0, 1, 2)):
    """Forecast with a transition matrix that nearly always says "no change"."""
    count = len(pattern_ids)
    return site.forecaster.predict(
        site.current_id, np.array(pattern_ids), 0.97 * np.eye(count, count + 1) + 0.03 / (count + 1)
    )


def likeliest(site, pattern_ids=(0, 1, 2)):
    forecast = predict(site, pattern_ids)
    return forecast.pattern_ids[forecast.probabilities.argmax(axis=1)].tolist()


@pytest.mark.parametrize(("age", "expected"), [(5, [0, 0, 0, 0, 0, 1]), (53, [0, 0, 1, 1, 2, 2])])
def test_the_forecast_knows_how_long_the_pattern_has_lasted(age, expected):
    assert likeliest(feed(CYCLE * 4 + [0] * age)) == expected


def test_horizons_are_in_seconds_whatever_the_frame():
    site = Site(frame_duration=0.1)
    assert likeliest(feed(np.repeat(CYCLE * 4 + [0] * 53, 5), site)) == [0, 0, 1, 1, 2, 2]


def test_a_flicker_does_not_reset_the_clock():
    assert likeliest(feed(CYCLE * 4 + [0] * 45 + [2] * 2 + [0] * 6))[AT_10S] == 1


@pytest.mark.parametrize(("previous", "expected"), [(1, 2), (2, 1)])
def test_the_previous_pattern_counts(previous, expected):
    half = [previous] * 30 + [0] * 30
    other = [expected] * 30 + [0] * 30
    assert likeliest(feed((half + other) * 4 + half[:-8]))[AT_10S] == expected


def test_stages_of_any_length_are_forecast_from_their_order():
    lengths = np.random.default_rng(0).integers(16, 50, size=60)
    stages = np.repeat(np.arange(60) % 3, lengths)
    site = feed(stages[:-600])
    guesses = [likeliest(feed([stage], site))[AT_10S] for stage in stages[-600:-20]]
    assert np.mean(guesses == stages[-580:]) > np.mean(stages[-600:-20] == stages[-580:]) + 0.2


def test_a_new_plan_replaces_the_old_in_bounded_memory():
    site = feed(CYCLE * 60)
    size = sum(array.nbytes for array in site.history.to_arrays().values())
    feed(([0] * 60 + [2] * 30 + [1] * 40) * 4 + [0] * 53, site)
    assert likeliest(site)[AT_10S] == 2
    assert sum(array.nbytes for array in site.history.to_arrays().values()) == size


def test_nothing_is_learned_across_a_break():
    site = Site()
    for pattern_id in [0, 1] * 5 + [0]:
        feed([pattern_id] * 150, site, starts_episode=True)
    assert likeliest(site) == [0] * 6


def test_a_frozen_forecaster_follows_the_traffic_and_learns_nothing():
    site = feed(CYCLE * 4)
    before = site.history.to_arrays()
    assert likeliest(feed(CYCLE * 9 + [0] * 53, site, learn=False)) == [0, 0, 1, 1, 2, 2]
    for name in ("pattern_ids", "episodes", "frame_count"):
        np.testing.assert_equal(site.history.to_arrays()[name], before[name])


def test_merged_patterns_vote_together_and_retired_ones_not_at_all():
    site = feed(CYCLE * 4 + [0] * 53)
    site.history.rename({1: 7})
    assert likeliest(site, (7, 0, 2))[AT_10S] == 7
    site.history.rename({7: -1})
    assert predict(site, (7, 0, 2)).probabilities[AT_10S, 0] < 0.2


def test_with_no_pattern_yet_all_is_new():
    forecast = predict(feed([-1] * 3), ())
    assert forecast.probabilities.shape == (6, 0)
    assert (forecast.new_pattern_probabilities == 1).all()


@given(st.lists(st.integers(-1, 3), max_size=80), st.sampled_from([0.01, 0.5, 10.0]))
def test_each_horizon_holds_a_distribution(patterns, frame_duration):
    forecast = predict(
        feed(patterns, Site(frame_duration=frame_duration, forecast_horizons=(600.0, 0.01, 3.0)))
    )
    assert (forecast.probabilities >= 0).all()
    np.testing.assert_allclose(forecast.probabilities.sum(axis=1) + forecast.new_pattern_probabilities, 1)


def test_saving_and_loading_changes_no_forecast():
    unbroken, resumed = feed(CYCLE * 2 + [0] * 9), Site()
    resumed.history.load_arrays(unbroken.history.to_arrays())
    np.testing.assert_equal(*(asdict(predict(feed([0] * 40, each))) for each in (unbroken, resumed)))


def test_any_damaged_array_is_refused():
    arrays = feed(CYCLE).history.to_arrays()
    for name, array in arrays.items():
        with pytest.raises(InputError, match=name):
            Site().history.load_arrays(arrays | {name: np.append(array, 0)})
