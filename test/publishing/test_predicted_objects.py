import math
from dataclasses import replace

import numpy as np
import pytest
from support.objects import autoware_message, autoware_object
from support.scenes import batch_at

from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.messages.factory import RosbagsFactory, stamp_to_ns
from ihmmgp_ros.formats.messages.track_types import read_tracks
from ihmmgp_ros.publishing.predicted_objects import PredictedObjects
from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.traffic import Paths, Pipeline, Transform
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.tracks import TrackSamples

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
            batch_at(seconds), [ids[number]], autoware_message(make, PACKAGE, seconds, [tracked])
        )
    positions, ones = np.array([path for _, _, path in tracks]), np.ones(len(tracks))
    paths = Paths(ids, stamps_ns, 0 * ones, ones, HORIZONS, positions, np.zeros((*positions.shape, 2)))
    message = objects.make(paths, Frame.from_samples(TrackSamples.empty(), end_ns=500_000_000), "map")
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


def test_objects_in_a_sensors_frame_come_out_whole_in_the_fixed_one():
    pipeline, type_name = Pipeline(), f"{PACKAGE}/msg/TrackedObjects"
    topics = OutputTopics(make, pipeline)
    tracked = autoware_object(make, PACKAGE, 1, 1, (10.0, 0.0, 0.5), 0.0)
    tracked.kinematics.pose_with_covariance.covariance = np.diag([4.0, 1, 0, 0, 0, 0]).ravel()
    message = autoware_message(make, PACKAGE, 0.1, [tracked])
    message.header.frame_id = "base_link"
    to_north = Transform.level(100_000_000, "map", "base_link", 0, 0, math.pi / 2)
    pipeline.push_transforms([replace(to_north, translation=(500.0, 0.0, 30.0))])
    topics.remember(batch := read_tracks(type_name, message, "/tracks"), type_name, message)
    ((_, predicted),) = topics.messages(list(pipeline.run([batch])), {"predicted_objects"})

    start = predicted.objects[0].kinematics.initial_pose_with_covariance
    at, turn, height = (
        start.pose.position,
        start.pose.orientation,
        tracked.kinematics.pose_with_covariance.pose.position.z,
    )
    assert predicted.header.frame_id == "map"
    assert (at.x, at.y, at.z) == pytest.approx((500, 10, 30 + height))
    assert 2 * math.atan2(turn.z, turn.w) == pytest.approx(0.5 + math.pi / 2)
    assert start.covariance[[0, 7]] == pytest.approx([1, 4])
