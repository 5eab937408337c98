import numpy as np
import pytest
from model.scenes import flows, new_filter, run

ALARM = 0.5


def road(rng, oncoming=False):
    """25 vehicles at about 11 m/s, in two lanes 3.5 m apart."""
    lanes = rng.integers(2, size=25)
    locations = np.column_stack([rng.uniform(-40, 40, 25), 3.5 * lanes + rng.normal(0, 0.2, 25)])
    values = rng.normal([11, 0], [1, 0.2], (25, 2))
    return locations, values * np.where(oncoming & (lanes == 1), -1, 1)[:, None]


def with_intruder(frame, location, value):
    return np.vstack([frame[0], location]), np.vstack([frame[1], value])


def trained(rng, frames=200, **options):
    model = new_filter()
    run(model, [road(rng, **options) for _ in range(frames)])
    return model


def novelties(model, frames, **options):
    return np.array([assignment.novelty for assignment in run(model, frames, **options)])


@pytest.mark.parametrize("learn", [True, False])
@pytest.mark.parametrize("velocity", [(-11, 0), (0, 0), (5, 8)], ids=["wrong way", "blocked", "swerving"])
def test_one_vehicle_among_25_raises_the_alarm_for_as_long_as_it_lasts(learn, velocity):
    rng = np.random.default_rng(0)
    model = trained(rng)
    assert novelties(model, [road(rng) for _ in range(30)], learn=learn).max() < 0.2
    places = [(30 + min(velocity[0], 0) * step / 2, 0) for step in range(12)]
    incident = [with_intruder(road(rng), place, velocity) for place in places]
    assert novelties(model, incident, learn=learn).min() > ALARM
    assert novelties(model, [road(rng) for _ in range(10)], learn=learn).max() < 0.2


def test_lanes_that_the_field_cannot_tell_apart_are_told_apart_by_precedent():
    rng = np.random.default_rng(0)
    model = trained(rng, 300, oncoming=True)
    frames = [road(rng, oncoming=True) for _ in range(30)]
    assert np.median(novelties(model, frames, learn=False)) < 0.2
    wrong_way = [with_intruder(frame, (0, 0), (-11, 0)) for frame in frames]
    assert np.median(novelties(model, wrong_way, learn=False)) > ALARM


def test_a_second_wrong_way_driver_alarms_too_but_a_habit_does_not():
    rng = np.random.default_rng(0)
    model, scores = trained(rng), []
    for _ in range(6):
        scores.append(model.update(*with_intruder(road(rng), (0, 0), (-11, 0))).novelty)
        run(model, [([], [])] * 121)
    assert scores[1] > ALARM > scores[-1]


def test_a_new_pattern_is_novel_until_it_is_established():
    scores = novelties(new_filter(), flows([0] * 30 + [2] * 30))
    assert scores[30:45].min() > ALARM
    assert max(scores[25:30].max(), scores[55:].max()) < 0.2


def test_a_frozen_model_finds_an_unknown_pattern_novel():
    model = new_filter()
    assert novelties(model, flows([0]), learn=False) == [1]
    run(model, flows([0] * 10))
    known, unknown = novelties(model, flows([0, 2], seed=1), learn=False)
    assert known < 0.2 < 0.9 < unknown
