import numpy as np
import pytest
from scipy.stats import multivariate_normal

from benchmarks.baselines.dp_gp import Design, Pattern, dp_gp
from benchmarks.baselines.gaussian_hmm import gaussian_hmm, pooled_velocities
from benchmarks.eight_fields import is_recovered
from ihmmgp_ros.model import Kernel

KERNEL, NOISE_STD = Kernel(1.5, 2.0), 0.5


def easy_case(count, points=30):
    """Three linear fields take turns of five frames."""
    rng = np.random.default_rng(0)
    fields = np.array([[[1, 0], [0, 1]], [[0, 1], [-1, 0]], [[-1, 0], [0, 1]]])
    truth = np.arange(count) // 5 % 3
    locations = rng.uniform(-2, 2, (count, points, 2))
    return list(zip(locations, rng.normal(locations @ fields[truth], NOISE_STD), strict=True)), truth


def dense_log_density(frames):
    locations, values = (np.vstack(part) for part in zip(*frames, strict=True))
    covariance = KERNEL(locations, locations) / NOISE_STD**2 + np.eye(len(locations))
    return multivariate_normal(cov=covariance).logpdf(values.T / NOISE_STD).sum()


def test_dp_gp_scores_as_a_dense_gaussian_does():
    frames, _ = easy_case(4)
    design = Design.of(frames, KERNEL, NOISE_STD)
    for count in (1, 4):  # fewer points than basis points, and more
        expected = dense_log_density(frames[:count])
        assert design.log_evidence(list(range(count))) == pytest.approx(expected, abs=0.1)

    last_given_the_rest = pytest.approx(dense_log_density(frames) - dense_log_density(frames[:3]), abs=0.1)
    pattern = Pattern(design, [0, 1, 2, 3])
    for members in ({0, 1, 2}, {0, 1, 2, 3}, {0, 1, 2}):
        assert pattern.log_density(3) == last_given_the_rest
        pattern.toggle(3)
        assert pattern.members == members


def test_dp_gp_recovers_an_easy_case():
    frames, truth = easy_case(30)
    assert is_recovered(truth, dp_gp(frames, KERNEL, NOISE_STD, sweeps=3))


def test_the_hmm_recovers_an_easy_case_and_its_number_of_states():
    frames, truth = easy_case(60)
    assert is_recovered(truth, gaussian_hmm(frames, cells=4, state_counts=(2, 3, 4)))


def test_a_cell_holds_its_mean_velocity_or_zero():
    here, there = [0.0, 0.0], [9.0, 9.0]
    frames = [
        (np.array([here, here]), np.array([[1.0, 2.0], [3.0, 6.0]])),
        (np.array([there]), np.ones((1, 2))),
    ]
    pooled = pooled_velocities(frames, 2).reshape(2, 2, 2)
    assert [sorted(cells) for cells in pooled.tolist()] == [[[0, 0], [2, 4]], [[0, 0], [1, 1]]]
