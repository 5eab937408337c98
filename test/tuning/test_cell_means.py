import numpy as np
import pytest

from ihmmgp_ros.traffic.results import Forecast
from ihmmgp_ros.tuning.trials import CellMeans, cells_of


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
