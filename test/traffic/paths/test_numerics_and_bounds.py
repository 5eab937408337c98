"""Checks that no public result can make: numerical parts, bounds on work, and stores made small."""

import numpy as np
import pytest
from support.driving import batches_of, drive, first_path, left_turn, platoon, straight, watch
from support.saving import saved_arrays, snippet_count
from support.scenes import intersection, stream

from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch
from ihmmgp_ros.traffic.paths import index, trainer
from ihmmgp_ros.traffic.paths.kinematics import angles_along, limit_turns, usual_errors
from ihmmgp_ros.traffic.paths.loss import inputs_of, loss_gradient
from ihmmgp_ros.traffic.paths.network import SPREAD_STEPS, Inputs, Network, Outputs, layers_of


@pytest.fixture
def searched(monkeypatch):
    """The situations in each search."""
    found, search = [], index.SnippetIndex.search

    def noted(self, situations, *others):
        found.append(situations.copy())
        return search(self, situations, *others)

    monkeypatch.setattr(index.SnippetIndex, "search", noted)
    return found


@pytest.fixture(scope="module")
def examples():
    """The latest of some traffic, which has snippets and neighbours."""
    watch(pipeline := Pipeline(), intersection(120)[:300:5])
    return pipeline.learner.predictor.trainer._examples[-40:]


@pytest.mark.parametrize("sharpness", [1, 30])
def test_the_pullback_gives_the_gradient_of_finite_differences_in_every_layer(examples, sharpness):
    """Attention sharpens as the network trains online. A false gradient there would make it diverge."""
    random, inputs = np.random.default_rng(0), inputs_of(examples)
    assert (inputs.snippets.any(), inputs.others.any()) == (True, True)
    inputs = Inputs(*(each.astype(float) for each in inputs[:4]), *inputs[4:])
    network = Network(weights := trainer.pretrained().astype(float))
    layers_of(weights)["snippets/scores"] *= sharpness
    outputs, pullback = network.differentiate(inputs)
    factors = Outputs(*(random.normal(size=each.shape) for each in outputs))
    gradient = pullback(factors).copy()

    def value(change):
        outputs = Network(weights + change).differentiate(inputs)[0]
        return sum(np.sum(each * own) for each, own in zip(outputs, factors, strict=True))

    for name in layers_of(weights):
        layer = layers_of(change := np.zeros_like(weights))[name]
        layer[:] = random.normal(0, 1e-9, layer.shape)
        assert (value(change) - value(-change)) / 2 == pytest.approx(gradient @ change, rel=1e-3), name


def test_the_pullback_along_a_route_gives_the_gradient_of_finite_differences():
    random, spacings = np.random.default_rng(0), np.array([3.0, 9.0])
    turns, lengths, factors, *changes = random.uniform(
        0, [[[[1]]], [[[8]]], [[[1]]], [[[1e-7]]], [[[1e-7]]]], (5, 2, 6, 16)
    )
    angles, pullback = angles_along(turns, lengths, spacings)
    changed = angles_along(turns + changes[0], lengths + changes[1], spacings)[0]
    expected = np.sum((changed - angles) * factors)
    assert np.sum(np.multiply(pullback(factors), changes)) == pytest.approx(expected, rel=1e-4)


def test_the_loss_is_least_at_the_median_the_other_outcome_its_odds_and_the_90_percent_ellipse(examples):
    """Seven in ten go straight on at about 8 m/s, and the others bear left at about 4 m/s."""
    random, examples = np.random.default_rng(0), examples[np.zeros(400, int)]
    velocities = np.where(np.arange(400) < 280, 8, 4 * np.exp(0.5j)) + random.normal(0, 0.3, (400, 2)) @ [
        1,
        1j,
    ]
    examples["speed"] = -6.4  # so that a route's points are close, and its first turn is all of its angle
    examples["outcomes"], examples["is_seen"] = velocities[:, None] * np.arange(0.5, 8.5, 0.5), True
    speeds, angles, odds = np.array([6.0, 3, 50, 60, 70, 80]), np.zeros(6), np.zeros(6)
    spreads = np.zeros((6, 2, 4))
    for _ in range(300):
        guess = np.outer(speeds / 2, np.ones(16)), np.outer(angles, np.eye(16)[0]), spreads, odds
        outputs = Outputs(*(np.float32([each]).repeat(400, 0) for each in guess))
        gradient = loss_gradient(outputs, examples)
        speeds -= 0.1 * gradient.lengths.sum(axis=(0, 2))
        angles -= 0.003 * gradient.turns[..., 0].sum(axis=0)
        spreads -= 5 * gradient.spreads.sum(axis=0)
        odds -= 10 * gradient.odds.sum(axis=0)
    found = speeds[:2] * np.exp(1j * angles[:2])
    np.testing.assert_allclose(found, [8, 4 * np.exp(0.5j)], atol=0.3)
    np.testing.assert_allclose(np.exp(odds[:2]) / np.exp(odds).sum(), [0.7, 0.3], atol=0.02)
    errors = 5 * (velocities - found[0]) * np.exp(-1j * angles[0])
    along, across = np.exp(spreads[0, :, 2]) * usual_errors(examples["class"][:1])[0, SPREAD_STEPS[2]]
    assert np.mean((errors.real / along) ** 2 + (errors.imag / across) ** 2 < 4.61) == pytest.approx(
        0.9, abs=0.03
    )


def test_a_turn_that_a_creeping_car_cannot_make_leaves_no_error_in_its_heading():
    lengths, angles = np.array([[[0.1, 0.1, 4.0, 4.0]]]), np.array([[[0.0, 0.5, 0.0, 0.0]]])
    limit_turns(lengths, angles, np.zeros(1, int))
    np.testing.assert_allclose(angles[0, 0], [0, 0.1 / 3, 0, 0], atol=1e-4)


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


def test_no_push_searches_for_the_whole_crowd_and_every_frame_does(searched):
    pipeline, per_push = Pipeline(), []
    pipeline.with_paths = False
    starts = np.column_stack([np.arange(500) // 25 * 10, np.arange(500) % 25 * 4])
    for tick in range(20):
        searched.clear()
        batch = TrackBatch(tick * 10**8, np.arange(500), starts + np.array([tick / 2, 0]), [(5, 0)] * 500)
        pipeline.push(batch, lambda _: None)
        per_push.append({key for situations in searched for key in situations["key"].tolist()})
    assert max(map(len, per_push)) <= 3 * 128  # for its answer, for a frame, and for the next answers
    assert [len(set().union(*per_push[first : first + 5])) for first in range(5, 20, 5)] == [500] * 3


def test_the_empty_frames_of_a_gap_train_nothing(monkeypatch):
    pipeline, trained = Pipeline(), []
    list(pipeline.run(stream(0, 2)))
    monkeypatch.setattr(trainer.Trainer, "step", lambda self: trained.append(self))
    assert len(list(pipeline.run(stream(8, 9)))) == 12 + 2
    assert 0 < len(trained) <= 2


def with_one_pattern():
    return Pipeline(Parameters(length_scale=1e4, noise_std=1e3))


@pytest.mark.slow
def test_paths_follow_a_change_of_the_road(monkeypatch):
    monkeypatch.setattr(index, "CAPACITY", 256)
    tracks = platoon([straight] * 15) + platoon([left_turn] * 15, start=200)
    path = first_path(watch(with_one_pattern(), batches_of(tracks)))
    assert abs(path[-1] - left_turn(np.array(10.5))) < 2.0


@pytest.mark.slow
def test_ever_new_ids_fill_a_bounded_memory(monkeypatch):
    monkeypatch.setattr(index, "CAPACITY", 256)
    monkeypatch.setattr(trainer, "KEPT_EXAMPLES", 100)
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
    monkeypatch.setattr(index, "CAPACITY", 1000)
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
