import numpy as np
import pytest

from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.sites.forecast.cycle import CycleEstimator
from ihmmgp_ros.traffic.sites.forecast.forecaster import Forecaster
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory

IDS = np.arange(3)
PLAN, NEW_PLAN = (40.0, 18.5, 28.0), (25.0, 15.0, 21.0)


def stage_at(times, plan=PLAN):
    return np.searchsorted(np.cumsum(plan), times % sum(plan), side="right")


def ends(start, stop):
    return np.arange(start, stop, 0.5) + 0.5


def watch(times, patterns=None, estimator=None):
    estimator = estimator or CycleEstimator(0.5)
    for end, pattern_id in zip(times, stage_at(times - 0.25) if patterns is None else patterns, strict=True):
        estimator.add(int(pattern_id), float(end))
    return estimator


def test_a_fixed_cycle_is_found_within_six_cycles_and_predicts_the_stages():
    estimator, horizons = watch(ends(0, 520)), np.array([10.0, 45.0, 70.0, 200.0])
    assert estimator.period == pytest.approx(sum(PLAN), abs=0.5)
    votes = estimator.predict(horizons, IDS)
    assert votes.argmax(axis=1).tolist() == stage_at(520 + horizons).tolist()
    assert 0.9 < votes.max(axis=1).min() <= votes.sum(axis=1).max() <= 1


@pytest.mark.parametrize("seed", range(3))
def test_visits_much_shorter_than_the_cycle_add_up(seed):
    starts = np.cumsum(np.random.default_rng(seed).integers(200, 400, 24))
    estimator = watch(np.concatenate([ends(start, start + 30) for start in starts]))
    assert estimator.period == pytest.approx(sum(PLAN), abs=0.2)


def test_a_pattern_that_comes_twice_does_not_halve_the_cycle():
    times = ends(0, 900)
    patterns = np.array([0, 1, 0, 2])[stage_at(times, (30, 15, 30, 15))]
    assert watch(times, patterns).period == pytest.approx(90, abs=0.5)


def test_it_lets_go_of_an_old_plan_and_finds_the_new():
    estimator = watch(ends(0, 1800))
    watch(times := ends(1800, 1950), stage_at(times, NEW_PLAN), estimator)
    assert estimator.period == 0
    assert not estimator.predict(np.array([10.0]), IDS).any()
    watch(times := ends(1950, 2700), stage_at(times, NEW_PLAN), estimator)
    assert estimator.period == pytest.approx(sum(NEW_PLAN), abs=0.5)


def actuated(seed, shortest, longest):
    """Return the patterns of 90 stages, each of any length between so many frames."""
    return np.repeat(np.arange(90) % 3, np.random.default_rng(seed).integers(shortest, longest, 90))


def test_an_actuated_signal_seldom_passes_for_a_fixed_one():
    cycles = []
    for seed in range(3):
        estimator, patterns = CycleEstimator(0.5), actuated(seed, 16, 100)
        cycles += [watch([(frame + 1) / 2], [now], estimator).period for frame, now in enumerate(patterns)]
    assert np.mean(np.array(cycles) > 0) < 0.1


@pytest.mark.slow
def test_one_that_does_pass_for_it_is_forecast_no_worse():
    estimator, history, patterns = CycleEstimator(0.5), PatternHistory(0.5), actuated(0, 40, 70)
    ours, plain = (Forecaster(Parameters(), history, each) for each in (estimator, CycleEstimator(0.5)))
    matrix, chances = 0.97 * np.eye(3, 4) + 0.0075, []
    for frame, (now, later) in enumerate(zip(patterns.tolist(), patterns[20:], strict=False)):
        history.add(now, starts_episode=not frame, learn=True)
        if watch([(frame + 1) / 2], [now], estimator).period:
            ours.score_cycle(now, IDS, matrix)
            chances.append([each.predict(now, IDS, matrix).probabilities[3, later] for each in (ours, plain)])
    assert len(chances) > len(patterns) / 2
    with_cycle, without = np.mean(chances, axis=0)
    assert with_cycle > without - 0.01


@pytest.mark.parametrize("start", [0, 86_400], ids=["time starts again", "the next day"])
def test_a_phase_does_not_outlast_its_time(start):
    assert watch(ends(start, start + 1), estimator=watch(ends(0, 600))).period == 0


def test_merged_patterns_are_predicted_as_one_and_retired_ones_not_at_all():
    estimator, horizons = watch(ends(0, 520)), np.array([10.0, 45.0, 70.0])
    estimator.rename({1: 0, 2: -1})
    assert (estimator.predict(horizons, IDS) > 0).tolist() == [[1, 0, 0], [1, 0, 0], [0, 0, 0]]


def test_a_restart_changes_nothing():
    resumed = CycleEstimator(0.5)
    resumed.load_arrays(watch(ends(0, 510)).to_arrays())
    np.testing.assert_equal(
        watch(ends(510, 600), estimator=resumed).to_arrays(), watch(ends(0, 600)).to_arrays()
    )
