"""The tracker measures the scene's scale, and no parameter of the fields bears on it."""

from dataclasses import replace

import numpy as np
import pytest
from support.driving import batches_of, drive, straight
from support.scenes import intersection, tidal_flow

from ihmmgp_ros.traffic import Parameters, Pipeline


def frames_of(batches, factor=1.0, **parameters):
    scaled = (replace(b, positions=b.positions * factor, velocities=b.velocities * factor) for b in batches)
    return [result.frame for result in Pipeline(Parameters(path_horizon=0, **parameters)).run(scaled)]


def test_signal_std_changes_no_road_user():
    usual, narrow = (frames_of(intersection(20), signal_std=std)[-1] for std in (4, 0.1))
    assert (usual.road_users == narrow.road_users).all()
    assert (usual.scale, narrow.scale) == (1, 1)


def test_cars_too_close_for_a_road_are_a_model_at_once():
    assert frames_of(tidal_flow(0, 2), 0.02)[1].scale == pytest.approx(0.02, rel=0.3)


def test_cars_that_stay_slow_are_a_model_until_one_is_fast():
    slow = drive("toy", 0, 15, lambda seconds: straight(seconds) / 10)
    scales = [frame.scale for frame in frames_of(batches_of([slow, drive("car", 15, 2, straight)]))]
    assert (scales[10], scales[25], scales[-1]) == (1, pytest.approx(0.1, rel=0.3), 1)


def test_a_queue_at_a_red_light_is_no_model():
    queue = [drive(row, 0, 30, lambda seconds, x=6.0 * row: 0j * seconds + x) for row in range(8)]
    assert np.unique([frame.scale for frame in frames_of(batches_of(queue, noise=1))]).tolist() == [1]
