import tracemalloc
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from support.scenes import intersection, stream, tidal_flow

from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.view.plots import RunLog
from ihmmgp_ros.view.sequence import PatternSequence, forecast_accuracy


def logged(pipeline, results):
    run = RunLog(pipeline)
    for result in results:
        run.add(result)
    return run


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


def test_merged_patterns_count_as_the_one_that_they_became():
    pipeline = Pipeline()
    results = list(pipeline.run(tidal_flow(0, 10)))
    results[-2:] = [replace(results[-2], merged={1: 5}), replace(results[-1], merged={5: 0})]
    run = logged(pipeline, results)
    assert run.history().shares == {0: 1.0}
    assert set(run.track_steps().pattern_ids) == {0}
    assert 1 not in run.history().forecast_ids


@pytest.mark.slow
def test_path_errors_match_a_plain_loop_over_the_tracks():
    pipeline = Pipeline()
    results = list(pipeline.run(intersection(120)[:400]))
    tracks, expected = defaultdict(list), []
    for latest in (result.frame.latest for result in results):
        for track_id, stamp_ns, position in zip(latest.ids, latest.stamps_ns, latest.positions, strict=True):
            tracks[track_id].append((stamp_ns / 1e9, *position))
    for result in results:
        latest, paths = result.frame.latest, result.paths
        for row, track_id in enumerate(latest.ids):
            times, xs, ys = zip(*tracks[track_id], strict=True)
            if (then := latest.stamps_ns[row] / 1e9 + 5) <= times[-1] + 1e-6:
                truth = np.interp(then, times, xs), np.interp(then, times, ys)
                errors = np.linalg.norm(paths.positions[paths.track_ids == track_id, 10] - truth, axis=1)
                straight = np.linalg.norm(latest.positions[row] + 5 * latest.velocities[row] - truth)
                expected.append((errors[0], errors.min(), straight))

    run = logged(pipeline, results)
    for errors in (run.path_errors(), run.path_errors()):
        assert errors.cases[10] == len(expected)
        found = errors.most_confident[10], errors.closest[10], errors.constant_velocity[10]
        assert found == pytest.approx(np.mean(expected, axis=0))


def test_a_path_is_not_checked_against_a_later_episode():
    pipeline = Pipeline()
    errors = logged(
        pipeline, pipeline.run(stream(100, 103, speed=0.0) + stream(0, 3, speed=0.0))
    ).path_errors()
    assert errors.cases[:7].tolist() == [2 * 8 * frames for frames in (6, 5, 4, 3, 2, 1, 0)]
    assert np.isnan(errors.most_confident[6])


@pytest.mark.slow
def test_a_long_run_costs_a_few_dozen_bytes_a_frame_and_its_tracks_cover_all_of_it():
    pipeline = Pipeline(Parameters(path_horizon=0.0))
    results = list(pipeline.run(intersection(120)))
    tracemalloc.start()
    try:
        run = logged(pipeline, results * 25)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 3e6  # all the moves would take twice that
    assert set(run.track_steps().pattern_ids) >= set(list(run.history().shares)[:4])
