import numpy as np
import pytest
from model.scenes import KERNEL, UTM

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.model import Kernel


def test_values_follow_the_formula():
    covariances = KERNEL(np.array([[0.0, 0.0]]), np.array([[0.0, 0.0], [6.0, 8.0], [0.0, 20.0]]))
    np.testing.assert_allclose(covariances, [[16, 16 * np.exp(-0.5), 16 * np.exp(-2)]])


def test_utm_coordinates_lose_nothing():
    points = np.random.default_rng(0).integers(-2000, 2000, (20, 2)) / 64
    np.testing.assert_array_equal(KERNEL(points + UTM, points + UTM), KERNEL(points, points))


@pytest.mark.parametrize("bad", [0.0, -1.0, np.nan, np.inf])
def test_impossible_scales_are_refused(bad):
    with pytest.raises(ParameterError, match="length_scale"):
        Kernel(bad, 1.0)
    with pytest.raises(ParameterError, match="signal_std"):
        Kernel(1.0, bad)
