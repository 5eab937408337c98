"""Checks that no public result can make: numerical parts, bounds on work, and stores made small."""

import numpy as np
import pytest
from support.driving import batches_of, drive, first_path, left_turn, platoon, straight, watch
from support.saving import saved_arrays, snippet_count
from support.scenes import stream

from ihmmgp_ros.arrays import make_records
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch
from ihmmgp_ros.traffic.prediction import replay
from ihmmgp_ros.traffic.prediction.calibration import REGION_90, Calibration, PathKind, covariances_of
from ihmmgp_ros.traffic.prediction.geometry import interpolate_rows, pairs_in_boxes, weighted_medians
from ihmmgp_ros.traffic.prediction.index import snippet_index
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS, TIMES, TYPICAL_KNOT, feasible_steps
from ihmmgp_ros.traffic.prediction.mlp import Mlp, distance_gradient
from ihmmgp_ros.traffic.prediction.modes.model import ModeModel
from ihmmgp_ros.traffic.prediction.modes.priors import CANDIDATES, PRIOR
from ihmmgp_ros.traffic.prediction.modes.selection import confidences_of
from ihmmgp_ros.traffic.prediction.routes import Routes


@pytest.fixture
def searched(monkeypatch):
    """The situations in each search."""
    found, search = [], snippet_index.SnippetIndex.search

    def noted(self, situations, penalties):
        found.append(situations.copy())
        return search(self, situations, penalties)

    monkeypatch.setattr(snippet_index.SnippetIndex, "search", noted)
    return found


def test_rows_are_interpolated_apart():
    rng = np.random.default_rng(0)
    knots, values, wanted = (
        np.sort(rng.normal(size=(5, 7))),
        rng.normal(size=(5, 7)),
        rng.normal(0, 2, (5, 9)),
    )
    expected = [np.interp(*row) for row in zip(wanted, knots, values, strict=True)]
    np.testing.assert_allclose(interpolate_rows(wanted, knots, values), expected, atol=1e-9)


def test_a_turn_that_a_creeping_car_cannot_make_leaves_no_error_in_its_heading():
    lengths, directions = np.array([[0.1, 0.1, 4.0, 4.0]]), np.exp(1j * np.array([[0.0, 0.5, 0.0, 0.0]]))
    np.testing.assert_allclose(feasible_steps(lengths, directions, np.ones(1), np.zeros(1, int))[0, 2:], 4.0)


def test_a_weighted_median_minimises_the_mean_distance():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(4, 9, 3)), rng.random((4, 9))
    costs = np.einsum("rk,rjks->rjs", weights, abs(values[:, :, None] - values[:, None]))
    expected = np.take_along_axis(values, costs.argmin(axis=1)[:, None], axis=1)[:, 0]
    np.testing.assert_equal(weighted_medians(values, weights), expected)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.01), (1, 0.45)])
def test_acceleration_is_exact_when_clean_and_steady_when_noisy(searched, noise, tolerance):
    """Under this noise, the difference over half a second would be off by 0.57 m/s^2."""
    track = drive("me", 0, 30, lambda seconds: 1j * (5 * seconds + seconds**2 / 2))
    watch(Pipeline(), batches_of([track], noise=noise))
    accelerations = np.concatenate(searched)["acceleration"]
    assert len(accelerations) == 60
    assert np.sqrt(np.mean((accelerations[4:] - 1) ** 2)) < tolerance


def test_the_leader_is_the_nearest_car_ahead_in_the_lane(searched):
    places = {"a me": (0, 5), "behind": (-9, 6), "beside": (4 + 3.5j, 7), "far": (30, 8), "leader": (15, 4)}
    cars = [
        drive(name, 0, 0.5, lambda t, at=at, speed=speed: at + speed * t + 0j)
        for name, (at, speed) in places.items()
    ]
    watch(Pipeline(), batches_of(cars))
    (tracks,) = searched
    assert tracks["leader_speed"][0] == pytest.approx(4, abs=0.01)
    assert tracks["leader_closeness"][3] == 0


@pytest.mark.parametrize("true_std", [0.4, 4.0])
def test_calibration_finds_the_scale_of_the_errors(true_std):
    rng, calibration, kinds = np.random.default_rng(0), Calibration(), np.full(10, PathKind.MOVING)
    for _ in range(400):
        errors = rng.normal(0, true_std, (10, len(KNOTS), 2))
        calibration.update(kinds, errors / calibration.factors(kinds), np.ones((10, len(KNOTS)), bool))
    moving, staying = calibration.factors(np.array([PathKind.MOVING, PathKind.STAYING]))
    assert np.exp(-REGION_90 * np.median(moving) ** 2 / true_std**2 / 2) == pytest.approx(0.1, abs=0.02)
    assert (staying == Calibration().factors(np.array(PathKind.STAYING))).all()


def test_a_covariance_has_its_deviations_along_and_across_the_direction():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    covariance = covariances_of(np.array([3.0, 0.5]), np.array(0.6 + 0.8j))
    np.testing.assert_allclose(covariance, turn @ np.diag([9.0, 0.25]) @ turn.T)


def test_the_pairs_in_boxes_are_those_of_a_plain_search():
    rng = np.random.default_rng(0)
    centres, points = 6e6 + rng.normal(0, 20, (2, 40, 2)) @ [1, 1j]
    axes, bounds = np.exp(1j * rng.uniform(0, 7, 40)), rng.uniform(0, 30, (4, 40)) * [[-1], [1], [-1], [1]]
    own, (left, right, low, high) = (points - centres[:, None]) / axes[:, None], bounds[..., None]
    is_inside = (left < own.real) & (own.real < right) & (low < own.imag) & (own.imag < high)
    np.testing.assert_equal(pairs_in_boxes(centres, axes, points, bounds), is_inside.nonzero())


def test_a_route_is_straight_in_its_own_frenet_coordinates_at_any_speed():
    def arc(length):
        return length * np.exp(1j * length * (np.arange(8) + 0.5) / 20)[None]

    frenet = Routes.of(arc(4.0), np.ones(1)).to_frenet(arc(3.0))
    np.testing.assert_allclose(frenet[0, 1:], 3.0, atol=0.01)


def test_unlikely_and_similar_candidates_pass_their_probability_to_the_nearest_mode():
    ends, probabilities = np.array([[0, 0.001, 5, 4.99, 9, 4]]), np.array([[0.5, 0.2, 0.14, 0.01, 0.15, 0]])
    np.testing.assert_allclose(confidences_of(ends, probabilities), [[0.7, 0, 0.15, 0, 0.15, 0]])


def test_no_mode_is_more_confident_than_the_first():
    (confidences,) = confidences_of(np.array([[0.0, 5, 9]]), np.array([[0.2, 0.6, 0.2]]))
    np.testing.assert_allclose(confidences, [0.4, 0.4, 0.2], atol=1e-5)
    assert confidences.argmax() == 0


def test_the_network_starts_at_zero_and_learns_the_median():
    random, network = np.random.default_rng(0), Mlp(2, 2)
    probes = random.normal(size=(100, 2)).astype(np.float32)
    assert not network.predict(probes).any()
    for _ in range(600):
        inputs = random.normal(size=(64, 2)).astype(np.float32)
        targets = np.abs(inputs[:, :1]) + 1j * inputs[:, 1:] + 50 * (random.random((64, 1)) < 0.1)
        network.train(inputs, lambda out, true=targets: distance_gradient(out.view(np.complex64) - true, 1))
    errors = network.predict(probes).view(np.complex64) - np.abs(probes[:, :1]) - 1j * probes[:, 1:]
    assert np.abs(errors).mean() < 0.15


@pytest.mark.slow
def test_the_mode_model_learns_where_the_other_outcome_lies_and_how_likely_it_is():
    """Of the waiting cars, 10% leave if their first input is 0, and 40% if it is 1. The rest stay exactly."""
    random, model, shape = np.random.default_rng(0), ModeModel(), (TIMES[KNOTS] / 5) ** 2
    offsets = np.linspace(0, 12, CANDIDATES)[:, None] * shape
    priors = make_records(PRIOR, kind=np.ones(64), offsets=offsets, shares=1, first_stds=1)
    priors["inputs"][1::2, 0] = 1
    for _ in range(200):
        outcomes = 17 * (random.random(64) < 0.1 + 0.3 * priors["inputs"][:, 0])[:, None] * shape + 0j
        model.learn(priors, model.predict(priors), outcomes, np.ones(outcomes.shape, bool))
        model.train(replay.MOST_STEPS)
    sets = model.predict(priors[:2])
    has_left = abs(sets["offsets"][..., TYPICAL_KNOT] - 17) < 1
    np.testing.assert_allclose((sets["probabilities"] * has_left).sum(axis=1), [0.1, 0.4], atol=0.04)


def test_no_push_searches_for_the_whole_crowd_and_every_frame_does(searched):
    pipeline, per_push = Pipeline(), []
    pipeline.with_paths = False
    starts = np.column_stack([np.arange(500) // 25 * 10, np.arange(500) % 25 * 4])
    for tick in range(20):
        searched.clear()
        batch = TrackBatch(tick * 10**8, np.arange(500), starts + np.array([tick / 2, 0]), [(5, 0)] * 500)
        pipeline.push(batch, lambda _: None)
        per_push.append({key for situations in searched for key in situations["key"].tolist()})
    assert max(map(len, per_push[1:])) == 128
    assert [len(set().union(*per_push[first : first + 5])) for first in range(5, 20, 5)] == [500] * 3


def test_the_empty_frames_of_a_gap_train_nothing(monkeypatch):
    pipeline, trained = Pipeline(), []
    list(pipeline.run(stream(0, 2)))
    monkeypatch.setattr(replay.ReplayLearner, "train", lambda self, _: trained.append(self))
    assert len(list(pipeline.run(stream(8, 9)))) == 12 + 2
    assert 0 < len(trained) <= 2 * 2  # two networks


def with_one_pattern():
    return Pipeline(Parameters(length_scale=1e4, noise_std=1e3))


@pytest.mark.slow
def test_paths_follow_a_change_of_the_road(monkeypatch):
    monkeypatch.setattr(snippet_index, "CAPACITY", 256)
    tracks = platoon([straight] * 15) + platoon([left_turn] * 15, start=200)
    path = first_path(watch(with_one_pattern(), batches_of(tracks)))
    assert abs(path[-1] - left_turn(np.array(10.5))) < 2.0


@pytest.mark.slow
def test_ever_new_ids_fill_a_bounded_memory(monkeypatch):
    monkeypatch.setattr(snippet_index, "CAPACITY", 256)
    monkeypatch.setattr(replay, "KEPT_EXAMPLES", 100)
    batches = batches_of([drive(turn, 3 * turn, 6, straight, rate=2) for turn in range(70)])
    pipeline, sizes = Pipeline(), []
    for part in (batches[:180], batches[180:360]):
        watch(pipeline, part)
        assert 192 <= snippet_count(pipeline) <= 256
        arrays = saved_arrays(pipeline, "paths/")
        sizes.append(sum(array.nbytes for name, array in arrays.items() if "tiles" not in name))
    assert sizes[0] == sizes[1]


@pytest.mark.slow
def test_new_places_do_not_push_out_one_that_was_visited_twice(monkeypatch):
    monkeypatch.setattr(snippet_index, "CAPACITY", 1000)
    pipeline = with_one_pattern()
    elsewhere = batches_of(
        [drive(n, 86_500 + n, 12, lambda t: straight(t) + 5000, rate=2) for n in range(90)]
    )
    visits = batches_of(platoon([left_turn] * 4) + platoon([left_turn] * 4, start=86_400))
    watch(pipeline, visits + elsewhere[:6])
    before = saved_arrays(pipeline, "paths/tiles/")
    watch(pipeline, elsewhere[6:])
    after = saved_arrays(pipeline, "paths/tiles/")
    assert 900 < sum(map(len, after.values())) <= 1000
    np.testing.assert_equal({name: after[name] for name in before}, before)
    assert first_path(watch(pipeline, batches_of([drive("me", 87_000, 3, straight)])))[-1].imag > 20
