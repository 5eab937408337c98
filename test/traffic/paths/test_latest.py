"""The answer to each batch."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from support.driving import AT_5S, as_points, watch
from support.learned import once
from support.saving import saved_arrays, snippet_count
from support.scenes import batch_at, drive, in_map, intersection, stream

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform

MAX_TRACKS = 2000


def answered(batches, **parameters):
    pipeline, answers = Pipeline(Parameters(**parameters)), []
    results = [result for batch in batches for result in pipeline.push(batch, answers.append)]
    return answers, results + pipeline.flush()


def assert_exactly_answered(batches, answers):
    for batch, answer in zip(batches, answers, strict=True):
        paths, is_first = answer.paths, answer.paths.modes == 0
        assert {answer.stamp_ns, *paths.stamps_ns.tolist()} == {batch.stamp_ns}
        assert paths.track_ids[is_first].tolist() == batch.ids.tolist()
        np.testing.assert_allclose(paths.positions[is_first, 0], batch.positions, rtol=0, atol=1e-6)
        np.testing.assert_allclose(np.bincount(np.cumsum(is_first), paths.confidences)[1:], 1)


def first_second(paths):
    points = as_points(paths.positions[paths.modes == 0])
    return points[:, 2] - points[:, 0]


@once
def late_answers():
    """Only the last minute is answered, as when a planner starts late."""
    pipeline, answers, batches = Pipeline(Parameters(path_horizon=15)), [], intersection(240)
    watch(pipeline, batches[:1800])
    results = [result for batch in batches[1800:] for result in pipeline.push(batch, answers.append)]
    return answers, [result.paths for result in results]


@pytest.fixture
def learned():
    return late_answers()


def error_at(step, all_paths):
    truth = {
        batch.stamp_ns: dict(zip(batch.ids, as_points(batch.positions), strict=True))
        for batch in intersection(240)
    }
    errors = [
        abs(truth.get(stamp_ns + step * 500_000_000, {}).get(track_id, np.nan) - end)
        for paths in all_paths
        for track_id, stamp_ns, end, mode in zip(
            paths.track_ids, paths.stamps_ns, as_points(paths.positions[:, step]), paths.modes, strict=True
        )
        if mode == 0
    ]
    return np.nanmean(errors)


@pytest.mark.slow
def test_the_answers_are_about_as_good_as_each_frames_paths(learned):
    answers, framed = learned
    assert_exactly_answered(intersection(240)[1800:], answers)
    for step in (AT_5S, 30):
        assert error_at(step, [answer.paths for answer in answers]) < 1.03 * error_at(step, framed)


@pytest.mark.slow
def test_the_first_path_steps_no_more_at_a_frames_boundary_than_elsewhere(learned):
    jumps = []
    for before, after in pairwise(answer.paths for answer in learned[0]):
        _, earlier, later = np.intersect1d(before.track_ids, after.track_ids, return_indices=True)
        moved_on = np.tensordot(before.positions[earlier, AT_5S : AT_5S + 2], [0.8, 0.2], (1, 0))
        jumps.append(np.mean(np.abs(as_points(after.positions[later, AT_5S] - moved_on))))
    by_phase = [np.mean(jumps[phase::5]) for phase in range(5)]
    assert max(by_phase) < 1.5 * np.mean(by_phase)


@pytest.mark.slow
def test_long_paths_are_smooth_and_keep_to_the_roads(learned):
    for all_paths in ([answer.paths for answer in learned[0]], learned[1]):
        points = as_points(np.vstack([paths.positions for paths in all_paths]))
        assert np.abs(np.diff(np.abs(np.diff(points)))).max() <= 8 * 0.5**2 + 1e-6
        ends = points[np.concatenate([paths.modes for paths in all_paths]) == 0, -1]
        near = ends[np.abs(ends) < 60]
        assert np.mean(np.minimum(np.abs(near.real), np.abs(near.imag)) < 14) > 0.98


@pytest.mark.slow
def test_answering_changes_nothing_that_is_learned():
    pipeline, silent = Pipeline(), Pipeline()
    for batch in intersection(120)[:150]:
        pipeline.push(batch, lambda _: None)
        silent.push(batch)
    assert snippet_count(silent)
    np.testing.assert_equal(saved_arrays(pipeline), saved_arrays(silent))


def test_a_batch_is_answered_before_the_frame_that_it_closes_is_learned():
    pipeline, patterns = Pipeline(), []
    for batch in stream(0, 0.7):
        pipeline.push(batch, lambda _: patterns.append(len(pipeline.filter.pattern_ids)))
    assert patterns == [0] * 6 + [1]


@pytest.mark.parametrize("frame_duration", [0.1, 0.5])
def test_every_batch_is_answered_through_jitter_stalls_strays_loops_and_new_ids(frame_duration):
    random = np.random.default_rng(0)
    batches = [*stream(1, 4), *stream(5.2, 7), batch_at(9000), *stream(7, 8), *stream(1, 3), batch_at(2.9)]
    batches = [
        replace(
            batch,
            stamp_ns=batch.stamp_ns + int(random.normal(0, 3e6)),
            ids=batch.ids.astype(int) + row // 7 * 100,
        )
        for row, batch in enumerate(batches)
    ]
    answers, _ = answered(batches, frame_duration=frame_duration)
    assert_exactly_answered(batches, answers)
    for paths in (answer.paths for answer in answers):
        np.testing.assert_allclose(first_second(paths), 8, rtol=0.1)


@pytest.mark.filterwarnings("error")
def test_a_bad_sample_still_comes_out_and_spoils_no_other():
    batch = batch_at(2.0)
    batch.velocities[:2], batch.positions[2:4], batch.ids[5] = (
        [[np.nan, 0], [1e300, 0]],
        [[np.nan, 0], [np.inf, 0]],
        batch.ids[4],
    )
    batches = [*stream(0, 2), batch, batch_at(2.1, ids=[], positions=np.empty((0, 2)), velocities=None)]
    answers, _ = answered(batches)
    assert_exactly_answered(batches, answers)
    paths = answers[-2].paths
    assert np.isfinite(paths.positions[~np.isin(paths.track_ids, batch.ids[2:4])]).all()
    assert np.isfinite(paths.covariances).all()
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(first_second(paths)[4:], 8, atol=0.5)


def test_without_velocities_a_track_moves_from_its_second_sample_on():
    first, *later = answered(stream(0, 0.6, velocities=None))[0]
    assert np.ptp(first.paths.positions, axis=1).max() == 0
    for paths in (answer.paths for answer in later):
        np.testing.assert_allclose(first_second(paths), 8, atol=0.5)


def test_a_batch_waits_for_tf_and_is_answered_in_the_fixed_frame():
    pipeline, answers, batches = Pipeline(), [], drive(20)[150:200]
    for before, batch in pairwise(batches):
        pipeline.push(replace(batch, transforms=before.transforms), answers.append)
    assert {answer.frame_id for answer in answers} == {"map"}
    assert_exactly_answered(map(in_map, batches[1:-1]), answers)


def test_a_batch_that_tf_cannot_place_is_answered_in_its_own_frame():
    batches = stream(0, 3, frame_id="radar")
    answers, _ = answered(batches, fixed_frame="map")
    assert {answer.frame_id for answer in answers} == {"radar"}
    assert_exactly_answered(batches, answers)

    pipeline, answers = Pipeline(), []
    pipeline.push(batch_at(0))
    with pytest.raises(InputError):
        pipeline.push(batches[1], answers.append)
    assert_exactly_answered(batches[1:2], answers)


def test_starting_over_in_a_steady_frame_answers_no_batch_twice():
    batches = stream(0, 0.4, frame_id="base_link")
    batches[-1] = replace(
        batches[-1], transforms=[Transform(batch.stamp_ns, "map", "base_link") for batch in batches]
    )
    assert_exactly_answered(batches, answered(batches)[0])


def test_a_full_tracker_whose_ids_turn_over_empties_no_frame():
    grid = np.column_stack(np.divmod(np.arange(MAX_TRACKS), 50)) * 4.0
    crowd = {"positions": grid, "velocities": 0 * grid, "is_vehicle": np.arange(MAX_TRACKS) % 100 == 0}
    batches = [
        batch_at(tick / 10, ids=np.arange(MAX_TRACKS) + 100 * (tick // 2), **crowd) for tick in range(3)
    ]
    answers, (result,) = answered(batches)
    assert_exactly_answered(batches, answers)
    assert set(result.frame.track_ids) == set(batches[-1].ids)


def test_the_empty_frames_of_a_gap_have_paths_of_the_usual_shape():
    pipeline = Pipeline()
    list(pipeline.run(stream(0, 2)))
    results = list(pipeline.run(stream(8, 9)))
    assert [result.frame.is_blind for result in results] == [True] * 12 + [False] * 2
    for name, usual in vars(results[-1].paths).items():
        empty = getattr(results[0].paths, name)
        assert (empty.dtype.kind, empty.shape[1:]) == (usual.dtype.kind, usual.shape[1:])
        assert len(empty) == (len(usual) if name == "horizons" else 0)
