"""The searches for a crowd are spread over its messages."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from support.driving import AT_5S
from support.scenes import intersection

from ihmmgp_ros.arrays import as_points
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch, frames
from ihmmgp_ros.traffic.frames import MOST_LEARNED
from ihmmgp_ros.traffic.framing import assembler
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex

pytestmark = pytest.mark.slow

COPIES, SPACING = 12, 500.0


@cache
def crowd():
    """Copies of one intersection, too far apart to affect each other."""
    batches = []
    for batch in intersection(120)[600:800]:
        ids = [f"{track} {copy:02}" for copy in range(COPIES) for track in batch.ids]
        positions = np.vstack([batch.positions + np.array([SPACING * copy, 0]) for copy in range(COPIES)])
        batches.append(TrackBatch(batch.stamp_ns, ids, positions, np.tile(batch.velocities, (COPIES, 1))))
    assert min(len(batch.ids) for batch in batches) > 2 * MOST_LEARNED
    return batches


@pytest.fixture
def searched(monkeypatch):
    """The keys in each search."""
    keys, search = [], SnippetIndex.search

    def noted(self, situations, penalties):
        keys.append(situations["key"].tolist())
        return search(self, situations, penalties)

    monkeypatch.setattr(SnippetIndex, "search", noted)
    return keys


def test_no_push_searches_for_the_whole_crowd_and_every_frame_does(searched):
    pipeline, per_push = Pipeline(), []
    pipeline.with_paths = False
    starts = np.column_stack([np.arange(500) // 25 * 10, np.arange(500) % 25 * 4])
    for tick in range(40):
        searched.clear()
        batch = TrackBatch(tick * 10**8, np.arange(500), starts + np.array([tick / 2, 0]), [(5, 0)] * 500)
        pipeline.push(batch, lambda _: None)
        per_push.append({key for keys in searched for key in keys})
    assert max(map(len, per_push[1:])) == MOST_LEARNED
    assert [len(set().union(*per_push[first : first + 5])) for first in range(5, 40, 5)] == [500] * 7


def test_a_crowds_paths_and_answers_change_nothing_that_is_learned():
    pipeline, silent = Pipeline(), Pipeline()
    silent.with_paths = False
    for batch in crowd():
        pipeline.push(batch, lambda _: None)
        silent.push(batch)
    assert len(silent.learner.predictor.index)
    ours, theirs = (
        {name: array for name, array in each.to_arrays().items() if "smoother" not in name}
        for each in (pipeline, silent)
    )
    np.testing.assert_equal(ours, theirs)


def test_a_crowd_gets_the_paths_that_one_search_for_all_would_give(monkeypatch):
    taught = Pipeline()
    list(taught.run(crowd()))

    def ends():
        pipeline, answers = Pipeline(Parameters(learn=False)), []
        pipeline.load_arrays(taught.to_arrays())
        results = [result for batch in crowd()[:60] for result in pipeline.push(batch, answers.append)]
        return [
            np.concatenate([as_points(each.paths.positions[each.paths.modes == 0, AT_5S]) for each in kind])
            for kind in (results, answers)
        ]

    of_frames, of_answers = ends()
    monkeypatch.setattr(frames, "MOST_LEARNED", MAX_TRACKS)
    whole_frames, whole_answers = ends()
    np.testing.assert_allclose(of_frames, whole_frames, rtol=0, atol=1e-3)
    assert 0 < np.abs(of_answers - whole_answers).mean() < 0.1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_crowds_velocities_are_checked_on_its_latest_frames(sign, monkeypatch):
    pipeline, checked, check = Pipeline(Parameters(path_horizon=0)), [], assembler.velocity_warning
    monkeypatch.setattr(assembler, "velocity_warning", lambda some: checked.append(some) or check(some))
    list(pipeline.run(replace(batch, velocities=sign * batch.velocities) for batch in crowd()))
    assert ("wrong sign" in pipeline.warnings().get("velocity", "")) == (sign < 0)
    assert crowd()[-16].stamp_ns < checked[0].stamps_ns.min() < crowd()[-5].stamp_ns
