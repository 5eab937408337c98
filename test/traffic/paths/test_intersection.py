"""The whole pipeline on the simulated intersection, seen through a noisy tracker."""

from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest
from support.driving import AT_5S, as_points
from support.learned import actuated, actuated_results

from ihmmgp_ros.traffic import Pipeline

pytestmark = pytest.mark.slow

PATH_STEP = 0.5  # s
MAX_ACCELERATION, MAX_BRAKING = 4.0, 8.0  # m/s^2
MIN_RADIUS = 3.0  # m
REGION_90 = -2 * np.log(0.1)  # the squared Mahalanobis distance


@pytest.fixture(scope="module")
def results():
    return actuated_results()


@pytest.fixture(scope="module")
def samples():
    """The position and the velocity, by id and stamp."""
    return {
        (name, batch.stamp_ns): sample
        for batch in actuated()[1]
        for name, *sample in zip(batch.ids.tolist(), batch.positions, batch.velocities, strict=True)
    }


def starts_of(paths, samples):
    """Return the (r, 2) positions and velocities that the tracker gave, where the paths start."""
    keys = zip(paths.track_ids.tolist(), paths.stamps_ns.tolist(), strict=True)
    return np.swapaxes([samples[key] for key in keys], 0, 1)


@pytest.fixture(scope="module")
def cases(samples, results):
    """Each track of the second half, with its paths' distances from where it was seen 5 s later."""
    cases = []
    for paths in (result.paths for result in results[len(results) // 2 :]):
        precisions = np.linalg.inv(paths.covariances[:, AT_5S])
        for name, stamp_ns in dict(zip(paths.track_ids, paths.stamps_ns, strict=True)).items():
            if later := samples.get((name, stamp_ns + 5 * 10**9)):
                (start, velocity), true, rows = samples[name, stamp_ns], later[0], paths.track_ids == name
                errors = paths.positions[rows, AT_5S] - true
                case = SimpleNamespace(
                    distances=np.hypot(*errors.T),
                    confidences=paths.confidences[rows],
                    is_inside=np.einsum("ni,nij,nj->n", errors, precisions[rows], errors) < REGION_90,
                    plain_error=np.hypot(*(start + 5 * velocity - true)),
                    speed=np.hypot(*velocity),
                    travelled=np.hypot(*(true - start)),
                )
                cases.append(case)
    return cases


def test_paths_halve_the_error_of_constant_velocity(cases):
    assert np.mean([each.distances[0] for each in cases]) < 0.5 * np.mean(
        [each.plain_error for each in cases]
    )


def test_the_90_percent_region_holds_about_90_percent(cases):
    for is_moving in (False, True):
        assert 0.85 < np.mean([each.is_inside[0] for each in cases if (each.speed > 0.5) == is_moving]) < 0.95


def test_every_track_has_one_to_six_paths_in_order_of_confidence(results):
    for result in results:
        paths = result.paths
        firsts = np.flatnonzero(paths.modes == 0)
        np.testing.assert_equal(paths.track_ids[firsts], result.frame.track_ids)
        np.testing.assert_allclose(np.add.reduceat(paths.confidences, firsts), 1)
        assert (np.diff(paths.confidences)[paths.modes[1:] > 0] <= 0).all()
    assert {mode for result in results for mode in result.paths.modes} == set(range(6))


def test_paths_start_at_the_track_and_can_be_driven(results, samples):
    for paths in (result.paths for result in results):
        starts, measured = starts_of(paths, samples)
        np.testing.assert_equal(paths.positions[:, 0], starts)
        velocities = np.diff(as_points(paths.positions)) / PATH_STEP
        assert (abs(velocities[:, 0] - as_points(measured)) < 6).all()

        speeds = abs(velocities)
        accelerations = np.diff(speeds) / PATH_STEP
        assert ((accelerations > -MAX_BRAKING - 1e-6) & (accelerations < MAX_ACCELERATION + 1e-6)).all()
        turns = abs(np.angle(velocities[:, 1:] * velocities[:, :-1].conj())) * (speeds[:, :-1] > 1e-3)
        turn_rates, later = turns * (speeds[:, 1:] > 1e-3) / PATH_STEP, speeds[:, 1:]
        assert ((turn_rates < later / MIN_RADIUS + 1e-6) & (turn_rates * later < MAX_BRAKING + 1e-6)).all()
        assert (np.linalg.eigvalsh(paths.covariances) > 0).all()


def test_no_ellipse_reaches_further_than_a_car_could(results, samples):
    for paths in (result.paths for result in results):
        speeds = np.hypot(*starts_of(paths, samples)[1].T)[:, None] + 2.0  # the tracker's noise
        reach = speeds * paths.horizons + MAX_ACCELERATION / 2 * paths.horizons**2
        distances = abs(as_points(paths.positions - paths.positions[:, :1]))
        assert (
            distances + np.sqrt(REGION_90 * np.linalg.eigvalsh(paths.covariances)[..., 1]) < reach + 0.5
        ).all()


def test_the_nearest_path_is_much_better_than_the_first_and_the_confidences_say_which_it_is(cases):
    distances = np.array(
        [np.pad(each.distances, (0, 6 - len(each.distances)), constant_values=np.inf) for each in cases]
    )
    assert distances.min(axis=1).mean() < 0.6 * distances[:, 0].mean()
    said = np.concatenate([each.confidences for each in cases])
    was_nearest = np.concatenate([each.distances == each.distances.min() for each in cases])
    assert abs(np.bincount((said * 10).astype(int), said - was_nearest)).sum() / len(said) < 0.04


def test_a_car_that_pulls_away_is_mostly_inside_some_ellipse(cases):
    leaving = [each for each in cases if each.speed < 0.5 and each.travelled > 2]
    assert len(leaving) > 100
    assert np.mean([each.is_inside.any() for each in leaving]) > 0.85


def test_cutting_off_the_end_changes_no_earlier_output(results):
    *shorter, _ = Pipeline().run(actuated()[1][:403])  # the last frame is itself cut
    assert len(shorter) == 80
    for cut, whole in zip(shorter, results, strict=False):
        for name in ("state", "next_state", "forecast", "paths"):
            np.testing.assert_equal(asdict(getattr(cut, name)), asdict(getattr(whole, name)))
