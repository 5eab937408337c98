from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support.scenes import intersection

from ihmmgp_ros.traffic import Parameters, Pipeline


def warning(positions=np.copy, velocities=np.copy, seconds=5):
    """Return what a pipeline says of the velocities, when these functions spoil the simulated traffic."""
    pipeline = Pipeline(Parameters(path_horizon=0))
    for batch in intersection(100)[500 : 500 + 10 * seconds]:  # most of it goes north or south
        pipeline.push(
            replace(batch, positions=positions(batch.positions), velocities=velocities(batch.velocities))
        )
    return pipeline.warnings().get("velocity")


def test_true_velocities_pass_even_with_a_noisy_tracker():
    noisy = partial(np.random.default_rng(0).normal, scale=0.3)
    assert warning(noisy, noisy, seconds=20) is None


def test_frozen_positions_are_named():
    assert "positions do not move" in warning(positions=np.zeros_like)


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
def test_wrong_velocities_are_named(spoil, symptom):
    assert symptom in warning(velocities=spoil)
