import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.scenes import LANE, batch_at, intersection, stream, tidal_flow

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch


def run(batches, **parameters):
    pipeline = Pipeline(Parameters(**parameters))
    return pipeline, list(pipeline.run(batches))


def patterns(batches, **parameters):
    return [result.state.pattern_id for result in run(batches, path_horizon=0, **parameters)[1]]


def nobody(seconds):
    return TrackBatch(round(seconds * 1e9), [], [], [])


def test_patterns_recur_and_age():
    _, results = run(tidal_flow(0, 15))
    assert [result.state.pattern_id for result in results] == [0] * 10 + [1] * 10 + [0] * 10
    assert [result.state.age for result in results] == [k / 2 for k in range(1, 11)] * 3
    assert [index for index, result in enumerate(results) if result.state.is_new] == [0, 10]


def test_a_vehicle_gives_the_mean_of_its_samples():
    batches = [TrackBatch(ns, ["car"], [[x, 0]], [[x, 1]]) for ns, x in ((0, 1), (10**8, 2), (2 * 10**8, 6))]
    (result,) = run(batches)[1]
    assert (result.frame.positions.tolist(), result.frame.velocities.tolist()) == ([[3, 0]], [[3, 1]])
    assert result.frame.latest.positions.tolist() == [[6, 0]]


def test_a_tracker_may_reuse_its_buffers():
    positions, velocities, pipeline = np.zeros((1, 2)), np.zeros((1, 2)), Pipeline()
    for tick in range(3):
        positions[:], velocities[:] = (tick, 0), (10, tick)
        pipeline.push(TrackBatch(tick * 10**8, ["car"], positions, velocities))
    (result,) = pipeline.flush()
    assert (result.frame.positions.tolist(), result.frame.velocities.tolist()) == ([[1, 0]], [[10, 1]])


def test_empty_frames_keep_the_pattern_and_count_no_transition():
    pipeline, results = run([nobody(0), *stream(0.5, 1), nobody(1), nobody(1.5)])
    assert [(r.state.pattern_id, r.state.vehicles) for r in results] == [(-1, 0), (0, 8), (0, 0), (0, 0)]
    assert results[0].next_state.new_pattern_probability == 1
    assert pipeline.filter.transition_matrix().tolist() == [[0.5, 0.5]]


def test_no_transition_is_counted_across_episodes():
    pipeline, results = run([*stream(100, 105), *stream(0, 5, speed=-8.0)])
    direct = run([*stream(0, 5), *stream(5, 10, speed=-8.0)])[0]
    assert [result.state.pattern_id for result in results] == [0] * 10 + [1] * 10
    assert pipeline.filter.transition_matrix()[0, 1] < 0.05 < direct.filter.transition_matrix()[0, 1]


@cache
def unmoved_patterns():
    return patterns(intersection(100)[::5])


@settings(max_examples=3)
@given(st.floats(0, 2 * math.pi), st.floats(-6e6, 6e6), st.integers(0, 1000))
@pytest.mark.slow
def test_moving_the_map_or_reordering_vehicles_keeps_the_patterns(angle, shift, seed):
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    generator = np.random.default_rng(seed)
    names = generator.permutation(10_000)

    def moved(batch):
        order = generator.permutation(len(batch.ids))
        ids, positions = names[batch.ids.astype(int)[order]], batch.positions[order] @ turn + shift
        return TrackBatch(batch.stamp_ns, ids, positions, batch.velocities[order] @ turn)

    assert patterns(map(moved, intersection(100)[::5])) == unmoved_patterns()
    assert len(set(unmoved_patterns())) > 2


def test_bad_samples_are_counted_and_the_rest_gives_the_clean_result():
    spoiled = []
    for batch in tidal_flow(0, 10):
        positions = [[math.nan, 0], [1e12, 0], [0, 0], [0, 0], batch.positions[0] + 9]
        velocities = [[0, 0], [0, 0], [math.inf, 0], [1e3, 0], [0, 0]]
        spoiled += [batch, TrackBatch(batch.stamp_ns, [*"abcd", batch.ids[0]], positions, velocities)]
    pipeline, results = run(spoiled)
    assert [result.state for result in results] == [result.state for result in run(tidal_flow(0, 10))[1]]
    assert pipeline.dropped == {
        "not finite": 200,
        "impossible position": 100,
        "impossible speed": 100,
        "repeated id and time": 100,
    }


def test_too_many_tracks_are_refused_in_a_batch_and_thinned_in_a_frame():
    def crowd(seconds, first, count):
        return TrackBatch(round(seconds * 1e9), np.arange(first, first + count), *np.zeros((2, count, 2)))

    with pytest.raises(InputError, match="2,001 tracks"):
        Pipeline().push(crowd(0, 0, 2001))
    pipeline, results = run([crowd(0, 0, 1500), crowd(0.1, 1500, 1500)])
    assert (results[0].state.vehicles, pipeline.dropped.total()) == (2000, 1000)


def test_another_frame_id_is_refused_with_both_named():
    pipeline, _ = run([batch_at(0), batch_at(0.1, frame_id="/map"), batch_at(0.2, frame_id="")])
    with pytest.raises(InputError, match="'odom' but the model is in 'map'"):
        pipeline.push(batch_at(1, frame_id="odom"))


@pytest.mark.parametrize(
    ("parameters", "vehicles"), [({}, 6), ({"vehicles_only": False}, 8), ({"region": [-12, -1, 99, 1]}, 4)]
)
def test_only_vehicles_in_the_region_make_patterns_but_everyone_gets_a_path(parameters, vehicles):
    (result,) = run(stream(0, 0.5, speed=4.0, is_vehicle=np.arange(8) < 6), **parameters)[1]
    assert (result.state.vehicles, len(set(result.paths.track_ids))) == (vehicles, 8)


def test_velocity_can_come_from_positions():
    backwards = [replace(batch, velocities=-batch.velocities) for batch in stream(0, 5)]
    assert "wrong sign" in run(backwards)[0].warnings()["velocity"]
    for pipeline, results in (
        run(backwards, velocity_source="positions"),
        run(stream(0, 5, velocities=None)),
    ):
        assert not pipeline.warnings()
        for frame in (result.frame for result in results):
            assert frame.observed.sum() >= 8
            np.testing.assert_allclose(frame.velocities[frame.observed] - [8, 0], 0, atol=1e-9)


def test_a_drive_across_a_city_is_told_to_set_a_region():
    drive = [batch_at(k / 2, positions=LANE + np.array([0, 30 * k])) for k in range(40)]
    pipeline, _ = run(drive, max_basis_points=50)
    assert pipeline.filter.fields.basis_size == 50
    assert "set region" in pipeline.warnings()["basis"]
    assert run(drive, max_basis_points=50, algorithm="paper")[0].filter.fields.basis_size > 50


def test_a_region_that_misses_the_traffic_is_pointed_out():
    assert (
        "outside region"
        in run(stream(0, 61)[::5], region=[500, 500, 600, 600], path_horizon=0)[0].warnings()["region"]
    )


def test_at_the_cap_patterns_retire_and_ids_are_not_reused():
    batches = [batch for k in range(6) for batch in stream(k, k + 1, speed=(-1) ** k * 8.0 * (1 + k // 2))]
    pipeline, results = run(batches, max_patterns=2, noise_std=0.5)
    new_ids = [result.state.pattern_id for result in results if result.state.is_new]
    assert new_ids == list(range(max(len(new_ids), 6)))
    assert max(len(result.forecast.pattern_ids) for result in results) == 2
    assert "max_patterns" in pipeline.warnings()["patterns"]


def test_the_field_lies_where_the_pattern_has_seen_traffic():
    pipeline, _ = run([*stream(0, 5), *stream(20, 25, speed=0.0)])
    flowing, standing = pipeline.field(0), pipeline.field()
    assert flowing.velocities[:, 0] == pytest.approx(8, abs=0.5)
    assert np.all((flowing.stds > 0) & (flowing.stds < 1))
    assert (standing.pattern_id, standing.positions.tolist()) == (1, LANE.tolist())
    assert (flowing.standing.max(), standing.standing.min(), standing.occupancy.sum()) == (0, 1, 8)
    assert len(Pipeline().field().positions) == 0
    with pytest.raises(InputError, match="no pattern 7"):
        pipeline.field(7)


def test_a_quick_field_stays_close_and_catches_up():
    pipeline = Pipeline(Parameters(path_horizon=0))
    for _ in pipeline.run(intersection(100)[::5]):
        quick = pipeline.field(quick=True)
    later = [pipeline.field(quick=True) for _ in range(len(quick.positions) // 32 + 1)][-1]
    exact = pipeline.field()
    np.testing.assert_array_equal(quick.positions, exact.positions)
    assert 0 < np.abs(quick.velocities - exact.velocities).mean() < 0.3
    np.testing.assert_allclose([later.velocities, later.stds], [exact.velocities, exact.stds], atol=1e-9)


def test_the_expected_velocity_follows_the_forecast():
    pipeline, _ = run(tidal_flow(0, 202)[::5], path_horizon=0)  # two seconds into the flow to the east
    places = [[0, 0], [0, 500]]
    now, reversed_flow, between = (pipeline.expected_velocity(places, horizon) for horizon in (0, 5, 3.5))
    assert now[0] == pytest.approx(np.array([[8, 0], [0, 0]]), abs=0.2)
    assert now[1][1] == pytest.approx(16 * np.eye(2))
    assert reversed_flow[0][0, 0] < -6
    assert now[1][0, 0, 0] < 0.1
    assert between[1][0, 0, 0] == pytest.approx(64, rel=0.1)
    with pytest.raises(InputError, match="horizon"):
        pipeline.expected_velocity(places, -1)


@pytest.mark.slow
def test_asking_for_paths_changes_nothing_learned():
    asked, quiet = Pipeline(), Pipeline()
    quiet.with_paths = False
    assert all(result.paths is not None for result in asked.run(intersection(100)[:500:2]))
    assert all(result.paths is None for result in quiet.run(intersection(100)[:500:2]))
    np.testing.assert_equal(asked.to_arrays(with_transient=False), quiet.to_arrays(with_transient=False))
