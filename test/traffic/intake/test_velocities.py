from dataclasses import replace

import numpy as np
import pytest
from support.scenes import intersection

from ihmmgp_ros.traffic.intake.plausibility import velocities_from_positions, velocity_warning
from ihmmgp_ros.traffic.tracks import TrackSamples


def samples_of(stamps_ns, ids, positions, velocities=None):
    positions = np.array(positions, float)
    velocities = np.zeros_like(positions) if velocities is None else velocities
    samples = TrackSamples(np.array(stamps_ns), np.array(ids), positions, velocities, np.ones(len(ids), bool))
    return samples[np.lexsort((samples.stamps_ns, samples.ids))]


@pytest.fixture(scope="module")
def traffic():
    batches = intersection(100)
    stamps_ns = [batch.stamp_ns for batch in batches for _ in batch.ids]
    columns = (
        np.concatenate([getattr(b, name) for b in batches]) for name in ("ids", "positions", "velocities")
    )
    return samples_of(stamps_ns, *columns)


def test_each_track_is_differenced_on_its_own():
    stamps_ns = np.array([0, 2, 4, 8, 4, 0, 30]) * 10**8
    samples = samples_of(stamps_ns, list("aaaabcc"), [(x, 0) for x in (0, 1, 4, 10, 7, 0, -6)])
    np.testing.assert_allclose(velocities_from_positions(samples)[:, 0], [5, 5, 10, 15, np.nan, -2, -2])


def test_true_velocities_pass_even_with_a_noisy_tracker(traffic):
    noise = np.random.default_rng(0).normal(0, 0.3, (2, len(traffic), 2))
    noisy = replace(traffic, positions=traffic.positions + noise[0], velocities=traffic.velocities + noise[1])
    assert velocity_warning(noisy) is None


def test_frozen_positions_are_named(traffic):
    assert "positions do not move" in velocity_warning(replace(traffic, positions=0 * traffic.positions))


@pytest.mark.parametrize(
    ("spoil", "symptom"),
    [
        (lambda v: -v, "wrong sign"),
        (lambda v: v * [1, -1], "wrong sign"),
        (lambda v: v * 3.6, "another unit"),
        (lambda v: v * 0, "zero"),
        (lambda v: v @ [[0, 1], [-1, 0]], "90 degrees"),
        (lambda v: np.column_stack([np.hypot(*v.T), 0 * v[:, 0]]), "disagree"),
    ],
)
def test_wrong_velocities_are_named(traffic, spoil, symptom):
    assert symptom in velocity_warning(replace(traffic, velocities=spoil(traffic.velocities)))
