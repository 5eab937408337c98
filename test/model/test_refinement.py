"""The refinement behind `fit --refine`."""

import numpy as np
import pytest
from model.scenes import new_filter

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import ExactFields, SparseFields, Upkeep
from ihmmgp_ros.model.refinement import refine

FLOWS = np.array([[8.0, 0.0], [0.0, 8.0], [-8.0, 0.0]])


def frames_of(stages):
    random = np.random.default_rng(0)
    return [(random.uniform(-15, 15, (6, 2)), random.normal(FLOWS[stage], 1.0, (6, 2))) for stage in stages]


def refined(frames, labels, earlier=None):
    starts = np.arange(len(frames)) == 0
    return refine(lambda: frames, starts, labels, earlier or new_filter(), block=20, max_basis_points=500)


@pytest.mark.parametrize("solver", [SparseFields, ExactFields])
def test_early_mistakes_are_mended_and_a_needless_pattern_goes(solver):
    stages = np.tile(np.repeat([0, 1], 10), 6)
    frames, labels = frames_of(stages), stages.copy()
    labels[10:16] = 0  # a change noticed late
    labels[42:47] = 7  # a twin of pattern 0
    frames[55], labels[55] = (np.zeros((0, 2)), np.zeros((0, 2))), -1
    assert refined(frames, labels, new_filter(solver)).tolist() == stages.tolist()


@pytest.mark.parametrize("before", [0, 40])
def test_patterns_that_were_seen_only_once_stay_apart(before):
    stages = np.repeat([0, 1, 2], [before, 10, 10])
    assert refined(frames_of(stages), stages).tolist() == stages.tolist()


def test_a_pattern_from_an_earlier_day_is_known_by_its_evidence():
    earlier = new_filter()
    for frame in frames_of([2] * 30):
        earlier.update(*frame)
    stages = np.array([1] * 50 + [2] * 3 + [1] * 7)
    assert (
        refined(frames_of(stages), np.full(60, 5), earlier).tolist() == np.where(stages == 2, 0, 5).tolist()
    )


def test_a_filter_learns_the_patterns_that_it_is_told_and_merges_none():
    model, told = new_filter(upkeep=Upkeep()), [9] * 20 + [4] * 20 + [6] * 40
    model.reserve([4, 6, 9], inputs=2, outputs=2)
    for frame, pattern_id in zip(frames_of([0] * 20 + [1] * 60), told, strict=True):
        assert model.update(*frame, told=pattern_id).pattern_id == pattern_id
    assert model.update(np.zeros((0, 2)), np.zeros((0, 2)), told=9).pattern_id == 9
    assert model.usage().frames.tolist() == [20, 40, 21]
    np.testing.assert_allclose(model.predict(9, [[0.0, 0.0]])[0][0], FLOWS[0], atol=1)
    with pytest.raises(InputError, match="must be 10 or more"):
        model.reserve([5], inputs=2, outputs=2)
