"""ROS's standard types of tracks, and ROS 1 bags."""

import math
from dataclasses import replace

import numpy as np
import pytest
from rosbags import rosbag2
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from support.bags import make, tf_messages, write_bag, write_ros1_bag
from support.messages import AUTOWARE, CLOUD
from support.objects import detection, detections_message, radar_message
from support.reading import read

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import ReadOptions, open_recording
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform

INPUT_TYPES = [
    CLOUD,
    "derived_object_msgs/msg/ObjectArray",
    "vision_msgs/msg/Detection3DArray",
    "radar_msgs/msg/RadarTracks",
    *(f"{package}/msg/{kind}Objects" for package in AUTOWARE for kind in ("Tracked", "Predicted")),
]


def record(path, messages, transforms=()):
    tracks = [("/objects", message, tick * 10**8) for tick, message in enumerate(messages)]
    return write_bag(path, [*tf_messages(transforms, 0), *tracks])


def test_detections_are_tracks_of_their_likeliest_class(tmp_path):
    rows, _ = read(record(tmp_path / "bag", [detections_message(make, tick / 10) for tick in range(5)]))
    assert rows.x[rows.id == "a"].tolist() == pytest.approx(range(5))
    assert rows.groupby("id").is_vehicle.all().to_dict() == {"a": True, "b": False}
    assert rows.vx.isna().all()


def test_a_detection_may_lack_a_box_a_class_or_an_id(tmp_path):
    detections = [
        detection(make, "a", 7.0, [("3", 1.0)], boxed=False),
        detection(make, "b", 8.0, []),
        detection(make, "c", 9.0, [("4", 1.0)]),
        detection(make, "", 10.0, [("3", 1.0)]),
    ]
    bag = record(tmp_path / "bag", [detections_message(make, 1.0, detections)])
    with open_recording(bag, ReadOptions(vehicle_classes=("3",))) as recording:
        (batch,) = recording.batches()
    np.testing.assert_array_equal(batch.positions[:, 0], [7, 8, 9, np.nan])
    assert batch.is_vehicle.tolist() == [True, True, False, True]


def test_radar_tracks_turn_with_their_sensor_and_static_ones_are_no_vehicles(tmp_path):
    mount = Transform(0, "map", "radar", rotation=(0, 0, math.sqrt(0.5), math.sqrt(0.5)), is_static=True)
    messages = [radar_message(make, tick / 10, (2, 1, 0, 32001, 32007), "radar") for tick in range(20)]
    pipeline = Pipeline(Parameters(path_horizon=0))
    pipeline.frame_id = "map"
    with open_recording(record(tmp_path / "bag", messages, [mount])) as recording:
        *_, last = pipeline.run(recording.batches())
    assert last.frame.latest.is_vehicle.tolist() == [True, False, True, True, False]
    np.testing.assert_allclose(last.frame.velocities, [[0, 10]] * 5, atol=1e-9)
    assert read(tmp_path / "bag", vehicle_classes=["1"])[0].is_vehicle.mean() == 0.2


@pytest.mark.parametrize("unmeasured", ["position.z", "velocity.z", "velocity.xyz"])
def test_what_a_radar_does_not_measure_may_be_nan(tmp_path, unmeasured):
    mount = Transform.level(0, "map", "radar", 100.0, 0.0, math.pi / 2)
    messages = [radar_message(make, tick / 10, (2, 2), "radar") for tick in range(20)]
    vector, axes = unmeasured.split(".")
    for track in (track for message in messages for track in message.tracks):
        for axis in axes:
            setattr(getattr(track, vector), axis, math.nan)
    pipeline = Pipeline(Parameters(path_horizon=0))
    pipeline.frame_id = "map"
    with open_recording(record(tmp_path / "bag", messages, [replace(mount, is_static=True)])) as recording:
        *_, last = pipeline.run(recording.batches())
    assert not pipeline.dropped
    np.testing.assert_allclose(last.frame.latest.positions, [[100, 19], [90, 19]])
    np.testing.assert_allclose(last.frame.velocities, [[0, 10]] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("vehicle_classes", "vehicles", "warning"),
    [
        ((), "ab", "unfamiliar classes as motor vehicles: '0', '1'; --vehicle-class names"),
        (("0",), "a", ""),
        (("car",), "", "no sample has such a --vehicle-class; choose from '0', '1'"),
    ],
)
def test_numeric_class_ids_are_listed_until_the_vehicles_are_named(
    tmp_path, caplog, vehicle_classes, vehicles, warning
):
    detections = [
        detection(make, "a", 1.0, [("0", 0.9), ("2", 0.1)]),
        detection(make, "b", 9.0, [("1", 1.0)]),
    ]
    bag = record(tmp_path / "bag", [detections_message(make, 1.0, detections)])
    rows, _ = read(bag, topics=("/objects",), vehicle_classes=vehicle_classes)
    assert "".join(rows.id[rows.is_vehicle]) == vehicles
    assert [warning in each for each in caplog.messages] == [True] * bool(warning)


def test_detections_without_ids_need_a_tracker(tmp_path):
    messages = [detections_message(make, tick / 10, [detection(make, "", 1.0)]) for tick in range(5)]
    with pytest.raises(InputError, match="a tracker must run first"):
        read(record(tmp_path / "bag", messages))


@pytest.mark.parametrize("options", [{}, {"topics": ("/objects",)}])
def test_a_bag_of_autowares_detections_needs_a_tracker_and_hears_what_would_do(tmp_path, options):
    type_name, types = "autoware_perception_msgs/msg/DetectedObjects", get_typestore(Stores.ROS2_HUMBLE)
    types.register(get_types_from_msg("std_msgs/Header header", type_name))
    with rosbag2.Writer(tmp_path / "bag", version=9) as bag:
        bag.write(bag.add_connection("/objects", type_name, typestore=types), 0, bytes(20))
    with pytest.raises(
        InputError, match="DetectedObjects holds untracked detections, so a tracker"
    ) as refusal:
        read(tmp_path / "bag", **options)
    assert all(name in str(refusal.value) for name in INPUT_TYPES)


@pytest.mark.parametrize("compression", [None, *Writer.CompressionFormat])
def test_a_ros_1_bag_is_read_with_its_tf(tmp_path, compression):
    with open_recording(write_ros1_bag(tmp_path / "old.bag", compression)) as recording:
        *_, last = Pipeline(Parameters(path_horizon=0)).run(recording.batches())
        assert recording.dropped == {"malformed message": 1}
    np.testing.assert_allclose(last.frame.latest.positions[0], [9 + 1.8, 2], atol=1e-6)
