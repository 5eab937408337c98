"""The shapes and colours of fields and paths, for input that is made by hand."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from ihmmgp_ros.traffic import Parameters, Paths, Pipeline, TrackBatch, VelocityField
from ihmmgp_ros.view.colours import pattern_colours, speed_colours
from ihmmgp_ros.view.rviz.road_users import VehicleBodies, path_segments
from ihmmgp_ros.view.shapes import flow_arrows, queue_spots, road_strokes

SPACING = 10 / 3


def field_of(*places):
    """Each place is (speed eastward, std, occupancy, standing share). They lie 20 m apart."""
    speeds, stds, occupancy, standing = np.array(places, float).T
    east = np.array([1.0, 0.0])
    positions = 20.0 * np.arange(len(places))[:, None] * east
    stds = np.column_stack([stds, stds])
    return VelocityField(0, SPACING, positions, speeds[:, None] * east, stds, occupancy, standing)


def paths_of(positions, confidences, modes):
    count, steps, _ = positions.shape
    ids, stamps = np.arange(count).astype(str), np.zeros(count, int)
    covariances = np.zeros((count, steps, 2, 2))
    return Paths(
        ids, stamps, np.array(modes), np.array(confidences), np.arange(steps) / 2, positions, covariances
    )


def test_flow_gets_arrows_a_queue_gets_a_spot_and_a_straggler_gets_neither():
    field = field_of((10, 0.1, 0.1, 0), (0.5, 0.1, 0.8, 0.9), (10, 0.1, 0.001, 0))
    assert flow_arrows(field, Parameters()).corners[:, [0, 4], 0].mean(axis=1) == pytest.approx([0])
    assert queue_spots(field).corners.tolist() == [[[20, 0]]]
    assert len(road_strokes([field]).corners) == 3


def test_arrows_lighten_with_speed_and_fade_with_uncertainty():
    arrows = flow_arrows(field_of((3, 0.1, 0.4, 0), (12, 0.1, 0.1, 0), (12, 3.0, 0.1, 0)), Parameters())
    slow, fast, unsure = arrows.colours[np.argsort(arrows.corners[:, 0, 0])]
    assert slow[:3].sum() < fast[:3].sum()
    assert unsure[:3].tolist() == fast[:3].tolist()
    assert unsure[3] < 0.4 < 0.9 < fast[3]


def test_a_field_of_zero_velocity_has_no_arrow_and_no_nan():
    field = field_of((0, 0.1, 1, 1), (0, 0.1, 1, 0))
    assert len(flow_arrows(field, Parameters()).corners) == len(road_strokes([field]).corners) == 0


def test_a_huge_field_is_drawn_with_few_shapes():
    field = field_of(*[(10, 0.1, 0.1, row % 2) for row in range(4000)])
    counts = [len(shapes.corners) for shapes in (flow_arrows(field, Parameters()), queue_spots(field))]
    assert 0 < min(counts) <= max(counts) <= 80
    assert 0 < len(road_strokes([field]).corners) <= 260


def test_a_vehicle_that_stops_keeps_its_heading():
    def body(bodies, velocity):
        (result,) = Pipeline().run([TrackBatch(0, ["a"], [(0.0, 0.0)], [velocity])])
        return bodies.of(result.frame, SPACING, np.zeros(1)).corners

    bodies = VehicleBodies(least_speed=1.0)
    moving = body(bodies, (0.0, 5.0))
    assert moving[0, 1, 1] > 2
    np.testing.assert_array_equal(body(bodies, (0.1, 0.0)), moving)


def test_a_straight_path_is_one_segment_and_a_turn_keeps_its_shape():
    distances = np.arange(17) * 4.0
    angles = np.clip((distances - 20) / 15, 0, np.pi / 2)
    beyond = np.maximum(distances - 20 - 15 * np.pi / 2, 0)
    turn = np.column_stack(
        [np.minimum(distances, 20) + 15 * np.sin(angles), 15 - 15 * np.cos(angles) + beyond]
    )
    straight, standing = np.column_stack([distances, np.zeros(17)]), np.zeros((17, 2))
    shapes = path_segments(
        paths_of(np.array([straight, turn, standing]), [0.8, 0.2, 1], [0, 1, 0]), SPACING, np.zeros(2)
    )

    assert shapes.corners[0].tolist() == [[0, 0], [64, 0]]
    assert (shapes.colours[0, 3] > shapes.colours[1:, 3]).all()
    drawn = np.concatenate([np.linspace(*segment, 200) for segment in shapes.corners])
    assert np.linalg.norm(turn[:, None] - drawn, axis=2).min(axis=1).max() < 0.8
    assert len(shapes.corners) <= 6


DISTANCES = np.arange(17) * 4.0


def route(distances, bend=0.0):
    """Go east, and after 32 m also `bend` metres north for each further metre."""
    return np.column_stack([distances, bend * np.maximum(distances - 32, 0)])


def test_only_the_likely_modes_show_and_the_less_likely_are_fainter():
    lines = np.array([route(DISTANCES), route(DISTANCES, 1), route(DISTANCES, -1), route(DISTANCES, 3)])
    shapes = path_segments(paths_of(lines, [0.62, 0.25, 0.1, 0.03], range(4)), SPACING, np.zeros(1))
    assert shapes.corners[:, 1].tolist() == [[64, 0], [32, 0], [64, 32], [32, 0], [64, -32]]
    assert shapes.colours[:, 3] == pytest.approx([0.9, 0.35, 0.35, 0.23, 0.23])


def test_a_path_goes_over_a_crest_but_not_under_a_sites_road():
    crest = 100 - np.abs(DISTANCES - 16) / 8
    paths = replace(paths_of(route(DISTANCES)[None], [1], [0]), heights=crest[None])
    shapes = path_segments(paths, SPACING, np.array([10.0]))
    assert (shapes.corners[..., 0].tolist(), shapes.heights.tolist()) == (
        [[0, 16], [16, 64]],
        [[10, 12], [12, 6]],
    )
    assert path_segments(paths, SPACING, np.array([10.0]), np.array([9.0])).heights.min() == 9


def test_in_a_crowd_the_first_paths_are_drawn_before_the_others():
    lines = np.zeros((600, 17, 2))
    lines[:, :, 0], lines[1::2, :, 1] = np.arange(17), 1
    corners = path_segments(paths_of(lines, [0.6, 0.4] * 300, [0, 1] * 300), SPACING, np.zeros(300)).corners
    assert len(corners) == 160
    assert not corners[:, :, 1].any()


def test_colours_can_be_told_apart():
    for first, second in combinations(pattern_colours(range(0, 144, 12)).values(), 2):
        assert np.linalg.norm(np.subtract(first, second)) > 0.15
    assert len(set(pattern_colours(range(200)).values())) == 201
    lightness = speed_colours(np.linspace(0, 1, 20)) @ (0.2126, 0.7152, 0.0722)
    assert (np.diff(lightness) > 0).all()
