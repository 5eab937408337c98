import tracemalloc
from collections import defaultdict
from dataclasses import replace

import numpy as np
import pytest
from support.scenes import intersection, stream, tidal_flow

from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.view.plots import RunLog


def logged(pipeline, results):
    run = RunLog(pipeline)
    for result in results:
        run.add(result)
    return run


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
    results = list(pipeline.run(intersection(120)[::5]))
    tracemalloc.start()
    try:
        run = logged(pipeline, results * 25)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held < 3e6  # all the moves would take twice that
    assert set(run.track_steps().pattern_ids) >= set(list(run.history().shares)[:4])
