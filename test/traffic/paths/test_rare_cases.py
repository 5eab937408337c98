"""What is rare on the road and matters to a planner, from a new model and from a trained one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from support.driving import AT_5S, as_points, batches_of, drive, with_values
from support.learned import fixed_plan_run
from support.saving import loaded

from ihmmgp_ros.traffic import Pipeline, RoadUserClass

ELSEWHERE = 9000 + 4000j


@pytest.fixture(params=["new", pytest.param("trained", marks=pytest.mark.slow)])
def answer(request):
    """Return a function from batches to the times and the paths of the answers for "me"."""

    def answers_to(batches):
        pipeline, answers = Pipeline() if request.param == "new" else loaded(fixed_plan_run().model), []
        for batch in batches:
            moved = replace(batch, positions=batch.positions + np.array([ELSEWHERE.real, ELSEWHERE.imag]))
            pipeline.push(moved, answers.append)
        own = [(each.stamp_ns / 1e9, each.paths.positions[each.paths.track_ids == "me"]) for each in answers]
        return [(time, as_points(paths) - ELSEWHERE) for time, paths in own if len(paths)]

    return answers_to


def ways(answers):
    return np.array([abs(paths[0, AT_5S] - paths[0, 0]) for _, paths in answers])


@pytest.mark.parametrize(("speed", "braking", "delay"), [(28, 7, 2), (22, 5, 1.2), (14, 6, 1)])
def test_a_car_that_brakes_hard_is_expected_to_stop(answer, speed, braking, delay):
    def place(seconds):
        braked = (seconds - 4).clip(0, speed / braking)
        return 1j * (speed * (np.minimum(seconds, 4) + braked) - braking * braked**2 / 2)

    answers = answer(batches_of([drive("me", 0, 8, place)], noise=0.2))
    misses = [abs(paths[:, AT_5S] - place(np.array(99))) for time, paths in answers if time >= 4 + delay]
    assert max(each[0] for each in misses) < 15
    assert max(each.min() for each in misses) < 5


@pytest.mark.parametrize(("radius", "speed"), [(-150, 19), (70, 12), (400, 30)])
def test_a_car_follows_a_bend_that_the_cars_ahead_show(answer, radius, speed):
    def ahead(seconds):
        return lambda later: -1j * radius * np.exp(1j * speed * (later + seconds) / radius)

    cars = [drive(name, 0, 8, ahead(2.2 * rank)) for rank, name in enumerate(["me", "a", "b", "c"])]
    answers = answer(batches_of(cars, noise=0.2))
    aside = [abs(abs(paths[:, AT_5S]) - abs(radius)) for _, paths in answers]
    assert np.median([each[0] for each in aside]) < 6
    assert np.median([each.min() for each in aside]) < 3


@pytest.mark.parametrize(
    ("fields", "stops"),
    [
        ({}, True),
        ({"z": {"it": 5.8, "": 0.8}, "height": {"it": 0.6, "": 1.6}}, False),
        ({"z": {"it": -6.0, "": 0.0}}, False),
        ({"height": {"it": 0.05, "": 1.6}}, False),
        ({"is_solid": {"it": False, "": True}}, False),
    ],
    ids=["in the way", "overhead", "underneath", "flat", "phantom"],
)
def test_a_car_brakes_only_for_what_is_in_its_way(answer, fields, stops):
    tracks = [drive("me", 0, 3, lambda t: 12 * (t - 2.9) + 0j), drive("it", 0, 3, lambda t: 30 + 0j * t)]
    classes = {"it": RoadUserClass.OTHER, "": RoadUserClass.VEHICLE}
    way = ways(answer(with_values(batches_of(tracks), classes=classes, **fields)))[-1]
    assert way < 30 if stops else 0.7 * 60 < way < 1.3 * 60


@pytest.mark.parametrize("seed", [0, 1])
def test_a_cluster_whose_centre_wanders_goes_nowhere(answer, seed):
    wander = lfilter([1], [1, -1.7, 0.7225], np.random.default_rng(seed).normal(size=(400, 2)) @ [1, 1j])
    track = drive("me", 0, 30, lambda t: np.interp(10 * t + 50, range(400), 0.5 * wander / wander.std()))
    answers = answer(with_values(batches_of([track]), classes={"": RoadUserClass.OTHER}))
    assert np.mean(ways(answers)[50:] > 4) < 0.01


def test_the_doubt_that_a_tracker_states_is_in_every_ellipse():
    batches = batches_of(
        [drive(name, 0, 2, lambda t, y=y: 9 * t + y) for name, y in (("it", 0j), ("sure", 30j))]
    )
    *_, result = Pipeline().run(with_values(batches, position_std={"it": 3.0, "": np.nan}))
    least = np.sqrt(np.linalg.eigvalsh(result.paths.covariances)[..., 0])
    assert least[result.paths.track_ids == "it"].min() >= 3
    assert least[result.paths.track_ids == "sure", 1].max() < 0.5
