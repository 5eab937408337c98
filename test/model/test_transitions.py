"""Small cases worked out by hand from the paper's formulas."""

import numpy as np
import pytest
from model.scenes import flows, ids, new_filter, run

from ihmmgp_ros.errors import ParameterError


def after(stages, **options):
    model = new_filter(**options)
    assert ids(run(model, flows(stages))) == stages
    return model


def prior(model):
    distribution = model.next_state()
    return [*distribution.probabilities, distribution.new_pattern_probability]


@pytest.mark.parametrize(
    ("stages", "counts", "oracle_counts", "expected"),
    [
        ([], np.zeros((0, 0)), [], [1]),
        ([0], [[0]], [1], [1 / 2, 1 / 2]),
        # With no direct count yet, the first stay has to come from the oracle.
        ([0, 0], [[1]], [2], [1 / 2 + 1 / 2 * 2 / 3, 1 / 2 * 1 / 3]),
        # The second does not: direct 1/2 beats oracle 1/3.
        ([0, 0, 0], [[2]], [2], [2 / 3 + 1 / 3 * 2 / 3, 1 / 3 * 1 / 3]),
        ([0, 0, 0, 1], [[2, 1], [0, 0]], [2, 1], [2 / 4, 1 / 4, 1 / 4]),
        ([0, 0, 0, 1, 0], [[2, 1], [1, 0]], [3, 1], [2 / 4 + 3 / 20, 1 / 4 + 1 / 20, 1 / 20]),
    ],
)
def test_counts_and_next_state(stages, counts, oracle_counts, expected):
    model = after(stages)
    np.testing.assert_array_equal(model.to_arrays()["transitions/counts"], counts)
    np.testing.assert_array_equal(model.to_arrays()["transitions/oracle_counts"], oracle_counts)
    assert prior(model) == pytest.approx(expected)


def test_a_large_alpha_keeps_sending_frames_to_the_oracle():
    # The third frame: direct 1/5, oracle 4/5 * 2/4. So m = [3] and n = [[2]].
    model = after([0, 0, 0], alpha=4.0, gamma=2.0)
    assert prior(model) == pytest.approx([2 / 6 + 4 / 6 * 3 / 5, 4 / 6 * 2 / 5])


def test_matrices_over_several_steps():
    model = after([0, 0, 0, 1, 0])
    # An unseen pattern has no counts, so its row is the oracle's.
    one_step = np.array([[0.65, 0.3, 0.05], [0.8, 0.1, 0.1], [0.6, 0.2, 0.2]])
    np.testing.assert_allclose(model.transition_matrix(0), np.eye(2, 3))
    np.testing.assert_allclose(model.transition_matrix(), one_step[:2])
    np.testing.assert_allclose(model.transition_matrix(2), (one_step @ one_step)[:2])
    settled = model.transition_matrix(60)
    np.testing.assert_allclose(settled[0], settled[1] @ one_step)
    assert new_filter().transition_matrix(20).shape == (0, 1)


def test_a_new_episode_follows_from_no_state_and_counts_no_transition():
    model = after([0, 0, 0, 1, 0])
    before = model.transition_matrix()
    model.start_episode()
    assert model.current_id == 0
    assert prior(model) == pytest.approx([3 / 5, 1 / 5, 1 / 5])
    assert model.update(*flows([1])[0]).pattern_id == 1
    np.testing.assert_array_equal(model.transition_matrix(), before)


def test_a_pattern_founded_at_the_start_of_an_episode_can_be_reached():
    model = after([0])
    model.start_episode()
    assert model.update(*flows([1])[0]).is_new
    np.testing.assert_allclose(model.transition_matrix(), np.full((2, 3), 1 / 3))


def test_impossible_numbers_are_refused():
    for name in ("alpha", "gamma"):
        with pytest.raises(ParameterError, match=name):
            new_filter(**{name: 0.0})
    for steps in (-1, 1.5):
        with pytest.raises(ParameterError, match="steps"):
            new_filter().transition_matrix(steps)
