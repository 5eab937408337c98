import pytest

from benchmarks.eight_fields import NOISE_STD, SIGMAS, fitted_filter, is_recovered, run_filter, simulate
from ihmmgp_ros.model import ExactFields


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_the_fields_are_recovered(seed):
    frames, truth = simulate(seed)
    assert is_recovered(truth, run_filter(fitted_filter(frames, NOISE_STD), frames).patterns)


@pytest.mark.slow
def test_the_likelihood_picks_the_true_sigma():
    frames, _ = simulate(0, frames=20)
    models = {sigma: fitted_filter(frames, sigma, kernel_frames=1, solver=ExactFields) for sigma in SIGMAS}
    assert max(SIGMAS, key=lambda sigma: run_filter(models[sigma], frames).log_likelihood) == NOISE_STD
