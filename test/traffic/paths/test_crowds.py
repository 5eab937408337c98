"""A crowd, which is learned from and searched for in parts."""

from dataclasses import replace

import numpy as np
import pytest
from support.driving import AT_5S, as_points
from support.learned import once
from support.saving import loaded, saved, saved_arrays, snippet_count
from support.scenes import intersection

from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch

pytestmark = pytest.mark.slow

COPIES, SPACING = 12, 500.0
PART = 128  # road users


def crowd(count, copies=COPIES):
    """Copies of one intersection, too far apart to affect each other."""
    batches = []
    for batch in intersection(120)[600:][:count]:
        ids = [f"{track} {copy:02}" for copy in range(copies) for track in batch.ids]
        positions = np.vstack([batch.positions + np.array([SPACING * copy, 0]) for copy in range(copies)])
        batches.append(TrackBatch(batch.stamp_ns, ids, positions, np.tile(batch.velocities, (copies, 1))))
    assert all(len(batch.ids) > 2 * PART if copies == COPIES else len(batch.ids) <= PART for batch in batches)
    return batches


def taught(reply):
    pipeline = Pipeline()
    pipeline.with_paths = bool(reply)
    for batch in crowd(130):
        pipeline.push(batch, reply)
    pipeline.flush()
    return pipeline


@once
def silent_model():
    return saved(taught(None))


def test_a_crowds_paths_and_answers_change_nothing_that_is_learned():
    silent = loaded(silent_model())
    assert snippet_count(silent)
    np.testing.assert_equal(saved_arrays(taught(lambda _: None)), saved_arrays(silent))


def test_a_road_user_gets_the_same_paths_whoever_has_the_turn_and_about_the_same_answers_as_in_no_crowd():
    def ends(copies, delay_ns=0):
        pipeline, answers = loaded(silent_model(), learn=False), []
        batches = [replace(batch, stamp_ns=batch.stamp_ns + delay_ns) for batch in crowd(40, copies)]
        results = [result for batch in batches for result in pipeline.push(batch, answers.append)]
        return [np.concatenate([first_ends(each.paths) for each in kind]) for kind in (results, answers)]

    def first_ends(paths):
        return as_points(paths.positions[paths.modes == 0, AT_5S])

    of_frames, of_answers = ends(COPIES)
    np.testing.assert_allclose(ends(COPIES, delay_ns=5 * 10**8)[0], of_frames, rtol=0, atol=1e-3)
    assert np.abs(of_answers[of_answers.real < 1.5 * SPACING] - ends(2)[1]).mean() < 0.1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_crowds_velocities_are_checked_on_its_latest_frames(sign):
    pipeline, signs = Pipeline(Parameters(path_horizon=0)), [-sign] * 35 + [sign] * 15
    list(pipeline.run(replace(b, velocities=s * b.velocities) for b, s in zip(crowd(50), signs, strict=True)))
    assert ("wrong sign" in pipeline.warnings().get("velocity", "")) == (sign < 0)
