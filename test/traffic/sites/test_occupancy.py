import numpy as np
import pytest

from ihmmgp_ros.traffic.sites.occupancy import Occupancy


def observe(occupancy, pattern_id, positions, speed=0.0):
    occupancy.observe(pattern_id, np.array(positions, float), np.full((len(positions), 2), speed))


def test_merged_patterns_add_up_cell_by_cell():
    occupancy = Occupancy(spacing=4, standing_speed=1, half_life=0)
    observe(occupancy, 0, [(1, 1), (-1, 1)])
    observe(occupancy, 5, [(3, 2)], speed=5)
    occupancy.rename({5: 0})
    _, positions, vehicles, standing = vars(occupancy.places(0)).values()
    assert (positions.tolist(), vehicles.tolist(), standing.tolist()) == (
        [[-1, 1], [2, 1.5]],
        [0.5, 1],
        [1, 0.5],
    )
    assert len(occupancy.places(5).positions) == 0


def test_a_half_life_forgets_where_traffic_no_longer_goes():
    occupancy = Occupancy(spacing=4, standing_speed=1, half_life=2)
    for position in [(0, 0)] + [(40, 0)] * 20:
        observe(occupancy, 0, [position])
    assert occupancy.places(0).positions == pytest.approx(np.array([[40, 0]]))


def test_a_drive_across_a_city_keeps_it_bounded_and_the_busy_cell():
    occupancy = Occupancy(spacing=1, standing_speed=1, half_life=0)
    for step in range(100):
        observe(occupancy, 0, [(-5, -5), *((step, y) for y in range(100))])
    positions = occupancy.places(0).positions
    assert len(positions) <= 4096
    assert positions[0].tolist() == [-5, -5]
