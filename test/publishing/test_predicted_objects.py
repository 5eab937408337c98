import math

import numpy as np
import pytest
from support.objects import autoware_message, autoware_object

from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.messages.factory import RosbagsFactory, stamp_to_ns
from ihmmgp_ros.publishing.predicted_objects import PredictedObjects
from ihmmgp_ros.traffic import Paths

PACKAGE = "autoware_perception_msgs"
HORIZONS = np.arange(9) / 2
make = RosbagsFactory(known_types())


def predict(*tracks):
    """Each track is (seconds, yaw, (9, 2) positions). Return the message, and each one's x, y and yaw."""
    objects = PredictedObjects(make, f"{PACKAGE}/msg/PredictedObjects")
    ids, stamps_ns = np.arange(len(tracks)).astype(str), np.array([round(t * 1e9) for t, _, _ in tracks])
    for number, (seconds, yaw, positions) in enumerate(tracks):
        tracked = autoware_object(make, PACKAGE, number, 1, (*positions[0].tolist(), yaw), 0.0)
        objects.remember(
            stamps_ns[number], [ids[number]], autoware_message(make, PACKAGE, seconds, [tracked])
        )
    positions, ones = np.array([path for _, _, path in tracks]), np.ones(len(tracks))
    paths = Paths(ids, stamps_ns, 0 * ones, ones, HORIZONS, positions, np.zeros((*positions.shape, 2)))
    message = objects.make(paths, 500_000_000, "map")
    known_types().serialize_cdr(message, objects.type_name)
    return message, [
        np.array(
            [(p.position.x, p.position.y, 2 * math.atan2(p.orientation.z, p.orientation.w)) for p in poses]
        )
        for poses in (item.kinematics.predicted_paths[0].path for item in message.objects)
    ]


def test_a_stopped_car_does_not_spin():
    _, (path,) = predict((0.4, 1.0, np.random.default_rng(0).normal(0, 0.03, (9, 2))))
    assert path[:, 2] == pytest.approx(1.0)


def test_a_reversing_car_keeps_facing_forward():
    _, (path,) = predict((0.4, 0.0, np.outer(HORIZONS, [-2, 0])))
    assert path[:, 2] == pytest.approx(0.0)


def test_a_turning_car_turns_its_body_all_the_way():
    angles = np.linspace(0, math.pi, 9)
    _, (path,) = predict((0.4, 0.0, 8 * np.column_stack([np.sin(angles), 1 - np.cos(angles)])))
    assert path[:, 2] == pytest.approx(angles, abs=0.2)


def test_every_path_starts_at_the_messages_stamp():
    east = np.outer(HORIZONS, [10, 0])
    message, (older, newer) = predict((0.1, 0.0, east), (0.4, 0.0, east))
    assert stamp_to_ns(message.header.stamp) == 400_000_000
    assert newer[:, 0] == pytest.approx(10 * HORIZONS)
    assert older[:, 0] == pytest.approx(10 * HORIZONS + 3)
    assert message.objects[0].kinematics.initial_pose_with_covariance.pose.position.x == pytest.approx(3)
