import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import Kernel, fit_kernel


def draws(count, points, rho=0.0):
    rng = np.random.default_rng(0)
    for _ in range(count):
        places = rng.uniform(0, 60, (points, 2))
        root = np.linalg.cholesky(Kernel(8, 3)(places, places) + 1e-8 * np.eye(points))
        field = root @ rng.normal(size=(points, 2)) @ np.linalg.cholesky([[1, rho], [rho, 1]]).T
        yield places, field + rng.normal(0, 0.7, (points, 2))


def numbers(fit):
    return [fit.kernel.length_scale, fit.kernel.signal_std, fit.noise_std]


def test_one_frame_gives_scikit_learns_optimum():
    (frame,) = draws(1, 80)
    reference = GaussianProcessRegressor(ConstantKernel(4.0) * RBF(5.0), alpha=0.7**2).fit(*frame)
    variance, length_scale = np.exp(reference.kernel_.theta)
    fit = fit_kernel([frame], noise_std=0.7)
    assert numbers(fit) == pytest.approx([length_scale, np.sqrt(variance), 0.7], rel=2e-3)
    assert fit.log_likelihood == pytest.approx(reference.log_marginal_likelihood_value_, abs=1e-3)


@pytest.mark.parametrize(("rho", "unit"), [(0.0, 1.0), (0.8, 1.0), (0.0, 1e-3)])
@pytest.mark.slow
def test_several_frames_recover_the_truth_in_any_units(rho, unit):
    frames = [(places * unit, values * unit) for places, values in draws(12, 50, rho)]
    fit = fit_kernel([([], []), *frames], rho=rho)
    assert numbers(fit) == pytest.approx([8 * unit, 3 * unit, 0.7 * unit], rel=0.1)


@pytest.mark.parametrize("frames", [[], [([[0, 0]], [[1, 1]])], [([[0], [1]], [[0], [0]])]])
def test_frames_that_say_nothing_of_a_kernel_are_refused(frames):
    with pytest.raises(InputError, match="two or more places"):
        fit_kernel(frames)
