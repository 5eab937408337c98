"""One suite for every solver, against outside references."""

import numpy as np
import pytest
from model.scenes import KERNEL, NOISE, SOLVERS, conditioned, flows, kronecker_posterior, new_filter, run
from scipy.stats import multivariate_normal
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.model import ExactFields, SparseFields, SpectralFields

every_solver = pytest.mark.parametrize("solver", SOLVERS)


def precise(solver, **options):
    return solver(KERNEL, NOISE, **options, **({"tolerance": 1e-7} if solver is SparseFields else {}))


def random_frames(solver, count, inputs=2, outputs=2, points=9, seed=0):
    rng = np.random.default_rng(seed)
    places = rng.uniform(-15, 15, (count, points, inputs))
    if solver is SpectralFields:
        places[1:] = places[0]
    return [(locations, rng.normal(1, 3, (points, outputs))) for locations in places]


def log_density(fields, frame):
    return fields.patterns[0].fit(fields.observe(*frame, learn=False)).log_density


def dense_log_density(seen, frame, rho):
    mean, covariance = kronecker_posterior(seen, frame[0], rho)
    return multivariate_normal(mean, covariance + NOISE**2 * np.eye(len(mean))).logpdf(frame[1].ravel())


@every_solver
@pytest.mark.parametrize("rho", [-0.4, 0.0, 0.7])
@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 1), (2, 2), (3, 2), (2, 3)])
def test_density_and_posterior_match_the_dense_kronecker_gaussian(solver, rho, inputs, outputs):
    *seen, frame = random_frames(solver, 5, inputs, outputs)
    fields = precise(solver, rho=rho)
    field = conditioned(fields, seen)
    assert log_density(fields, frame) == pytest.approx(dense_log_density(seen, frame, rho), abs=1e-4)

    places = np.random.default_rng(1).uniform(-40, 40, (7, inputs))
    mean, covariance = kronecker_posterior(seen, places, rho)
    predicted_mean, predicted_covariance = field.predict(places)
    np.testing.assert_allclose(predicted_mean.ravel(), mean, atol=5e-3)
    blocks = np.einsum("iaib->iab", covariance.reshape(7, outputs, 7, outputs))
    np.testing.assert_allclose(predicted_covariance, blocks, atol=5e-3)


@every_solver
def test_matches_scikit_learn(solver):
    frames = flows([0] * 16, solver)
    locations, values = (np.vstack(part) for part in zip(*frames, strict=True))
    kernel = KERNEL.variance * RBF(KERNEL.length_scale) + WhiteKernel(NOISE**2)
    reference = GaussianProcessRegressor(kernel, optimizer=None).fit(locations, values)
    model = new_filter(solver)
    # By the chain rule, the frames' densities add up to the marginal likelihood of them all.
    total = sum(assignment.log_likelihood for assignment in run(model, frames))
    assert total == pytest.approx(reference.log_marginal_likelihood_value_, abs=0.02)

    places = np.random.default_rng(1).uniform(-20, 20, (30, 2))
    mean, std = reference.predict(places, return_std=True)
    predicted_mean, covariance = model.predict(0, places)
    np.testing.assert_allclose(predicted_mean, mean, atol=0.02)
    np.testing.assert_allclose(covariance[:, 0, 0] + NOISE**2, std[:, 0] ** 2, atol=0.02)


@every_solver
@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_absorbing_a_pattern_is_learning_its_frames(solver, rho):
    *seen, frame = random_frames(solver, 7)
    fields = precise(solver, rho=rho)
    conditioned(fields, seen[:2], row=0)
    conditioned(fields, seen[2:], row=1)
    fields.absorb(0, 1)
    assert log_density(fields, frame) == pytest.approx(dense_log_density(seen, frame, rho), abs=1e-4)


@every_solver
def test_frames_seen_twice_at_half_weight_are_frames_seen_once(solver):
    *seen, frame = random_frames(solver, 4)
    fields = precise(solver, rho=0.3)
    conditioned(fields, seen * 2).discount(0.5)
    assert log_density(fields, frame) == pytest.approx(dense_log_density(seen, frame, 0.3), abs=1e-4)


@every_solver
def test_distance_is_between_the_means_at_the_first_fields_points(solver):
    frames = random_frames(solver, 5)
    fields = precise(solver)
    first, second = conditioned(fields, frames[:2], row=0), conditioned(fields, frames[2:], row=1)
    for one, other, seen in ((first, second, frames[:2]), (second, first, frames[2:])):
        places = np.vstack([locations for locations, _ in seen])
        offsets = one.predict(places)[0] - other.predict(places)[0]
        assert one.distance_to(other) == pytest.approx((offsets**2).sum(axis=1).mean(), rel=1e-3)


@every_solver
@pytest.mark.parametrize("outputs", [2, 3])
def test_rho_follows_the_papers_moment_formula(solver, outputs):
    frames = random_frames(solver, 4, outputs=outputs, points=40)
    frames = [(locations, values / 2 + 2 * np.sin(locations[:, :1] / 8)) for locations, values in frames]
    locations, values = (np.vstack(part) for part in zip(*frames, strict=True))
    kernel, centred = KERNEL(locations, locations), (values - values.mean(axis=0)).ravel()
    a = np.kron(kernel, 1 - np.eye(outputs))
    b = np.outer(centred, centred) - NOISE**2 * np.eye(centred.size) - np.kron(kernel, np.eye(outputs))
    expected = (a * b).sum() / (a * a).sum()
    assert 0.05 < expected < 0.9

    fields = precise(solver, estimate_rho=True)
    field = conditioned(fields, frames)
    assert field.rho == pytest.approx(expected, abs=0.01)
    assert log_density(fields, frames[0]) == pytest.approx(dense_log_density(frames, frames[0], field.rho))


@every_solver
@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.6])
@pytest.mark.slow
def test_rho_is_recovered_from_simulated_fields(solver, rho):
    estimates = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        places = rng.uniform(0, 300, (200, 2))
        field = np.linalg.cholesky(KERNEL(places, places) + 1e-8 * np.eye(200)) @ rng.normal(size=(200, 2))
        field = field @ np.linalg.cholesky([[1, rho], [rho, 1]]).T
        frames = [(places, field + rng.normal(0, NOISE, field.shape)) for _ in range(2)]
        estimates.append(conditioned(solver(KERNEL, NOISE, estimate_rho=True), frames).rho)
    assert np.mean(estimates) == pytest.approx(rho, abs=0.1)
    assert np.std(estimates) < 0.2


@every_solver
@pytest.mark.parametrize(("signs", "limit"), [([1, 1], 0.99), ([1, -1], -0.99), ([1, -1, 0], -0.495)])
def test_estimated_rho_stays_in_its_valid_range(solver, signs, limit):
    places = np.linspace(0, 100, 20)[:, None]
    field = conditioned(
        solver(KERNEL, NOISE, estimate_rho=True), [(places, 50 * np.sin(places / 10) * signs)]
    )
    assert field.rho == pytest.approx(limit)
    assert np.linalg.eigvalsh(field.predict(places)[1]).min() > 0


@every_solver
def test_impossible_settings_are_refused(solver):
    with pytest.raises(ParameterError, match="noise_std"):
        solver(KERNEL, 0.0)
    with pytest.raises(ParameterError, match="rho"):
        solver(KERNEL, NOISE, rho=1.0)
    with pytest.raises(ParameterError, match=r"rho must lie between -0\.5 and 1"):
        new_filter(solver, rho=-0.6).update(np.zeros((1, 2)), np.zeros((1, 3)))


def test_exact_solver_is_right_across_its_panels():
    *seen, frame = random_frames(ExactFields, 4, points=150)
    fields = ExactFields(KERNEL, NOISE, rho=0.4)
    conditioned(fields, seen)
    assert log_density(fields, frame) == pytest.approx(dense_log_density(seen, frame, 0.4), abs=1e-7)


def test_spectral_solver_refuses_other_locations_and_is_unharmed():
    first, second = flows([0, 0], SpectralFields)
    model, reference = new_filter(SpectralFields), new_filter(SpectralFields)
    model.update(*first)
    for frame in ((second[0] + 0.1, second[1]), (second[0][1:], second[1][1:])):
        with pytest.raises(InputError, match="first frame's 12 locations; use SparseFields"):
            model.update(*frame)
    assert model.update(*second) == run(reference, [first, second])[1]
