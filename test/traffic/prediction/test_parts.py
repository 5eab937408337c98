"""The numerical parts, each against the plain way of getting the same answer."""

import numpy as np
import pytest
from support.driving import drive, frames

from ihmmgp_ros.records import make_records
from ihmmgp_ros.traffic.prediction.calibration import REGION_90, Calibration, PathKind
from ihmmgp_ros.traffic.prediction.geometry import interpolate_rows, weighted_medians
from ihmmgp_ros.traffic.prediction.kinematics import STEPS, feasible_offsets
from ihmmgp_ros.traffic.prediction.modes import MODE
from ihmmgp_ros.traffic.prediction.situations import situations


def scaled(calibration, kinds):
    """Return unit covariances, as the calibration scales them."""
    modes = make_records(MODE, kind=kinds, covariances=np.eye(2))
    return calibration.scale(modes, np.ones(1, bool))["covariances"]


def situations_of(seen):
    return [situations(frame.road_users, frame.statuses) for frame in seen]


def test_rows_are_interpolated_apart():
    rng = np.random.default_rng(0)
    knots, values, wanted = (
        np.sort(rng.normal(size=(5, 7))),
        rng.normal(size=(5, 7)),
        rng.normal(0, 2, (5, 9)),
    )
    expected = [np.interp(*row) for row in zip(wanted, knots, values, strict=True)]
    np.testing.assert_allclose(interpolate_rows(wanted, knots, values), expected, atol=1e-9)


def test_a_turn_that_a_creeping_car_cannot_make_leaves_no_error_in_its_heading():
    lengths, directions = np.array([[0.1, 0.1, 4.0, 4.0]]), np.exp(1j * np.array([[0.0, 0.5, 0.0, 0.0]]))
    np.testing.assert_allclose(np.diff(feasible_offsets(lengths, directions, np.ones(1)))[0, 1:], 4.0)


def test_a_weighted_median_minimises_the_mean_distance():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(4, 9, 3)), rng.random((4, 9))
    costs = np.einsum("rk,rjks->rjs", weights, abs(values[:, :, None] - values[:, None]))
    expected = np.take_along_axis(values, costs.argmin(axis=1)[:, None], axis=1)[:, 0]
    np.testing.assert_equal(weighted_medians(values, weights), expected)


@pytest.mark.parametrize(("noise", "tolerance"), [(0, 0.01), (1, 0.45)])
def test_acceleration_is_exact_when_clean_and_steady_when_noisy(noise, tolerance):
    """Under this noise, the difference over half a second would be off by 0.57 m/s^2."""
    seen = frames([drive("me", 0, 30, lambda seconds: 1j * (5 * seconds + seconds**2 / 2))], noise=noise)
    accelerations = np.concatenate([tracks["acceleration"] for tracks in situations_of(seen)])
    assert np.sqrt(np.mean((accelerations[4:] - 1) ** 2)) < tolerance


def test_the_leader_is_the_nearest_car_ahead_in_the_lane():
    places = {"a me": (0, 5), "behind": (-9, 6), "beside": (4 + 3.5j, 7), "far": (30, 8), "leader": (15, 4)}
    cars = [
        drive(name, 0, 0.5, lambda t, at=at, speed=speed: at + speed * t + 0j)
        for name, (at, speed) in places.items()
    ]
    (tracks,) = situations_of(frames(cars))
    assert tracks["leader_speed"][0] == pytest.approx(4, abs=0.01)
    assert tracks["leader_closeness"][3] == 0


@pytest.mark.parametrize("true_std", [0.4, 5.0])
def test_calibration_finds_the_scale_of_the_errors(true_std):
    rng, calibration, kinds = np.random.default_rng(0), Calibration(), np.full(10, PathKind.MOVING)
    for _ in range(400):
        errors = rng.normal(0, true_std, (10, STEPS, 2)) @ [1, 1j]
        calibration.update(kinds, errors, scaled(calibration, kinds), np.ones((10, STEPS), bool))
    moving, staying = scaled(calibration, [PathKind.MOVING, PathKind.STAYING])[..., 0, 0]
    assert np.exp(-REGION_90 * np.median(moving) / true_std**2 / 2) == pytest.approx(0.1, abs=0.02)
    assert (staying == scaled(Calibration(), [PathKind.STAYING])[..., 0, 0]).all()
