"""The mode model alone, on cases whose outcomes are known by construction."""

import numpy as np
import pytest

from ihmmgp_ros.records import make_records
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS, TIMES, TYPICAL_KNOT
from ihmmgp_ros.traffic.prediction.modes.model import ModeModel
from ihmmgp_ros.traffic.prediction.modes.priors import CANDIDATES, PRIOR

pytestmark = pytest.mark.slow

SHAPE = (TIMES[KNOTS] / 5) ** 2


def trained(distances_of, batches):
    """Return the ends at 5 s, and the probabilities, for waiting cars whose first input is 0 and 1."""
    random, model = np.random.default_rng(0), ModeModel()
    offsets = np.linspace(0, 12, CANDIDATES)[:, None] * SHAPE
    priors = make_records(PRIOR, kind=np.ones(64), offsets=offsets, shares=1, first_stds=1)
    priors["inputs"][1::2, 0] = 1
    for _ in range(batches):
        outcomes = distances_of(random.random(64), priors["inputs"][:, 0])[:, None] * SHAPE + 0j
        model.learn(priors, model.predict(priors), outcomes, np.ones(outcomes.shape, bool))
    sets = model.predict(priors[:2])
    return sets["offsets"][..., TYPICAL_KNOT], sets["probabilities"]


def test_it_learns_where_the_other_outcome_lies_and_how_likely_it_is_in_each_situation():
    ends, probabilities = trained(lambda draws, cue: 17.0 * (draws < 0.1 + 0.3 * cue), 200)
    np.testing.assert_allclose((probabilities * (abs(ends - 17) < 1)).sum(axis=1), [0.1, 0.4], atol=0.04)


def test_outcomes_that_are_always_exact_leave_the_other_candidates_within_reach():
    ends, probabilities = trained(lambda draws, _: 0 * draws, 500)
    assert probabilities[:, 0].min() > 0.99
    assert abs(ends).max() < 50
