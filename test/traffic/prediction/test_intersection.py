"""The whole pipeline on the simulated intersection, seen through a noisy tracker."""

from collections import defaultdict
from dataclasses import asdict, replace

import numpy as np
import pytest
from support.driving import AT_5S

from ihmmgp_ros.arrays import as_points
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.prediction.calibration import REGION_90
from ihmmgp_ros.traffic.prediction.kinematics import MAX_ACCELERATION, MAX_BRAKING, MIN_RADIUS
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.simulation import simulate

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def truth():
    return list(simulate(500, seed=5, actuated=True))


@pytest.fixture(scope="module")
def noisy(truth):
    noise = np.random.default_rng(0).normal
    return [
        replace(batch, positions=noise(batch.positions, 0.1), velocities=noise(batch.velocities, 0.2))
        for batch in truth
    ]


@pytest.fixture(scope="module")
def results(noisy):
    return list(Pipeline().run(noisy))


@pytest.fixture(scope="module")
def outcomes(truth, results):
    """The second half's first paths at 5 s: their errors and covariances, and constant velocity's errors."""
    places = defaultdict(lambda: np.full(2, np.nan))
    for batch in truth:
        places.update(
            {(str(name), batch.stamp_ns): at for name, at in zip(batch.ids, batch.positions, strict=True)}
        )
    cases = []
    for result in results[len(results) // 2 :]:
        latest, paths = result.frame.latest, result.paths
        true = np.array(
            [places[name, at + 5 * 10**9] for name, at in zip(latest.ids, latest.stamps_ns, strict=True)]
        )
        seen, firsts = np.isfinite(true[:, 0]), paths.modes == 0
        guesses = paths.positions[firsts, AT_5S], latest.positions + 5 * latest.velocities
        cases.append(
            ((guesses[0] - true)[seen], paths.covariances[firsts, AT_5S][seen], (guesses[1] - true)[seen])
        )
    return [np.concatenate(column) for column in zip(*cases, strict=True)]


def test_paths_halve_the_error_of_constant_velocity(outcomes):
    errors, _, plain_errors = outcomes
    assert np.hypot(*errors.T).mean() < 0.5 * np.hypot(*plain_errors.T).mean()


def test_the_90_percent_region_holds_about_90_percent(outcomes):
    errors, covariances, _ = outcomes
    inside = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(covariances), errors) < REGION_90
    assert 0.85 < inside.mean() < 0.95


def test_every_track_has_one_to_three_paths_in_order_of_confidence(results):
    for result in results:
        paths = result.paths
        firsts = np.flatnonzero(paths.modes == 0)
        np.testing.assert_equal(paths.track_ids[firsts], result.frame.track_ids)
        np.testing.assert_allclose(np.add.reduceat(paths.confidences, firsts), 1)
        assert (np.diff(paths.confidences)[paths.modes[1:] > 0] <= 0).all()
    assert {mode for result in results for mode in result.paths.modes} == {0, 1, 2}


def test_paths_start_at_the_track_and_can_be_driven(results):
    for result in results:
        paths, latest = result.paths, result.frame.latest
        tracks = np.cumsum(paths.modes == 0) - 1
        np.testing.assert_equal(paths.positions[:, 0], latest.positions[tracks])
        velocities = np.diff(as_points(paths.positions)) / PATH_STEP
        assert (abs(velocities[:, 0] - as_points(latest.velocities[tracks])) < 6).all()

        speeds = abs(velocities)
        accelerations = np.diff(speeds) / PATH_STEP
        assert ((accelerations > -MAX_BRAKING - 1e-6) & (accelerations < MAX_ACCELERATION + 1e-6)).all()
        turns = abs(np.angle(velocities[:, 1:] * velocities[:, :-1].conj())) * (speeds[:, :-1] > 1e-3)
        turn_rates, later = turns * (speeds[:, 1:] > 1e-3) / PATH_STEP, speeds[:, 1:]
        assert ((turn_rates < later / MIN_RADIUS + 1e-6) & (turn_rates * later < MAX_BRAKING + 1e-6)).all()
        assert (np.linalg.eigvalsh(paths.covariances) > 0).all()


def test_cutting_off_the_end_changes_no_earlier_output(noisy, results):
    *shorter, _ = Pipeline().run(noisy[:1003])  # the last frame is itself cut
    assert len(shorter) == 200
    for cut, whole in zip(shorter, results, strict=False):
        for name in ("state", "next_state", "forecast", "paths"):
            np.testing.assert_equal(asdict(getattr(cut, name)), asdict(getattr(whole, name)))
