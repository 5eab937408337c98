import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model.scenes import MOVING_SOLVERS, SOLVERS, UTM, cycle, flows, ids, new_filter, run, same_arrays

from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.model import Assignment, PatternFilter, Upkeep

every_solver = pytest.mark.parametrize("solver", SOLVERS)
seeds = st.integers(0, 2**31)
stage_lists = st.lists(st.integers(0, 3), min_size=1, max_size=10)
EMPTY = (np.empty((0, 2)), np.empty((0, 2)))


def assert_alike(first, second):
    assert ids(first) == ids(second)
    densities = [[assignment.log_likelihood for assignment in both] for both in (first, second)]
    np.testing.assert_allclose(*densities, atol=0.02)


@every_solver
@pytest.mark.parametrize("options", [{}, {"rho": 0.5}, {"estimate_rho": True}, {"upkeep": Upkeep()}])
def test_recurring_fields_are_found(solver, options):
    assignments = run(new_filter(solver, **options), flows(cycle(), solver))
    assert ids(assignments) == cycle()
    assert [index for index, assignment in enumerate(assignments) if assignment.is_new] == [0, 5, 10]


@every_solver
def test_probability_is_prior_times_density_normalised(solver):
    model, place = new_filter(solver), np.zeros((1, 1))
    model.update(place, [[5.0]])
    # The pattern now predicts N(4, 3.2 + 4), a new one N(0, 16 + 4), and each has prior 1/2.
    known, new = np.exp(-0.5 / 7.2) / np.sqrt(7.2), np.exp(-0.5 * 9 / 20) / np.sqrt(20)
    assignment = model.update(place, [[3.0]])
    assert assignment.probability == pytest.approx(known / (known + new))
    assert assignment.log_likelihood == pytest.approx(np.log(known / np.sqrt(2 * np.pi)))


@every_solver
@given(stages=stage_lists, seed=seeds, alpha=st.floats(1e-3, 1e3), gamma=st.floats(1e-3, 1e3))
def test_distributions_sum_to_one(solver, stages, seed, alpha, gamma):
    model = new_filter(solver, alpha=alpha, gamma=gamma, upkeep=Upkeep(3, half_life=6))
    for frame in flows(stages, solver, seed=seed, points=4, noise=3):
        assignment, prior = model.update(*frame), model.next_state()
        assert 0 < assignment.probability <= 1
        assert 0 <= assignment.novelty <= 1
        assert prior.probabilities.sum() + prior.new_pattern_probability == pytest.approx(1)
    for steps in (1, 20, 60):
        assert model.transition_matrix(steps).min() > 0
        np.testing.assert_allclose(model.transition_matrix(steps).sum(axis=1), 1)
    assert model.usage().shares.sum() == pytest.approx(1)


@every_solver
@given(stages=stage_lists, seed=seeds, angle=st.floats(0, 2 * np.pi))
def test_shifting_and_rotating_the_map_changes_nothing(solver, stages, seed, angle):
    frames = flows(stages, solver, seed=seed, noise=3)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    moved = [(locations @ turn + UTM, values @ turn) for locations, values in frames]
    assert_alike(run(new_filter(solver), frames), run(new_filter(solver), moved))


@every_solver
@given(stages=stage_lists, seed=seeds)
def test_the_order_of_points_changes_nothing(solver, stages, seed):
    frames = flows(stages, solver, seed=seed, noise=3)
    orders = np.random.default_rng(seed).random((len(frames), 12)).argsort()
    shuffled = [(frame[0][order], frame[1][order]) for frame, order in zip(frames, orders, strict=True)]
    assert_alike(run(new_filter(solver, rho=0.3), frames), run(new_filter(solver, rho=0.3), shuffled))


@every_solver
def test_an_empty_frame_keeps_the_pattern_and_counts_no_transition(solver):
    model = new_filter(solver)
    assert model.update([], []) == Assignment(-1, 0.0, False, 0.0, 0.0)
    run(model, flows([0, 1], solver))
    before = model.transition_matrix()
    assert model.update(*EMPTY) == Assignment(1, 1.0, False, 0.0, 0.0)
    np.testing.assert_array_equal(model.transition_matrix(), before)
    assert [part.shape for part in model.predict(1, EMPTY[0])] == [(0, 2), (0, 2, 2)]


@every_solver
@pytest.mark.parametrize("points", [1, 200])
def test_one_place_with_one_or_many_points(solver, points):
    model, places = new_filter(solver, estimate_rho=True), np.tile(UTM, (points, 1))
    assignments = run(model, [(places, np.tile([speed, 0], (points, 1))) for speed in (9, 9, -9, -9, 9)])
    assert ids(assignments) == [0, 0, 1, 1, 0]
    shrinkage = 16 / (16 + 4 / (3 * points))
    np.testing.assert_allclose(model.predict(0, [UTM])[0], [[9 * shrinkage, 0]], atol=1e-6)


@every_solver
def test_recognising_changes_nothing_but_the_current_pattern(solver):
    model = new_filter(solver, upkeep=Upkeep(half_life=50))
    assert model.update(*flows([0], solver)[0], learn=False).pattern_id == -1
    run(model, flows(cycle(2), solver))
    before = model.to_arrays()
    assignments = run(model, [*flows([1, 2, 0], solver, seed=1), EMPTY], learn=False)
    assert ids(assignments)[::2] == [1, 0]
    assert not any(assignment.is_new for assignment in assignments)
    model.predict(0, [[500.0, 0.0]])
    assert same_arrays(model.to_arrays(), before | {"current_id": np.array(0)})


@pytest.mark.parametrize("solver", MOVING_SOLVERS)
def test_the_callers_arrays_are_neither_changed_nor_kept(solver):
    frames, model, reference = flows(cycle()), new_filter(solver), new_filter(solver)
    locations, values = np.empty((12, 2)), np.empty((12, 2))
    for frame in frames:
        locations[:], values[:] = frame
        model.update(locations, values)
        np.testing.assert_array_equal([locations, values], frame)
    run(reference, frames)
    assert same_arrays(model.to_arrays(), reference.to_arrays())


@every_solver
@pytest.mark.parametrize(
    ("locations", "values", "message"),
    [
        ([[0, np.nan]], [[0, 0]], "locations holds NaN"),
        ([[0, 0]], [[np.inf, 0]], "values holds NaN, infinite"),
        ([[0, 0]], [[1e200, 0]], "huge"),
        ([[0, 0, 0]], [[0, 0]], r"locations must have shape \(n, 2\)"),
        ([[0, 0]], [0, 0], r"values must have shape \(n, 2\)"),
        ([[0, 0], [1, 1]], [[0, 0]], "one value per location"),
        ([[0, 0], [1]], [[0, 0]], "array of numbers"),
    ],
)
def test_a_bad_frame_is_refused_and_changes_nothing(solver, locations, values, message):
    model = new_filter(solver)
    run(model, flows([0], solver))
    before = model.to_arrays()
    with pytest.raises(InputError, match=message):
        model.update(locations, values)
    assert same_arrays(model.to_arrays(), before)


def test_unknown_patterns_and_used_fields_are_refused():
    model = new_filter()
    run(model, flows([0]))
    with pytest.raises(InputError, match="no pattern 3"):
        model.predict(3, [[0, 0]])
    with pytest.raises(ParameterError, match="another filter"):
        PatternFilter(model.fields)
