"""What is the sparse solver's own: its basis, its bounds, and its accuracy over long runs."""

import numpy as np
import pytest
from model.scenes import KERNEL, NOISE, UTM, conditioned, cycle, flows, ids, new_filter, run

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.model import ExactFields, Fields, PatternFilter, SparseFields


class DenseFields(SparseFields):
    score = Fields.score


def drive(frames, spacing=7.0):
    return [(UTM + np.array([[spacing * step, 0]]), np.array([[9.0, 0]])) for step in range(frames)]


def test_the_basis_stops_growing_once_the_places_are_covered():
    model = new_filter()
    run(model, flows([0] * 150))
    size = model.fields.basis_size
    run(model, flows([0] * 150, seed=1))
    assert size <= model.fields.basis_size <= size + 3
    assert not model.fields.basis_full


@pytest.mark.parametrize("shift", [15.0, 40.0, 5000.0])
def test_recognising_outside_the_basis_matches_the_exact_solver(shift):
    locations, values = flows([1], seed=1)[0]
    densities = []
    for solver in (SparseFields, ExactFields):
        model = new_filter(solver, rho=0.4)
        run(model, flows(cycle(3, 1, 1)))
        densities.append(model.update(locations + shift, values, learn=False).log_likelihood)
    assert densities[0] == pytest.approx(densities[1], abs=0.02)


def test_a_drive_past_the_cap_is_scored_by_the_prior_and_harms_nothing():
    model = new_filter(max_basis_points=120)
    run(model, flows(cycle()))
    last = run(model, drive(400))[-1]
    assert model.fields.basis_full
    assert model.fields.basis_size == 120
    assert last.log_likelihood == pytest.approx(-np.log(2 * np.pi * 20) - 81 / 40)
    assert len(model.pattern_ids) <= 4
    assert ids(run(model, flows(cycle(), seed=1))) == cycle()


def test_a_full_basis_learns_from_the_covered_part_of_a_frame():
    model, reference = new_filter(max_basis_points=1), new_filter()
    for _ in range(5):
        model.update([[0, 0], [12, 0]], [[3, 0], [6, 0]])
        reference.update([[0, 0]], [[3, 0]])
    for actual, expected in zip(model.predict(0, [[5, 0]]), reference.predict(0, [[5, 0]]), strict=True):
        np.testing.assert_allclose(actual, expected)


def test_a_basis_strung_along_a_crawl_can_be_restored():
    model, resumed = new_filter(tolerance=1e-7), new_filter(tolerance=1e-7)
    run(model, drive(600, spacing=0.2))
    resumed.load_arrays(model.to_arrays())
    places = UTM + np.random.default_rng(0).uniform([0, -5], [120, 5], (50, 2))
    np.testing.assert_allclose(resumed.predict(0, places)[0], model.predict(0, places)[0], atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"estimate_rho": True}, {"rho": 0.5, "max_basis_points": 40}])
@pytest.mark.slow
def test_the_ceilings_change_no_choice(options):
    rng = np.random.default_rng(0)
    stages = np.repeat(rng.uniform(0, 4, 60), 4)
    frames = [flows([stage], seed=rng, points=rng.integers(1, 25), noise=2.5)[0] for stage in stages]
    pruned, dense = (run(new_filter(kind, **options), frames) for kind in (SparseFields, DenseFields))
    assert ids(pruned) == ids(dense)
    assert len(set(ids(dense))) > 4
    assert [a.probability for a in pruned] == pytest.approx([a.probability for a in dense], abs=1e-4)


def test_the_ceilings_rule_out_patterns_that_fit_badly():
    model = new_filter()
    run(model, flows(cycle(4, 10, 1)))
    frame = model.fields.observe(*flows([3], seed=1)[0], learn=False)
    assert list(model.fields.score(frame, np.log([0.1, 0.1, 0.1, 0.6, 0.1]))) == [3, 4]


@pytest.mark.parametrize("frames_before", [0, 10_000_000])
def test_covariances_stay_positive_definite_and_true_to_the_sums(frames_before):
    model = new_filter()
    run(model, flows([0] * 100, points=5))
    field = model.fields.patterns[0]
    field.discount(1 + frames_before / 100)
    conditioned(model.fields, flows([0] * 999, seed=1, points=5))
    updated_mean, updated = field.mean, field.covariances[0]
    field.refactor()
    # Whitened by the true covariance, so that its smallest directions count as much as its largest.
    whitener = np.linalg.inv(np.linalg.cholesky(field.covariances[0]))
    np.testing.assert_allclose(np.linalg.eigvalsh(whitener @ updated @ whitener.T), 1, atol=1e-4)
    assert np.abs(whitener @ (updated_mean - field.mean)).max() < 1e-3


def test_impossible_settings_are_refused():
    for name, value in (("tolerance", 0.0), ("tolerance", 1.0), ("max_basis_points", 0)):
        with pytest.raises(ParameterError, match=name):
            PatternFilter(SparseFields(KERNEL, NOISE, **{name: value}))
