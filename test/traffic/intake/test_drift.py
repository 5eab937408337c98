"""Tracks in a frame that moves with the vehicle, and input that only looks so."""

from dataclasses import replace

import numpy as np
import pytest
from support.driving import as_pairs, as_points
from support.learned import fixed_plan, fixed_plan_run
from support.saving import after, loaded
from support.scenes import drive, intersection, street, tidal_flow

from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch, Transform


def sets_off(at):
    return lambda seconds: 10.0 * max(seconds - at, 0)


def with_tf(batches, travelled, since=0.0):
    return [
        replace(batch, transforms=[Transform.level(batch.stamp_ns, "map", "base_link", travelled(t), 0, 0)])
        if (t := batch.stamp_ns / 1e9) >= since
        else batch
        for batch in batches
    ]


def run(batches, pipeline=None, **parameters):
    return after(pipeline or Pipeline(Parameters(**{"path_horizon": 0, **parameters})), batches)


def watched(pipeline):
    return sum(site.watched for site in pipeline.sites)


def assert_free_of_drift(paths, batch):
    first = paths.positions[paths.modes == 0]
    ways = as_points(first[:, 10] - batch.positions)
    steady = 5 * as_points(batch.velocities)
    assert not ways[steady == 0].any()
    shares = ways[steady != 0] / steady[steady != 0]  # one may slow down for another
    assert abs(np.angle(shares)).max() < 0.1
    assert 0.5 < abs(shares).min() <= abs(shares).max() < 1.1


@pytest.mark.parametrize("curvature", [0.0, 0.02])
@pytest.mark.parametrize(("frame_id", "fixed_frame"), [("map", ""), ("", ""), ("base_link", "base_link")])
def test_nothing_is_learned_and_paths_follow_their_velocity(frame_id, fixed_frame, curvature):
    pipeline, answers = Pipeline(Parameters(fixed_frame=fixed_frame)), []
    batches = street(0, 5, curvature=curvature, frame_id=frame_id)
    results = [result for batch in batches for result in pipeline.push(batch, answers.append)]
    assert list(pipeline.warnings()) == ["frame"]
    assert "drift together against their velocities" in pipeline.warnings()["frame"]
    assert (watched(pipeline), results[-1].state.pattern_id, results[-1].sites) == (0, -1, ())
    for answer, batch in zip(answers[8:], batches[8:], strict=True):
        assert_free_of_drift(answer.paths, batch)
    for result in results[1:]:
        assert_free_of_drift(result.paths, batches[result.frame.end_ns // 10**8 - 1])


@pytest.mark.slow
def test_a_models_snippets_and_lights_stay_out_of_a_frame_that_is_not_its_own():
    batch, answers = fixed_plan().late[10], []
    for shift in (0, 5000):  # over the model's own lanes, and far from them
        pipeline = run(fixed_plan().late[:10], loaded(fixed_plan_run().model, fixed_frame="map", max_wait=0))
        pipeline.push(replace(batch, positions=batch.positions + shift, frame_id="lidar"), answers.append)
        pipeline.flush()
    near, far = (answer.paths.positions for answer in answers)
    np.testing.assert_allclose(near, far - 5000, atol=0.01)


def test_learning_pauses_before_it_is_certain():
    pipeline = run(street(0, 2))
    assert (list(pipeline.warnings()), watched(pipeline)) == (["drift"], 0.5)


def test_tracks_that_tf_cannot_place_follow_their_velocity_too():
    pipeline, answers = Pipeline(Parameters(fixed_frame="map", max_wait=0)), []
    batches = street(0, 3, frame_id="base_link")
    for batch in batches:
        pipeline.push(batch, answers.append)
    assert_free_of_drift(answers[-1].paths, batches[-1])


def test_a_drive_is_not_learned_from_even_while_it_waits_at_a_light():
    batches = drive(400)[:900]
    places = [batch.transforms[0].translation for batch in batches]
    assert any(places[row] == places[row + 50] for row in range(850))
    pipeline = run(replace(batch, transforms=()) for batch in batches)
    assert (watched(pipeline), list(pipeline.warnings())) == (0, ["frame"])


def test_a_noisy_tracker_that_sees_only_parked_cars_shows_it_too():
    noise, places = np.random.default_rng(0).normal(0, 0.1, (50, 2, 8, 2)), 15.0 * np.arange(8) - 4j
    pipeline = run(
        TrackBatch(tick * 10**8, range(8), as_pairs(places - tick) + noise[tick, 0], noise[tick, 1])
        for tick in range(50)
    )
    assert "frame" in pipeline.warnings()


def test_a_new_model_forgets_the_standstill_before_but_not_its_ids():
    pipeline = run(street(0, 10, sets_off(10)))
    given = pipeline.filter.pattern_ids.max()
    run(street(10, 14, sets_off(10)), pipeline)
    assert (watched(pipeline), len(pipeline.filter.pattern_ids)) == (0, 0)
    assert run(tidal_flow(0, 2), pipeline.successor()).filter.pattern_ids.min() > given


@pytest.mark.parametrize("standstill", [0, 10])
def test_a_loaded_model_is_left_as_it_was(tmp_path, standstill):
    save_model(run(intersection(30)[::2], path_horizon=8), tmp_path / "model.npz")
    before = load_model(tmp_path / "model.npz").to_arrays()
    later = run(
        street(0, standstill + 4, sets_off(standstill)), load_model(tmp_path / "model.npz")
    ).to_arrays()
    learned = [name for name in before if name.startswith(("sites/", "paths/", "detector/", "validator/"))]
    assert len(learned) > 50
    for name in learned:
        np.testing.assert_array_equal(later[name], before[name], name)


def test_a_model_that_has_learned_for_an_hour_is_kept():
    standing = [batch for t in range(0, 3700, 30) for batch in street(t, t + 0.1, sets_off(3700))]
    pipeline = run([*standing, *street(3700, 3704, sets_off(3700))], frame_duration=60, max_gap=120)
    assert "frame" in pipeline.warnings()
    assert watched(pipeline) >= 3600


@pytest.mark.parametrize("source", ["input", "positions"])
@pytest.mark.parametrize(("stands", "tf_begins"), [(0, 5), (200, 190)])
def test_a_new_model_starts_over_whenever_tf_begins(source, stands, tf_begins):
    batches = street(0, stands + 12, sets_off(stands), frame_id="lidar")[::5]
    mount = Transform(0, "base_link", "lidar", is_static=True)
    pipeline = Pipeline(Parameters(path_horizon=0, velocity_source=source))
    pipeline.push_transforms([mount])
    run(with_tf(batches, sets_off(stands), tf_begins), pipeline)
    assert (pipeline.frame_id, pipeline.warnings()) == ("map", {})
    assert watched(pipeline) < 12


def test_a_model_that_was_saved_empty_goes_on_with_tf(tmp_path):
    batches = street(0, 4, frame_id="base_link")
    save_model(run(batches), tmp_path / "model.npz")
    pipeline = run(with_tf(batches, sets_off(0)), load_model(tmp_path / "model.npz"))
    assert (pipeline.frame_id, pipeline.warnings()) == ("map", {})


@pytest.mark.parametrize("velocities", [{}, {"velocities": None}], ids=["velocities", "none"])
def test_tf_shows_that_the_users_fixed_frame_moves(velocities):
    pipeline = run(
        with_tf(street(0, 5, frame_id="base_link", **velocities), sets_off(0)), fixed_frame="base_link"
    )
    assert "leave fixed_frame out or set it to map" in pipeline.warnings()["frame"]
    assert watched(pipeline) == 0


@pytest.mark.parametrize("velocities", [None, np.zeros((6, 2))], ids=["none", "zero"])
def test_without_velocities_or_tf_only_the_ego_frame_counts_as_moving(velocities):
    batches = street(0, 3, frame_id="base_link", velocities=velocities)
    pipeline = run(batches)
    assert "it is the ego_frame" in pipeline.warnings()["frame"]
    assert watched(pipeline) == 0
    assert watched(run(batches, fixed_frame="base_link")) == 3
    pipeline.push_transforms([Transform(0, "map", "base_link", is_static=True)])
    assert watched(run(street(3, 4, frame_id="base_link", velocities=None), pipeline)) == 1


@pytest.mark.parametrize("curvature", [1e-6, 0.03], ids=["straight", "bend"])
@pytest.mark.parametrize("spread", [0.0, 0.1])
@pytest.mark.parametrize(
    "spoil",
    [lambda v: 0 * v, lambda v: -v, lambda v: 3.6 * v, lambda v: v / 20, np.conj, lambda v: np.abs(v) + 0j],
    ids=["zero", "reversed", "km/h", "m/frame", "mirrored", "own axes"],
)
def test_wrong_velocities_on_a_one_way_road_are_no_moving_frame(spoil, spread, curvature):
    speeds, noise = 10 + spread * np.arange(8) ** 2, np.random.default_rng(0).normal(0, 0.05, (50, 8, 2))
    batches = []
    for tick in range(50):
        headings = np.exp(1j * (0.5 + curvature * (10 * np.arange(8) + speeds * tick / 10)))
        positions = as_pairs(headings / (1j * curvature)) + noise[tick]
        batches.append(TrackBatch(tick * 10**8, range(8), positions, as_pairs(spoil(speeds * headings))))
    pipeline = run(batches)
    assert (watched(pipeline), "frame" in pipeline.warnings()) == (5, False)


@pytest.mark.parametrize(("duration", "least_watched"), [(0.01, 10), (1.5, 8)], ids=["jump", "glide"])
def test_a_correction_of_the_localisation_is_no_moving_frame(duration, least_watched):
    pipeline = run(street(0, 10, lambda seconds: 8 * np.clip((seconds - 4) / duration, 0, 1)))
    assert "frame" not in pipeline.warnings()
    assert watched(pipeline) >= least_watched


def test_relative_velocities_in_a_map_that_tf_vouches_for_are_no_moving_frame():
    batches = [
        replace(b, velocities=as_pairs(as_points(b.velocities) - 10)) for b in street(0, 5, lambda _: 0)
    ]
    assert list(run(with_tf(batches, sets_off(0))).warnings()) == ["velocity"]
