"""Bounds that no public result shows, and the refinement behind `fit --refine`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model.scenes import KERNEL, NOISE, conditioned, flows, new_filter, run

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import ExactFields, SparseFields, Upkeep, patterns
from ihmmgp_ros.model.novelty import CAPACITY, OutlierMemory
from ihmmgp_ros.model.refinement import refine
from ihmmgp_ros.model.solvers.sparse.solver import DensityBounds


def test_evidence_is_halved_before_rounding_can_show(monkeypatch):
    monkeypatch.setattr(patterns, "_MOST_WEIGHT", 50)
    model = new_filter(upkeep=Upkeep())
    run(model, flows([0] * 64))
    assert model.to_arrays()["fields/sparse/0/totals"][-1] == 12 * 32
    assert model.usage().frames.tolist() == [64]


def test_the_outliers_are_bounded_and_the_latest_are_kept():
    fields = new_filter().fields
    fields.set_dimensions(1, 1)
    outliers = OutlierMemory(fields)
    for time in range(100):
        outliers.add(np.tile([6e6 + time, 0.0], (100, 1)), 0, time, np.zeros(100))
    assert CAPACITY / 2 < len(outliers) <= CAPACITY
    assert outliers.times[-1] == 99
    plain, with_slack = (
        outliers.distances(np.array([[6e6 + 99, 0]]), np.array([[slack]]))[0] for slack in (0, 0.5)
    )
    np.testing.assert_allclose(
        plain / plain[0], ((99 - outliers.times) / (99 - outliers.times[0])) ** 2, atol=1e-9
    )
    np.testing.assert_allclose(with_slack, (1 - 0.5**2) * plain, atol=1e-9)


@given(
    seed=st.integers(0, 2**31),
    rho=st.floats(-0.9, 0.9) | st.just(0.0),
    estimate_rho=st.booleans(),
    cap=st.sampled_from([None, 15]),
    noise=st.sampled_from([0.01, NOISE]),
)
def test_no_density_exceeds_its_ceiling(seed, rho, estimate_rho, cap, noise):
    fields = SparseFields(KERNEL, noise, rho=rho, estimate_rho=estimate_rho, max_basis_points=cap)
    bounds, rng = DensityBounds(), np.random.default_rng(seed)
    for row in [0, 1, 2, *rng.integers(3, size=10)]:
        conditioned(fields, flows([row], seed=rng, points=6), row)
        frame = fields.observe(*flows([0], seed=rng, points=rng.choice([1, 9]))[0], learn=row == 0)
        densities = np.array([field.fit(frame).log_density for field in fields.patterns])
        assert np.all(densities <= bounds.of(fields.patterns, frame, exempt=0) + 1e-9)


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
