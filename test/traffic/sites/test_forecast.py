"""A site's forecast and its cycle, from traffic whose stages are scripted frame by frame."""

from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.driving import as_pairs
from support.learned import once
from support.saving import loaded, saved
from support.scenes import batch_at

from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch

CYCLE = [0] * 60 + [1] * 30 + [2] * 40
PLAN = (40.0, 18.5, 28.0)  # s
AT_10S = 3
PLACES = as_pairs(4 * 1j ** np.arange(4))


def new_pipeline(**parameters):
    """The paper's algorithm makes each stage a pattern at once, and looks for no cycle."""
    return Pipeline(Parameters(algorithm="paper", path_horizon=0, **parameters))


def show(pipeline, stages, first_frame=0):
    """Return a result for each stage. Each turns all cars by a quarter more, and -1 has no cars."""
    frame_ns, batches = round(pipeline.parameters.frame_duration * 1e9), []
    for frame, stage in enumerate(stages, first_frame):
        count = 4 * (stage >= 0)
        velocities = as_pairs(np.full(count, 12 * 1j**stage))
        batches.append(TrackBatch(frame * frame_ns, 4 * frame + np.arange(count), PLACES[:count], velocities))
    return list(pipeline.run(batches))


def likeliest(result):
    return result.forecast.pattern_ids[result.forecast.probabilities.argmax(axis=1)].tolist()


@once
def four_cycles():
    show(pipeline := new_pipeline(), CYCLE * 4)
    return saved(pipeline)


def after_four_cycles(stages):
    return show(loaded(four_cycles(), path_horizon=0), stages, 4 * len(CYCLE))[-1]


@pytest.mark.parametrize(("age", "expected"), [(5, [0, 0, 0, 0, 0, 1]), (53, [0, 0, 1, 1, 2, 2])])
def test_the_forecast_knows_how_long_the_pattern_has_lasted(age, expected):
    assert likeliest(after_four_cycles([0] * age)) == expected


def test_horizons_are_in_seconds_whatever_the_frame():
    results = show(new_pipeline(frame_duration=1.0), (CYCLE * 4 + [0] * 53)[::2])
    assert likeliest(results[-1]) == [0, 0, 1, 1, 2, 2]


def test_a_flicker_does_not_reset_the_clock():
    assert likeliest(after_four_cycles([0] * 45 + [2] * 2 + [0] * 6))[AT_10S] == 1


def test_the_previous_pattern_counts():
    results = show(new_pipeline(), np.repeat([0, 1, 0, 2] * 5, 30))
    assert [likeliest(results[frame])[AT_10S] for frame in (-99, -39)] == [1, 2]


@pytest.mark.slow
def test_stages_of_any_length_are_forecast_from_their_order():
    lengths = np.random.default_rng(0).integers(16, 50, size=60)
    stages = np.repeat(np.arange(60) % 3, lengths)
    guesses = [likeliest(result)[AT_10S] for result in show(new_pipeline(), stages)[-600:-20]]
    assert np.mean(guesses == stages[-580:]) > np.mean(stages[-600:-20] == stages[-580:]) + 0.2


@pytest.mark.slow
def test_nothing_is_learned_across_a_break():
    pipeline = new_pipeline()
    for day, stage in enumerate([0, 1] * 3 + [0]):
        results = show(pipeline, [stage] * 150, 2 * 86_400 * day)
    assert likeliest(results[-1]) == [0] * 6


@pytest.mark.slow
def test_a_frozen_forecast_follows_the_traffic_and_learns_nothing():
    other_order = [0] * 60 + [2] * 30 + [1] * 40
    pipeline = loaded(four_cycles(), path_horizon=0, learn=False)
    results = show(pipeline, CYCLE * 5 + other_order * 5, 4 * len(CYCLE))
    assert likeliest(results[4 * len(CYCLE) + 52]) == [0, 0, 1, 1, 2, 2]
    assert likeliest(results[9 * len(CYCLE) + 52])[AT_10S] == 1


def test_with_no_pattern_yet_all_is_new():
    forecast = show(new_pipeline(), [-1] * 3)[-1].forecast
    assert forecast.probabilities.shape == (6, 0)
    assert (forecast.new_pattern_probabilities == 1).all()


@given(st.lists(st.integers(-1, 3), max_size=80), st.sampled_from([0.01, 0.5, 10.0]))
def test_each_horizon_holds_a_distribution(stages, frame_duration):
    pipeline = new_pipeline(frame_duration=frame_duration, forecast_horizons=(600.0, 0.01, 3.0))
    for forecast in (result.forecast for result in show(pipeline, stages)):
        assert (forecast.probabilities >= 0).all()
        np.testing.assert_allclose(forecast.probabilities.sum(axis=1) + forecast.new_pattern_probabilities, 1)


def stage_at(times, plan=PLAN):
    return np.searchsorted(np.cumsum(plan), times % sum(plan), side="right")


def follow(pipeline, start, stop, plan=PLAN, speeds=(8.0, -8.0, 20.0)):
    """Show a lane whose speed goes by the stages of a fixed plan, between two times."""
    times = np.arange(start, stop, 0.5)
    return list(pipeline.run(map(batch_at, times, np.take(speeds, stage_at(times + 0.25, plan)))))


@once
def six_cycles():
    """Return the last result, the model after it, and the results of the next 80 s."""
    pipeline = Pipeline(Parameters(path_horizon=0, forecast_horizons=(10.0, 45.0, 70.0, 200.0)))
    return follow(pipeline, 0, 520)[-1], saved(pipeline), follow(pipeline, 520, 600)


@pytest.mark.slow
def test_a_fixed_cycle_is_found_within_six_cycles_and_predicts_the_stages():
    result, _, _ = six_cycles()
    assert result.sites[0].site.cycle == pytest.approx(sum(PLAN), abs=0.5)
    assert likeliest(result) == stage_at(520 + result.forecast.horizons).tolist()
    assert result.forecast.probabilities.max(axis=1).min() > 0.9


@pytest.mark.slow
def test_a_restart_changes_no_forecast_and_no_cycle():
    _, model, unbroken = six_cycles()
    for ours, theirs in zip(follow(loaded(model, path_horizon=0), 520, 600), unbroken, strict=True):
        np.testing.assert_equal(asdict(ours.forecast), asdict(theirs.forecast))
        assert ours.sites[0].site.cycle == theirs.sites[0].site.cycle


@pytest.mark.parametrize("start", [0, 86_400], ids=["time starts again", "the next day"])
@pytest.mark.slow
def test_a_phase_does_not_outlast_its_time(start):
    follow(pipeline := loaded(six_cycles()[1], path_horizon=0), start, start + 3)
    assert pipeline.sites[0].cycle == 0


@pytest.mark.slow
def test_visits_much_shorter_than_the_cycle_add_up():
    pipeline = Pipeline(Parameters(path_horizon=0))
    for start in np.cumsum(np.random.default_rng(0).integers(200, 400, 24)):
        follow(pipeline, start, start + 30)
    assert pipeline.sites[0].cycle == pytest.approx(sum(PLAN), abs=0.2)


@pytest.mark.slow
def test_a_pattern_that_comes_twice_does_not_halve_the_cycle():
    follow(pipeline := Pipeline(Parameters(path_horizon=0)), 0, 630, (30, 15, 30, 15), (8.0, -8.0, 8.0, 20.0))
    assert pipeline.sites[0].cycle == pytest.approx(90, abs=0.5)
