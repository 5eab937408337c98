"""The numerical parts, each against the plain way of getting the same answer."""

import numpy as np
import pytest
from support.driving import drive, frames

from ihmmgp_ros.traffic.prediction.calibration import REGION_90, Calibration, PathKind, covariances_of
from ihmmgp_ros.traffic.prediction.geometry import interpolate_rows, pairs_in_boxes, weighted_medians
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS, feasible_steps
from ihmmgp_ros.traffic.prediction.modes.selection import confidences_of
from ihmmgp_ros.traffic.prediction.routes import Routes
from ihmmgp_ros.traffic.prediction.situations import situations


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
    np.testing.assert_allclose(feasible_steps(lengths, directions, np.ones(1), np.zeros(1, int))[0, 2:], 4.0)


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


@pytest.mark.parametrize("true_std", [0.4, 4.0])
def test_calibration_finds_the_scale_of_the_errors(true_std):
    rng, calibration, kinds = np.random.default_rng(0), Calibration(), np.full(10, PathKind.MOVING)
    for _ in range(400):
        errors = rng.normal(0, true_std, (10, len(KNOTS), 2))
        calibration.update(kinds, errors / calibration.factors(kinds), np.ones((10, len(KNOTS)), bool))
    moving, staying = calibration.factors(np.array([PathKind.MOVING, PathKind.STAYING]))
    assert np.exp(-REGION_90 * np.median(moving) ** 2 / true_std**2 / 2) == pytest.approx(0.1, abs=0.02)
    assert (staying == Calibration().factors(np.array(PathKind.STAYING))).all()


def test_a_covariance_has_its_deviations_along_and_across_the_direction():
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    covariance = covariances_of(np.array([3.0, 0.5]), np.array(0.6 + 0.8j))
    np.testing.assert_allclose(covariance, turn @ np.diag([9.0, 0.25]) @ turn.T)


def test_the_pairs_in_boxes_are_those_of_a_plain_search():
    rng = np.random.default_rng(0)
    centres, points = 6e6 + rng.normal(0, 20, (2, 40, 2)) @ [1, 1j]
    axes, bounds = np.exp(1j * rng.uniform(0, 7, 40)), rng.uniform(0, 30, (4, 40)) * [[-1], [1], [-1], [1]]
    own, (left, right, low, high) = (points - centres[:, None]) / axes[:, None], bounds[..., None]
    is_inside = (left < own.real) & (own.real < right) & (low < own.imag) & (own.imag < high)
    np.testing.assert_equal(pairs_in_boxes(centres, axes, points, bounds), is_inside.nonzero())


def test_a_route_is_straight_in_its_own_frenet_coordinates_at_any_speed():
    def arc(length):
        return length * np.exp(1j * length * (np.arange(8) + 0.5) / 20)[None]

    frenet = Routes.of(arc(4.0), np.ones(1)).to_frenet(arc(3.0))
    np.testing.assert_allclose(frenet[0, 1:], 3.0, atol=0.01)


def test_unlikely_and_similar_candidates_pass_their_probability_to_the_nearest_mode():
    ends, probabilities = np.array([[0, 0.001, 5, 4.99, 9, 4]]), np.array([[0.5, 0.2, 0.14, 0.01, 0.15, 0]])
    np.testing.assert_allclose(confidences_of(ends, probabilities), [[0.7, 0, 0.15, 0, 0.15, 0]])


def test_no_mode_is_more_confident_than_the_first():
    (confidences,) = confidences_of(np.array([[0.0, 5, 9]]), np.array([[0.2, 0.6, 0.2]]))
    np.testing.assert_allclose(confidences, [0.4, 0.4, 0.2], atol=1e-5)
    assert confidences.argmax() == 0
