"""The trials of `tune`, and their forecasts."""

from dataclasses import astuple, replace
from functools import cache

import numpy as np
import pytest
from support.scenes import drive, intersection, stream, tidal_flow

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic import Forecast, Parameters, Pipeline
from ihmmgp_ros.tuning.search import Lattice
from ihmmgp_ros.tuning.trials import (
    Candidate,
    CellMeans,
    Experiment,
    busiest_excerpts,
    cells_of,
    with_one_pattern,
)

DEFAULT = Candidate(10.0, 4.0, 2.0)


def excerpts_of(batches, **settings):
    pipeline = Pipeline(with_one_pattern(Parameters(**settings)))
    return busiest_excerpts(pipeline, pipeline.run(batches))


def experiment(batches, **settings):
    return Experiment(excerpts_of(batches, **settings), Parameters(**settings), 10.0)


def origin(batches, max_basis_points=1000, **settings):
    return Lattice.around(excerpts_of(batches, **settings)[0], {}, max_basis_points=max_basis_points).origin


@pytest.mark.slow
def test_a_trial_learns_what_the_pipeline_does():
    settings = {"region": (-40, -40, 40, 20), "alpha": 3.0}
    states = [
        result.state for result in Pipeline(Parameters(path_horizon=0, **settings)).run(intersection(60)[::5])
    ]
    trial = experiment(intersection(60)[::5], **settings).run(DEFAULT)
    assert trial.patterns == states[-1].pattern_count > 1
    assert trial.log_likelihood == pytest.approx(sum(state.log_likelihood for state in states))


def test_knowing_the_patterns_lowers_the_error():
    tide = experiment(tidal_flow(0, 120)[::5])
    both_ways, blind = tide.run(DEFAULT), tide.run(replace(DEFAULT, noise_std=50.0))
    assert (both_ways.patterns, blind.patterns) == (2, 1)
    assert blind.forecast_error == pytest.approx(8.0, rel=0.1)
    assert both_ways.forecast_error < 4.0


def test_a_forecast_cannot_know_of_a_change_to_come():
    # The last 20 of the 50 frames that are forecast go west, and none was seen to before.
    trial = experiment((stream(0, 50) + stream(50, 60, -8.0))[::5]).run(DEFAULT)
    assert trial.forecast_error == pytest.approx(16 * np.sqrt(20 / 50), rel=0.03)


@cache
def with_low_caps(algorithm):
    return experiment(intersection(60)[::5], algorithm=algorithm, max_patterns=10, max_basis_points=300)


@pytest.mark.parametrize("algorithm", ["default", "paper"])
@pytest.mark.parametrize(
    ("change", "cap"), [({"noise_std": 0.01}, "max_patterns"), ({"length_scale": 0.1}, "max_basis_points")]
)
@pytest.mark.slow
def test_a_hopeless_candidate_is_given_up(algorithm, change, cap):
    trial = with_low_caps(algorithm).run(replace(DEFAULT, **change))
    assert (trial.failure, trial.forecast_error) == (f"reached {cap}", np.inf)
    assert trial.patterns <= 10


def test_no_forecast_crosses_a_gap():
    assert experiment(stream(0, 8) + stream(100, 108, -8.0)).horizon == 2.0
    with pytest.raises(InputError, match="too short"):
        experiment(stream(0, 0.5) + stream(100, 100.5))


def test_the_candidates_scale_with_the_scene():
    small = [
        replace(batch, positions=batch.positions / 10 + 5e5, velocities=batch.velocities / 100)
        for batch in intersection(3)
    ]
    expected = np.array(astuple(origin(intersection(3), algorithm="paper"))) / [10, 100, 100]
    np.testing.assert_allclose(astuple(origin(small, algorithm="paper")), expected, rtol=0.01)


def test_the_first_length_leaves_room_in_the_basis():
    candidate = origin(intersection(3), max_basis_points=80)
    assert not experiment(intersection(3), max_basis_points=80).run(candidate).failure


def test_a_lone_vehicle_still_gives_candidates():
    lone = [
        replace(batch, ids=["car"], positions=[[8 * tick / 10, 0.0]], velocities=[[8.0, 0.0]])
        for tick, batch in enumerate(stream(0, 10))
    ]
    assert 1 < origin(lone).length_scale < 80


@pytest.mark.slow
def test_a_drive_is_tuned_site_by_site():
    excerpts = excerpts_of(drive(400)[:2000:5])
    assert len(excerpts) > 1
    assert all(
        np.ptp(np.vstack([frame.positions for frame in each]), axis=0).max() < 130 for each in excerpts
    )
    assert not Experiment(excerpts, Parameters(), 10.0).run(DEFAULT).failure


def forecast(probabilities):
    ids = np.array(list(probabilities), np.int64)
    known = np.array([list(probabilities.values())])
    return Forecast(np.array([10.0]), ids, known, 1 - known.sum(axis=1))


@pytest.fixture
def means():
    """In cell 0, pattern 0 goes east and pattern 1 stands. Cell 1 has seen only pattern 1; cell 2, none."""
    means = CellMeans(3)
    means.observe(0, np.zeros(15, int), np.tile([8.0, 0.0], (15, 1)))
    means.observe(1, np.zeros(15, int), np.zeros((15, 2)))
    means.observe(1, np.array([1]), np.array([[0.0, 3.0]]))
    return means


def test_a_pattern_departs_from_all_traffic_as_far_as_its_evidence_allows(means):
    cells = np.arange(3)
    np.testing.assert_allclose(
        means.expected(forecast({0: 1.0}), cells), [[4 + 4 * 15 / 20, 0], [0, 3], [0, 0]]
    )
    np.testing.assert_allclose(means.expected(forecast({0: 0.25, 1: 0.5}), cells)[0], [4 + 0.75 - 1.5, 0])
    np.testing.assert_allclose(means.expected(forecast({}), cells), [[4, 0], [0, 3], [0, 0]])


def test_a_merge_is_counted_once(means):
    means.follow({1: 0})
    means.follow({1: 0})
    np.testing.assert_allclose(means.expected(forecast({0: 1.0}), np.array([0])), [[4, 0]])


def test_only_occupied_cells_are_numbered():
    positions = np.array([[0, 0], [0.9, 0.9], [0, 1.1], [1e7, 0]]) + 5e6
    assert cells_of(positions, 1.0).tolist() == [0, 0, 1, 2]
