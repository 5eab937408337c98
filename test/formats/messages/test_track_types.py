from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.bags import make, write_bag
from support.messages import AUTOWARE, CLOUD, cloud
from support.objects import autoware_message, autoware_object, detection, detections_message, radar_message
from support.reading import two_cars

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import ReadOptions, open_recording
from ihmmgp_ros.traffic import RoadUserClass

VEHICLE, CYCLIST, PEDESTRIAN, OTHER = RoadUserClass
DATATYPES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}


def through_bag(message, **options):
    with TemporaryDirectory() as folder:
        bag = write_bag(Path(folder, "bag"), [("/topic", message, 1)])
        with open_recording(bag, ReadOptions(topics=("/topic",), **options)) as recording:
            (batch,) = recording.batches()
    return batch


@given(
    names=st.permutations(["x", "y", "vx", "vy", "id", "intensity"]),
    kinds=st.lists(st.sampled_from(list(DATATYPES)), min_size=6, max_size=6),
    gaps=st.lists(st.integers(0, 5), min_size=6, max_size=6),
    shape=st.tuples(st.integers(1, 3), st.integers(1, 4)),
    row_padding=st.sampled_from([None, 0, 7]),
    big=st.booleans(),
)
def test_any_legal_layout(names, kinds, gaps, shape, row_padding, big):
    values = {name: np.arange(shape[0] * shape[1]) + 20 * index for index, name in enumerate(names)}
    fields, columns, offset = [], [], 0
    for name, kind, gap in zip(names, kinds, gaps, strict=True):
        fields.append(
            make("sensor_msgs/msg/PointField", name=name, offset=offset, datatype=DATATYPES[kind], count=1)
        )
        cells = values[name].astype((">" if big else "<") + kind)[:, None].view(np.uint8)
        columns.append(np.pad(cells, ((0, 0), (0, gap)), constant_values=255))
        offset += columns[-1].shape[1]
    rows = np.pad(np.hstack(columns).reshape(shape[0], -1), ((0, 0), (0, row_padding or 0)))
    message = make(CLOUD, height=shape[0], width=shape[1], fields=fields, is_bigendian=big, point_step=offset)
    message.row_step = 0 if row_padding is None else rows.shape[1]
    message.data = rows.ravel()

    batch = through_bag(message)
    assert batch.ids.tolist() == [str(number) for number in values["id"]]
    assert np.hstack([batch.positions, batch.velocities]).T.tolist() == [
        values[name].tolist() for name in ("x", "y", "vx", "vy")
    ]


@pytest.mark.parametrize("origin", [(604800.0, 5792800.0), (0.0, 0.0)])
def test_utm_keeps_its_precision(origin):
    positions = np.array([[604755.977, 5792823.363], [604795.259, 5792804.167]])
    batch = through_bag(cloud(make, two_cars(0, positions=positions, origin=origin)))
    np.testing.assert_allclose(batch.positions, positions, rtol=0, atol=1e-5)
    assert (batch.origin, batch.stamp_ns, batch.frame_id, batch.topic) == (origin, 10**11, "map", "/topic")


def test_a_cloud_may_lack_velocities_or_points():
    assert through_bag(cloud(make, two_cars(0, velocities=None))).velocities is None
    assert through_bag(make(CLOUD)).positions.shape == (0, 2)


def test_a_cloud_has_only_the_optional_fields_that_it_was_given():
    optional = {"yaw": [np.nan, -1.5], "length": [2, 4.5], "width": [0.5, 0]}
    full, bare = (through_bag(cloud(make, two_cars(0, **each))) for each in (optional, {}))
    np.testing.assert_equal({name: getattr(full, name) for name in optional}, optional)
    assert [getattr(bare, name) for name in (*optional, "classes", "is_vehicle")] == [None] * 5


def test_a_clouds_classes_say_who_is_a_vehicle():
    message = cloud(make, two_cars(0, yaw=[CYCLIST, VEHICLE]))
    message.fields[-1].name = "classes"
    batch = through_bag(message)
    assert (batch.classes.tolist(), batch.is_vehicle.tolist()) == ([CYCLIST, VEHICLE], [False, True])


def test_an_unfamiliar_class_in_a_cloud_is_a_vehicle_and_an_unreadable_field_is_ignored():
    message = cloud(make, two_cars(0, yaw=[np.nan, 2.0], length=[4.0, 4.0], width=[9.0, 1.0]))
    changes = {"yaw": {"name": "classes"}, "length": {"count": 3}}
    message.fields = [replace(field, **changes.get(field.name, {})) for field in message.fields]
    batch = through_bag(message)
    assert (batch.classes.tolist(), batch.length) == ([VEHICLE, PEDESTRIAN], None)


def test_a_point_without_an_id_is_left_for_screening():
    message = cloud(make, two_cars(0, ids=np.array(["-1", "2"])))
    message.data.view("<f8")[3] = np.nan
    assert np.isnan(through_bag(message).positions[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"width": 3}, "do not match"),
        ({"width": 1, "row_step": 0}, "do not match"),
        ({"height": 2, "width": 1, "row_step": 5}, "do not match"),
        ({"height": 0}, "data but no points"),
        ({"point_step": 8}, "does not fit"),
        ({"width": 10**9}, "at most 2,000"),
        ({"fields": []}, "one field named x"),
    ],
)
def test_a_malformed_cloud_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        through_bag(replace(cloud(make, two_cars(0)), **changes))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"name": "v"}, "named vy"), ({"datatype": 0}, "one number"), ({"count": 3}, "one number")],
)
def test_a_malformed_field_is_refused(changes, cause):
    message = cloud(make, two_cars(0))
    message.fields = [replace(field, **changes) if field.name == "vy" else field for field in message.fields]
    with pytest.raises(InputError, match=cause):
        through_bag(message)


def motion(yaw, forward, left=0.0):
    pose = make(
        "geometry_msgs/msg/Pose",
        position=make("geometry_msgs/msg/Point", x=81_000.125, y=4.0),
        orientation=make("geometry_msgs/msg/Quaternion", z=np.sin(yaw / 2), w=np.cos(yaw / 2)),
    )
    return pose, make("geometry_msgs/msg/Twist", linear=make("geometry_msgs/msg/Vector3", x=forward, y=left))


def autoware(package, pose, twist, classes=()):
    kinematics = make(
        f"{package}/msg/TrackedObjectKinematics",
        pose_with_covariance=make("geometry_msgs/msg/PoseWithCovariance", pose=pose),
        twist_with_covariance=make("geometry_msgs/msg/TwistWithCovariance", twist=twist),
    )
    tracked = make(
        f"{package}/msg/TrackedObject",
        object_id=make("unique_identifier_msgs/msg/UUID", uuid=np.arange(16)),
        classification=[
            make(f"{package}/msg/ObjectClassification", label=a, probability=b) for a, b in classes
        ],
        kinematics=kinematics,
    )
    return make(f"{package}/msg/TrackedObjects", objects=[tracked])


@pytest.mark.parametrize("package", AUTOWARE)
@pytest.mark.parametrize(
    ("yaw", "twist", "velocity"), [(np.pi, (10, 0), (-10, 0)), (np.pi / 2, (10, 1), (-1, 10))]
)
def test_autoware_twists_turn_with_the_object(package, yaw, twist, velocity):
    batch = through_bag(autoware(package, *motion(yaw, *twist)))
    np.testing.assert_allclose(batch.velocities, [velocity], atol=1e-12)
    assert batch.positions.tolist() == [[81_000.125, 4.0]]
    assert batch.ids.tolist() == ["000102030405060708090a0b0c0d0e0f"]


@pytest.mark.parametrize(
    ("classes", "is_vehicle"),
    [([(7, 0.2), (5, 0.8)], True), ([(1, 0.2), (6, 0.8)], False), ([(0, 1.0)], False), ([], True)],
)
def test_autoware_goes_by_the_likeliest_class(classes, is_vehicle):
    assert through_bag(autoware(AUTOWARE[0], *motion(0, 1), classes)).is_vehicle.tolist() == [is_vehicle]


def vector(x, y):
    return make("geometry_msgs/msg/Vector3", x=x, y=y, z=1.5)


@pytest.mark.parametrize("package", AUTOWARE)
def test_autoware_gives_classes_sizes_and_the_headings_that_it_is_sure_of(package):
    objects = [autoware_object(make, package, label, label, (0.0, 0.0, -2.0), 1.0) for label in (5, 6, 7, 0)]
    corners = [make("geometry_msgs/msg/Point32", x=x, y=y) for x, y in [(-1.0, 0.0), (2.0, -0.5), (0.0, 1.5)]]
    for item, availability, shape_type in zip(objects, (2, 1, 0, 2), (0, 0, 1, 2), strict=True):
        item.kinematics.orientation_availability = availability
        item.shape = replace(item.shape, type=shape_type, dimensions=vector(2.5, 0.75))
    objects[-1].shape.footprint = make("geometry_msgs/msg/Polygon", points=corners)
    batch = through_bag(autoware_message(make, package, 0.0, objects))
    assert batch.classes.tolist() == [VEHICLE, CYCLIST, PEDESTRIAN, OTHER]
    np.testing.assert_allclose(batch.yaw, [-2, np.nan, np.nan, -2])
    assert (batch.length.tolist(), batch.width.tolist()) == ([2.5, 2.5, 2.5, 3], [0.75, 0.75, 2.5, 2])


@pytest.mark.parametrize(
    ("label", "existence", "is_solid"),
    [(0, 0.1, True), (1, 0.0, True), (9, 0.9, True), (1, 0.03, False), (10, 0.9, False), (11, 0.9, False)],
)
def test_autoware_says_what_is_solid_how_high_it_is_and_how_sure_its_place(label, existence, is_solid):
    item = autoware_object(make, AUTOWARE[0], 1, label, (0.0, 0.0, 0.0), 0.0)
    item.existence_probability, item.shape.dimensions.z = existence, 2.5
    item.kinematics.pose_with_covariance.covariance[[0, 1, 6, 7]] = 5, 4, 4, 5
    batch = through_bag(autoware_message(make, AUTOWARE[0], 1.0, [item]))
    assert (batch.is_solid[0], batch.height[0], batch.position_std[0]) == (is_solid, 2.5, 3)


def test_detections_give_classes_sizes_and_headings_unless_none_is_turned():
    names = ["motorcycle", "e-scooter", "Person", "pedestrian/bicycle", "zeppelin"]
    detections = [detection(make, name, 1.0, [(name, 1.0)]) for name in names]
    detections[0].bbox.size = vector(2.5, 0.75)
    detections[1].bbox.center.orientation.w = 0.0
    batch = through_bag(detections_message(make, 0.0, detections))
    assert batch.classes.tolist() == [VEHICLE, CYCLIST, PEDESTRIAN, OTHER, VEHICLE]
    assert (batch.length[0], batch.width[0], batch.yaw) == (2.5, 0.75, None)
    detections[0].bbox.center = motion(3.0, 0.0)[0]
    np.testing.assert_allclose(
        through_bag(detections_message(make, 0.0, detections)).yaw, [3, np.nan, 0, 0, 0]
    )


def test_radar_tracks_give_classes_and_sizes():
    message = radar_message(make, 0.0, (32005, 32006, 32007, 1, 0))
    message.tracks[0].size = vector(2.5, 0.75)
    batch = through_bag(message)
    assert batch.classes.tolist() == [VEHICLE, CYCLIST, PEDESTRIAN, OTHER, VEHICLE]
    assert (batch.length[0], batch.width[0], batch.yaw) == (2.5, 0.75, None)
    named = through_bag(message, vehicle_classes=("1",))
    assert named.classes.tolist() == [OTHER, CYCLIST, PEDESTRIAN, VEHICLE, OTHER]


def test_carla_twists_are_in_the_map_frame():
    pose, twist = motion(np.pi, 10)
    objects = [
        make("derived_object_msgs/msg/Object", id=label, pose=pose, twist=twist, classification=label)
        for label in range(4, 11)
    ]
    objects[2].shape = make("shape_msgs/msg/SolidPrimitive", type=1, dimensions=[4.5, 1.75, 1.5])
    batch = through_bag(make("derived_object_msgs/msg/ObjectArray", objects=objects))
    assert batch.velocities.tolist() == [[10, 0]] * 7
    assert batch.ids[batch.is_vehicle].tolist() == ["6", "7", "8", "9"]
    assert batch.classes.tolist() == [PEDESTRIAN, CYCLIST, *[VEHICLE] * 4, OTHER]
    assert (batch.length[1:3].tolist(), batch.width[1:3].tolist()) == ([0, 4.5], [0, 1.75])
    assert batch.yaw == pytest.approx(np.pi)


def test_object_lists_may_be_empty_but_not_huge():
    message = autoware(AUTOWARE[0], *motion(0, 1))
    assert through_bag(replace(message, objects=[])).velocities.shape == (0, 2)
    with pytest.raises(InputError, match="2,001 objects"):
        through_bag(replace(message, objects=message.objects * 2001))
