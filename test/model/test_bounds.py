"""Bounds that no public result shows."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from model.scenes import KERNEL, NOISE, conditioned, flows, new_filter, run

from ihmmgp_ros.model import SparseFields, Upkeep, patterns
from ihmmgp_ros.model.novelty import CAPACITY, OutlierMemory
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
