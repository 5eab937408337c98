"""A tracker that reports a velocity of zero, rightly or wrongly."""

import numpy as np
import pytest
from support.driving import AT_5S, as_points, batches_of, drive

from ihmmgp_ros.traffic import Pipeline


def travels(place, duration, noise):
    """Return how far each frame's first path goes east in 5 s."""
    batches = batches_of([drive("me", 0, duration, place)], noise=noise)
    for batch in batches:
        batch.velocities[:] = 0
    paths = np.array([as_points(result.paths.positions[0]) for result in Pipeline().run(batches)])
    return (paths[:, AT_5S] - paths[:, 0]).real


@pytest.mark.parametrize(("speed", "noise"), [(1, 0), (2, 0), (2, 1), (3, 1), (4, 2)])
def test_a_car_that_creeps_is_seen_to_move_until_it_stops(speed, noise):
    ahead = travels(lambda seconds: speed * np.minimum(seconds, 12) + 0j, 18, noise)
    assert ahead[12:24] == pytest.approx(5 * speed, rel=0.3)
    assert np.abs(ahead[-4:]).max() < 1


def test_a_standing_car_whose_box_slides_as_more_of_it_shows_is_sent_nowhere():
    assert travels(lambda seconds: 1.5 * np.clip(seconds - 3, 0, 2) + 0j, 10, noise=0.5).max() < 1
