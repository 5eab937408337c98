"""A new site learns from the past a few frames at a time, and a crowd is learned from in parts."""

from dataclasses import replace

import numpy as np
import pytest
from support.learned import Run, once
from support.saving import loaded, saved
from support.scenes import intersection

from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch, Transform

pytestmark = pytest.mark.slow

WAIT, CUT = 100, 105  # s


def driving_off(seconds=WAIT + 20):
    """A vehicle waits at an intersection, and then creeps through it."""
    return [
        replace(
            batch,
            transforms=[
                Transform.level(batch.stamp_ns, "map", "base_link", max(row / 10 - WAIT, 0) - 20, 0.0, 0.0)
            ],
        )
        for row, batch in enumerate(intersection(170)[: 10 * seconds])
    ]


def states(results):
    return [(result.site_id, result.state.pattern_id, result.state.age) for result in results]


@once
def driven_off():
    pipeline, batches = Pipeline(Parameters(path_horizon=0)), driving_off()
    results = list(pipeline.run(batches[: 10 * CUT]))
    model = saved(pipeline)
    return Run([*results, *pipeline.run(batches[10 * CUT :])], model)


def frames_until_relearned(results):
    """Return how many still show the patterns from before the vehicle drove off."""
    latest_old = max(result.state.pattern_id for result in results[: 2 * WAIT])
    is_new = [result.sites[0].site.pattern_ids.min() > latest_old for result in results[2 * WAIT :]]
    assert is_new[-1]
    assert results[-1].sites[0].site.watched == len(results) / 2
    return is_new.index(True)


def test_a_site_learns_again_a_few_frames_at_a_time_while_its_old_patterns_answer():
    results = driven_off().results
    # At most three frames with each of the four batches that close none.
    assert frames_until_relearned(results) >= 2 * WAIT / (3 * 4 - 1)
    assert all(result.state.pattern_id >= 0 for result in results[2 * WAIT :])
    assert len(results[-1].sites) == 1


def test_a_site_catches_up_even_if_every_batch_closes_a_frame():
    results = list(Pipeline(Parameters(path_horizon=0)).run(driving_off(WAIT + 70)[::5]))
    assert frames_until_relearned(results) >= 2 * WAIT / (3 - 1)


def test_a_restart_in_the_middle_of_a_replay_gives_the_same_states():
    unbroken = driven_off()
    assert frames_until_relearned(unbroken.results) > 2 * (CUT - WAIT)
    resumed = loaded(unbroken.model, path_horizon=0).run(driving_off()[10 * CUT :])
    assert states(resumed) == states(unbroken.results[2 * CUT :])


@pytest.mark.parametrize(("algorithm", "most"), [("default", 100), ("paper", 300)])
def test_a_crowd_is_learned_from_in_parts_except_by_the_papers_algorithm(algorithm, most):
    starts, velocities = np.column_stack([np.arange(300) // 20 * 8, np.arange(300) % 20 * 4]), [(5, 0)] * 300
    batches = [
        TrackBatch(row * 10**8, np.arange(300), starts + np.array([row / 2, 0]), velocities)
        for row in range(20)
    ]
    pipeline = Pipeline(Parameters(path_horizon=0, algorithm=algorithm))
    assert {result.state.vehicles for result in pipeline.run(batches)} == {300}
    assert pipeline.field().occupancy.sum() == pytest.approx(most)


@pytest.mark.parametrize("count", [1, 128, 129, 1000])
def test_every_road_user_of_a_crowd_has_its_turn(count):
    places = 4.0 * np.column_stack(np.divmod(np.arange(count), 32))
    pipeline = Pipeline(Parameters(path_horizon=0))
    list(pipeline.run(TrackBatch(row * 5 * 10**8, np.arange(count), places, 0 * places) for row in range(8)))
    shares = pipeline.field().occupancy
    assert shares.sum() <= 128
    assert shares.tolist() == [shares[0]] * count
