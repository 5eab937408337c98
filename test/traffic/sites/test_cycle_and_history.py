"""Checks that no public result can make, or only after hours of frames: the forecast's parts, and bounds."""

import numpy as np
import pytest

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic import Parameters
from ihmmgp_ros.traffic.signals.cycle import ONSET, Cycle
from ihmmgp_ros.traffic.sites.fields import Occupancy
from ihmmgp_ros.traffic.sites.forecast.pattern_history import Forecaster, PatternHistory

IDS = np.arange(3)
PLAN, NEW_PLAN = (40.0, 18.5, 28.0), (25.0, 15.0, 21.0)
CYCLE = [0] * 60 + [1] * 30 + [2] * 40
AT_10S = 3


def stage_at(times, plan=PLAN):
    return np.searchsorted(np.cumsum(plan), times % sum(plan), side="right")


def ends(start, stop):
    return np.arange(start, stop, 0.5) + 0.5


def watch(times, patterns=None, estimator=None):
    estimator = estimator or Cycle(0.5)
    for end, pattern_id in zip(times, stage_at(times - 0.25) if patterns is None else patterns, strict=True):
        estimator.add(int(pattern_id), float(end), np.zeros(0, ONSET))
    return estimator


@pytest.mark.parametrize("seed", [1, 2])
def test_short_visits_add_up_whenever_they_come(seed):
    starts = np.cumsum(np.random.default_rng(seed).integers(200, 400, 24))
    estimator = watch(np.concatenate([ends(start, start + 30) for start in starts]))
    assert estimator.period == pytest.approx(sum(PLAN), abs=0.2)


def test_it_lets_go_of_an_old_plan_and_finds_the_new():
    estimator = watch(ends(0, 1800))
    watch(times := ends(1800, 1950), stage_at(times, NEW_PLAN), estimator)
    assert estimator.period == 0
    assert not estimator.pattern_votes(np.array([10.0]), IDS).any()
    watch(times := ends(1950, 2700), stage_at(times, NEW_PLAN), estimator)
    assert estimator.period == pytest.approx(sum(NEW_PLAN), abs=0.5)


def actuated(seed, shortest, longest):
    """Return the patterns of 90 stages, each of any length between so many frames."""
    return np.repeat(np.arange(90) % 3, np.random.default_rng(seed).integers(shortest, longest, 90))


def test_an_actuated_signal_seldom_passes_for_a_fixed_one():
    cycles = []
    for seed in range(3):
        estimator, patterns = Cycle(0.5), actuated(seed, 16, 100)
        cycles += [watch([(frame + 1) / 2], [now], estimator).period for frame, now in enumerate(patterns)]
    assert np.mean(np.array(cycles) > 0) < 0.1


@pytest.mark.slow
def test_one_that_does_pass_for_it_is_forecast_no_worse():
    estimator, history, patterns = Cycle(0.5), PatternHistory(0.5), actuated(0, 50, 60)
    ours, plain = (Forecaster(Parameters(), history, each) for each in (estimator, Cycle(0.5)))
    matrix, chances = 0.97 * np.eye(3, 4) + 0.0075, []
    for frame, (now, later) in enumerate(zip(patterns.tolist(), patterns[20:], strict=False)):
        history.add(now, starts_episode=not frame, learn=True)
        if watch([(frame + 1) / 2], [now], estimator).period:
            chances.append([each.predict(now, IDS, matrix).probabilities[3, later] for each in (ours, plain)])
    assert len(chances) > len(patterns) / 2
    with_cycle, without = np.mean(chances, axis=0)
    assert with_cycle > without - 0.01


def test_merged_patterns_are_predicted_as_one_and_retired_ones_not_at_all():
    estimator, horizons = watch(ends(0, 520)), np.array([10.0, 45.0, 70.0])
    estimator.rename({1: 0, 2: -1})
    assert (estimator.pattern_votes(horizons, IDS) > 0).tolist() == [[1, 0, 0], [1, 0, 0], [0, 0, 0]]


def feed(patterns, history=None):
    history = history or PatternHistory(0.5)
    for pattern_id in patterns:
        history.add(pattern_id, starts_episode=False, learn=True)
    return history


def chances_in_10s(history, pattern_ids=IDS):
    """Forecast from pattern 0, with a transition matrix that nearly always says "no change"."""
    forecaster = Forecaster(Parameters(), history, Cycle(0.5))
    return forecaster.predict(0, np.array(pattern_ids), 0.97 * np.eye(3, 4) + 0.0075).probabilities[AT_10S]


def test_a_new_plan_replaces_the_old_in_bounded_memory():
    history = feed(CYCLE * 60)
    size = sum(array.nbytes for array in history.to_arrays().values())
    feed(([0] * 60 + [2] * 30 + [1] * 40) * 4 + [0] * 53, history)
    assert chances_in_10s(history).argmax() == 2
    assert sum(array.nbytes for array in history.to_arrays().values()) == size


def test_merged_patterns_vote_together_and_retired_ones_not_at_all():
    history = feed(CYCLE * 4 + [0] * 53)
    history.rename({1: 7})
    assert chances_in_10s(history, (7, 0, 2)).argmax() == 0
    history.rename({7: -1})
    assert chances_in_10s(history, (7, 0, 2))[0] < 0.2


def test_any_damaged_array_of_the_history_is_refused():
    arrays = feed(CYCLE).to_arrays()
    for name, array in arrays.items():
        with pytest.raises(InputError, match=name):
            PatternHistory(0.5).load_arrays(arrays | {name: np.append(array, 0)})


def observe(occupancy, pattern_id, positions, speed=0.0):
    occupancy.observe(pattern_id, np.array(positions, float), np.full((len(positions), 2), speed))


def test_merged_patterns_add_up_cell_by_cell():
    occupancy = Occupancy(spacing=4, standing_speed=1, half_life=0)
    observe(occupancy, 0, [(1, 1), (-1, 1)])
    observe(occupancy, 5, [(3, 2)], speed=5)
    occupancy.rename({5: 0})
    _, positions, vehicles, standing = vars(occupancy.places(0)).values()
    assert (positions.tolist(), vehicles.tolist(), standing.tolist()) == (
        [[-1, 1], [2, 1.5]],
        [0.5, 1],
        [1, 0.5],
    )
    assert len(occupancy.places(5).positions) == 0


def test_a_drive_across_a_city_keeps_it_bounded_and_the_busy_cell():
    occupancy = Occupancy(spacing=1, standing_speed=1, half_life=0)
    for step in range(100):
        observe(occupancy, 0, [(-5, -5), *((step, y) for y in range(100))])
    positions = occupancy.places(0).positions
    assert len(positions) <= 4096
    assert positions[0].tolist() == [-5, -5]
