"""A new site learns from the past a few frames at a time, and a crowd is learned from in parts."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from support.scenes import intersection

from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.model import PatternFilter
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch, Transform
from ihmmgp_ros.traffic.frames import MOST_LEARNED, learned_share

pytestmark = pytest.mark.slow

WAIT = 100  # s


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


@pytest.fixture
def updates(monkeypatch):
    """The number of points in each update of any filter."""
    sizes, update = [], PatternFilter.update

    def counted(self, locations, *arguments, **options):
        sizes.append(len(locations))
        return update(self, locations, *arguments, **options)

    monkeypatch.setattr(PatternFilter, "update", counted)
    return sizes


def test_a_site_learns_again_a_few_frames_at_a_time_while_its_old_patterns_answer(updates):
    pipeline, results, per_push = Pipeline(Parameters(path_horizon=0)), [], []
    for batch in driving_off():
        updates.clear()
        results += pipeline.push(batch)
        per_push.append(len(updates))
    assert max(per_push) == 3
    assert sum(per_push) > len(results) + 2 * WAIT
    assert all(result.state.pattern_id >= 0 for result in results[2 * WAIT :])
    (site,) = pipeline.sites
    assert site.watched == len(results) / 2
    assert site.pattern_ids.min() > max(result.state.pattern_id for result in results[: 2 * WAIT])


def test_a_site_catches_up_even_if_every_batch_closes_a_frame():
    pipeline = Pipeline(Parameters(path_horizon=0))
    behind = [
        bool(pipeline.learner.detector.replay.site_ids)
        for batch in driving_off(WAIT + 70)[::5]
        if pipeline.push(batch)
    ]
    assert any(behind[:-1])
    assert not behind[-1]


def test_a_restart_in_the_middle_of_a_replay_gives_the_same_states(tmp_path):
    batches, cut = driving_off(), 10 * (WAIT + 5)
    unbroken = states(Pipeline(Parameters(path_horizon=0)).run(batches))
    first = Pipeline(Parameters(path_horizon=0))
    before = states(first.run(batches[:cut]))
    assert first.learner.detector.replay.site_ids
    save_model(first, tmp_path / "model.npz")
    assert before + states(load_model(tmp_path / "model.npz").run(batches[cut:])) == unbroken


@pytest.mark.parametrize(("algorithm", "most"), [("default", 100), ("paper", 300)])
def test_a_crowd_is_learned_from_in_parts_except_by_the_papers_algorithm(updates, algorithm, most):
    starts, velocities = np.column_stack([np.arange(300) // 20 * 8, np.arange(300) % 20 * 4]), [(5, 0)] * 300
    batches = [
        TrackBatch(row * 10**8, np.arange(300), starts + np.array([row / 2, 0]), velocities)
        for row in range(20)
    ]
    pipeline = Pipeline(Parameters(path_horizon=0, algorithm=algorithm))
    assert {result.state.vehicles for result in pipeline.run(batches)} == {300}
    assert set(updates) == {most}


@pytest.mark.parametrize("count", [0, 1, MOST_LEARNED, MOST_LEARNED + 1, 1000])
def test_every_road_user_of_a_crowd_has_its_turn(count):
    shares = [range(count)[learned_share(count, turn)] for turn in range(8)]
    assert max(map(len, shares)) <= MOST_LEARNED
    turns = Counter(row for share in shares for row in share)
    assert sorted(turns) == list(range(count))
    assert len(set(turns.values())) <= 1
