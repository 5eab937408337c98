import numpy as np
import pytest
from model.scenes import KERNEL, NOISE, SOLVERS, cycle, flow, flows, ids, new_filter, run

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.model import PatternFilter, SparseFields, Upkeep

every_solver = pytest.mark.parametrize("solver", SOLVERS)


def with_twins(solver, **options):
    """Patterns 0 and 2 hold the same field, and 2 is the current one."""
    frames = flows([0] * 10 + [2] * 10 + [0] * 10, solver, points=30, noise=0.3)
    fields = solver(KERNEL, NOISE)
    model = PatternFilter(fields, **options)
    run(model, frames[:20])
    fields.score = lambda frame, _: {2: (fields.patterns[2:] or [fields.prior])[0].fit(frame)}
    run(model, frames[20:])
    del fields.score
    return model


@every_solver
def test_twins_merge_into_the_older_id_and_their_counts_add(solver):
    model = with_twins(solver, upkeep=Upkeep())
    before, merging = run(model, flows([0, 0], solver, seed=1, points=30))
    assert (before.pattern_id, before.merged) == (2, {})
    assert (merging.pattern_id, merging.merged, model.current_id) == (0, {2: 0}, 0)
    assert model.usage().frames.tolist() == [22, 10]
    assert model.to_arrays()["transitions/counts"].tolist() == [[20, 1], [1, 9]]
    assert ids(run(model, flows([2, 1], solver, points=30))) == [1, 3]
    assert model.usage().mean_durations[0] == 11


@pytest.mark.parametrize("settings", [None, Upkeep(merge_distance=0)])
def test_without_merging_twins_stay(settings):
    model = with_twins(SparseFields, upkeep=settings)
    run(model, flows([0] * 40))
    assert model.pattern_ids.tolist() == [0, 1, 2]


def test_patterns_that_differ_in_one_stream_among_many_queues_stay_apart():
    rng = np.random.default_rng(0)
    queues, stream = rng.uniform(-20, 0, (40, 2)), rng.uniform(30, 40, (3, 2))
    places = np.vstack([queues, stream])
    frames = [(places, np.vstack([0 * queues, flow(stage, stream)])) for stage in cycle(2, 16, 6)]
    model = new_filter(upkeep=Upkeep())
    assert ids(run(model, [(places[-8:], values[-8:]) for _, values in frames[:32]])) == cycle(2, 16, 1)
    assert ids(run(model, frames)) == cycle(2, 16, 6)


@every_solver
def test_at_the_cap_the_rare_and_stale_pattern_goes_and_its_id_is_not_used_again(solver):
    model = new_filter(solver, upkeep=Upkeep(max_patterns=3))
    assignments = run(model, flows([0] * 10 + [1, 2, 3, 1], solver))
    assert ids(assignments[10:]) == [1, 2, 3, 4]
    assert [assignment.retired for assignment in assignments[10:]] == [(), (), (1,), (2,)]
    assert model.pattern_ids.tolist() == [0, 3, 4]
    assert model.transition_matrix().shape == (3, 4)
    assert ids(run(model, flows([3, 0], solver))) == [3, 0]


def test_a_model_loaded_under_a_lower_cap_shrinks_at_its_next_frame():
    model, resumed = new_filter(), new_filter(upkeep=Upkeep(max_patterns=1))
    run(model, flows([0, 1, 2]))
    resumed.load_arrays(model.to_arrays())
    assert sorted(resumed.update(*flows([1])[0]).retired) == [0, 2]


@every_solver
def test_a_half_life_lets_a_field_follow_a_change(solver):
    place, means = np.zeros((1, 1)), []
    for half_life in (0, 16):
        model = new_filter(solver, upkeep=Upkeep(half_life=half_life))
        run(model, [(place, [[5.0]])] * 128 + [(place, [[7.0]])] * 32)
        means.append(model.predict(0, place)[0].item())
    # After two half-lives, the new value holds three quarters of the weight.
    assert means == pytest.approx([5.4, 6.5], abs=0.1)


@every_solver
def test_a_forgotten_pattern_is_retired(solver):
    model = new_filter(solver, upkeep=Upkeep(half_life=8))
    assignments = run(model, flows([0] + [1] * 40, solver, points=4) + [([], [])] * 20)
    # One frame's weight falls to a hundredth in 6.6 half-lives.
    assert [index for index, assignment in enumerate(assignments) if assignment.retired] == [53]
    assert model.pattern_ids.tolist() == [1]


@pytest.mark.parametrize("bad", [{"max_patterns": 0}, {"half_life": -1}, {"merge_distance": np.nan}])
def test_impossible_settings_are_refused(bad):
    with pytest.raises(ParameterError, match=next(iter(bad))):
        Upkeep(**bad)


def test_a_pattern_that_never_recurs_goes_and_one_that_held_for_longer_stays():
    model = new_filter(upkeep=Upkeep())
    run(model, flows([0] * 20 + [1, 2]))
    idle = [model.update(np.zeros((0, 2)), np.zeros((0, 2))) for _ in range(7260)]
    assert [(frame >= 7199, each.retired) for frame, each in enumerate(idle) if each.retired] == [
        (True, (1,))
    ]
    assert model.pattern_ids.tolist() == [0, 2]
