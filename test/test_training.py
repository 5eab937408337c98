"""The making of the pretrained weights, at a small size."""

import numpy as np
import pytest

pytest.importorskip("sumo")

from ihmmgp_ros.traffic.paths.loss import inputs_of, steps_of
from ihmmgp_ros.traffic.paths.network import Network
from ihmmgp_ros.traffic.paths.trainer import PRETRAINED
from training import examples, pretraining, roads, towns, trackers

pytestmark = pytest.mark.slow


def first_error(weights, cases):
    outputs = Network(weights).predict(inputs_of(cases))
    ends = steps_of(outputs, cases)[:, 0, :10].sum(axis=1)
    return np.abs(ends - cases["outcomes"][:, 9]).mean()


def test_a_seed_gives_the_same_weights_and_they_learn():
    random = np.random.default_rng(0)
    batches = trackers.Tracker(random, is_sparse=False).batches(
        roads.roads(12, 20, random), np.zeros(1), np.inf
    )
    cases = examples.collect(batches, examples.ONE_FIELD, 10_000)
    first, again, longer = (
        pretraining.pretrain(cases, steps, np.random.default_rng(1)) for steps in (2, 2, 100)
    )
    np.testing.assert_equal(first, again)
    assert first_error(longer, cases) < 0.7 * first_error(first, cases)


@pytest.mark.parametrize("layout", ["fixed", "roundabout", "motorway"])
def test_sumo_drives_each_layout(layout):
    trajectories, places = towns.town(layout, 20, np.random.default_rng(0))
    points = np.concatenate([each.points for each in trajectories])
    assert np.abs(points[:, None] - places).min() < 15
    assert 5 < max(np.abs(np.diff(each.points)).max() for each in trajectories) / 0.1 < 60


def test_the_shipped_weights_take_under_a_megabyte():
    assert PRETRAINED.stat().st_size < 10**6
