"""The statistics of a sequence of patterns."""

import numpy as np

from ihmmgp_ros.view.sequence import PatternSequence, forecast_accuracy


def history_of(*episodes, forecasts=None):
    """Each episode is a string with a digit for each frame, or "-" for no pattern."""
    ids = np.array([-1 if digit == "-" else int(digit) for digit in "".join(episodes)])
    starts = np.concatenate([np.arange(len(episode)) == 0 for episode in episodes])
    guesses = ids if forecasts is None else np.array(list(forecasts), int)
    return PatternSequence(0.5, ids, starts, np.zeros(len(ids)), np.array([1.0]), guesses[:, None])


def test_a_stay_counts_only_within_its_episode_and_its_length_only_if_seen_whole():
    stays = history_of("--0011122", "2200001").stays
    assert stays.pattern_ids.tolist() == [0, 1, 2, 0]
    assert stays.next_ids.tolist() == [1, 2, 0, 1]
    np.testing.assert_array_equal(stays.durations, [np.nan, 1.5, np.nan, 2.0])


def test_patterns_are_ranked_by_time_and_ordered_as_they_follow_each_other():
    history = history_of("1111" + "3" + "222" + "1111" + "3" + "22" + "0")
    assert history.shares == {1: 8 / 16, 2: 5 / 16, 3: 2 / 16, 0: 1 / 16}
    assert history.cycle(3) == [1, 3, 2]
    assert history.cycle(2) == [1, 2]


def test_forecasts_are_checked_against_the_frame_at_their_horizon_in_the_same_episode():
    accuracy = forecast_accuracy([history_of("000111", "00", forecasts="01100000")])
    assert (accuracy.forecast, accuracy.no_change, accuracy.most_frequent) == ([0.75], [0.5], [0.25])
    assert np.isnan(forecast_accuracy([history_of("0")]).forecast).all()


def test_the_cases_of_several_sites_count_alike():
    accuracy = forecast_accuracy([history_of("000111"), history_of("0"), history_of("222")])
    assert (accuracy.cases, accuracy.no_change) == ([5], [0.6])
