"""ROS's standard types of tracks, and ROS 1 bags."""

import math
from dataclasses import replace

import numpy as np
import pytest
from rosbags import rosbag2
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from support.objects import detection, detections_message, radar_message
from support.reading import read, two_cars

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.reader import open_bag
from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.factory import RosbagsFactory
from ihmmgp_ros.formats.messages.point_cloud import make_cloud
from ihmmgp_ros.formats.messages.track_types import INPUT_TYPES, read_tracks
from ihmmgp_ros.formats.messages.transforms import make_transforms
from ihmmgp_ros.formats.recording import open_recording
from ihmmgp_ros.traffic import Pipeline, Transform

make = RosbagsFactory(known_types())


def record(path, messages, transforms=()):
    with BagWriter(path) as bag:
        bag.write_transforms(transforms, 0)
        for tick, message in enumerate(messages):
            bag.write("/objects", message, tick * 10**8)
    return path


def test_detections_are_tracks_of_their_likeliest_class(tmp_path):
    rows, _ = read(record(tmp_path / "bag", [detections_message(make, tick / 10) for tick in range(5)]))
    assert rows.x[rows.id == "a"].tolist() == pytest.approx(range(5))
    assert rows.groupby("id").is_vehicle.all().to_dict() == {"a": True, "b": False}
    assert rows.vx.isna().all()


def test_a_detection_may_lack_a_box_a_class_or_an_id():
    detections = [
        detection(make, "a", 7.0, [("3", 1.0)], boxed=False),
        detection(make, "b", 8.0, []),
        detection(make, "c", 9.0, [("4", 1.0)]),
        detection(make, "", 10.0, [("3", 1.0)]),
    ]
    message = detections_message(make, 1.0, detections)
    batch = read_tracks(message.__msgtype__, message, vehicle_classes=("3",))
    np.testing.assert_array_equal(batch.positions[:, 0], [7, 8, 9, np.nan])
    assert batch.is_vehicle.tolist() == [True, True, False, True]


def test_radar_tracks_turn_with_their_sensor_and_static_ones_are_no_vehicles(tmp_path):
    mount = Transform(0, "map", "radar", rotation=(0, 0, math.sqrt(0.5), math.sqrt(0.5)), is_static=True)
    messages = [radar_message(make, tick / 10, (2, 1, 0, 32001, 32007), "radar") for tick in range(20)]
    pipeline = Pipeline()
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
    pipeline = Pipeline()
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


@pytest.fixture(params=[None, *Writer.CompressionFormat])
def ros1_bag(tmp_path, request):
    """Clouds in base_link, whose pose comes in the message of ROS 1's first tf, and one broken cloud."""
    types = get_typestore(Stores.ROS1_NOETIC)
    types.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf/msg/tfMessage"))
    factory = RosbagsFactory(types)

    def make_old(name, /, **fields):
        return factory("tf/msg/tfMessage" if name.startswith("tf2") else name, **fields)

    writer = Writer(tmp_path / "old.bag")
    if request.param:
        writer.set_compression(request.param)
    with writer:
        tf = writer.add_connection("/tf", "tf/msg/tfMessage", typestore=types)
        tracks = writer.add_connection("/tracks", "sensor_msgs/msg/PointCloud2", typestore=types, latching=1)
        for step in range(10):
            batch = two_cars(step, frame_id="/base_link")
            pose = Transform.level(batch.stamp_ns, "/map", "/base_link", 0.2 * step, 0.0, 0.0)
            for topic, message in (
                (tf, make_transforms(make_old, [pose])),
                (tracks, make_cloud(make_old, batch)),
            ):
                writer.write(topic, batch.stamp_ns, types.serialize_ros1(message, topic.msgtype))
        writer.write(tracks, batch.stamp_ns + 1, b"broken")
    return tmp_path / "old.bag"


def test_a_ros_1_bag_is_read_with_its_tf(ros1_bag):
    with open_recording(ros1_bag) as recording:
        *_, last = Pipeline().run(recording.batches())
        assert recording.dropped == {"malformed message": 1}
    np.testing.assert_allclose(last.frame.latest.positions[0], [9 + 1.8, 2], atol=1e-6)
    with open_bag(ros1_bag) as bag:
        assert [topic.latched for topic in bag.topics] == [False, True]
        raw = next(bag.messages(["/tracks"]))
    assert known_types().deserialize_cdr(raw.data, raw.type_name).width == 2  # as `replay` sends it
