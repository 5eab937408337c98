"""The hand-made CDR against rosbags', the poses in it, and answers to input that `fit` would refuse."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support.bags import encoded, known_types, make
from support.messages import AUTOWARE
from support.objects import (
    autoware_message,
    autoware_object,
    predicted_message,
    predicted_path,
    random_objects,
    with_paths,
)
from support.wire import check_batch, check_objects, check_paths, random_paths

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.autoware import read_objects
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.publishing.path_messages import poses_along, predicted_objects, with_added_paths
from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.traffic import LatestPaths, Parameters, Pipeline, Transform

PACKAGE = AUTOWARE[0]
NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=9)


def decode(message):
    decoded = known_types().deserialize_cdr(message.data, message.type_name)
    assert encoded(decoded) == message.data
    return decoded


@given(st.integers(0, 2**60), st.lists(NAMES, max_size=5), NAMES)
def test_paths_decode_to_their_arrays(seed, ids, frame_id):
    check_paths(decode, seed, ids, frame_id)


@pytest.mark.parametrize("package", AUTOWARE)
@given(seed=st.integers(0, 2**60), frame_id=NAMES)
def test_objects_come_back_as_they_came_with_their_paths(package, seed, frame_id):
    check_objects(make, encoded, decode, package, seed, frame_id)


@pytest.mark.parametrize("package", AUTOWARE)
def test_a_message_cut_anywhere_is_refused(package):
    message = random_objects(make, package, np.random.default_rng(14))
    data = encoded(message)
    assert message.objects
    for length in range(0, len(data), 3):
        with pytest.raises(InputError, match=r"malformed|not little-endian"):
            read_objects(Serialised(message.__msgtype__, data[:length]))


def yaws_along(path, yaw, length=1.0):
    state = np.array([*path[0], 0, 0, 0, length * math.sin(yaw / 2), length * math.cos(yaw / 2)])
    (poses,) = poses_along(state[None], path[None])
    assert np.linalg.norm(poses[:, 3:], axis=1) == pytest.approx(1)
    return 2 * np.arctan2(poses[:, 5], poses[:, 6])


def test_a_stopped_car_does_not_spin():
    assert yaws_along(np.random.default_rng(0).normal(0, 0.03, (9, 2)), 1.0) == pytest.approx(1.0)


def test_a_reversing_car_keeps_facing_forward():
    assert yaws_along(np.outer(np.arange(9), [-1, 0]), 0.0) == pytest.approx(0.0)


@pytest.mark.parametrize("length", [1.0, 0.0], ids=["with an orientation", "with none"])
def test_a_turning_car_turns_its_body_all_the_way(length):
    angles = np.linspace(0, math.pi, 9)
    assert yaws_along(
        8 * np.column_stack([np.sin(angles), 1 - np.cos(angles)]), 0.0, length
    ) == pytest.approx(angles, abs=0.2)


def test_poses_climb_from_the_objects_own_height_or_else_stay_level():
    state, path = np.array([[0, 0, 7.0, 0, 0, 0, 1]]), np.outer(np.arange(3.0), [5, 0])[None]
    assert poses_along(state, path, np.array([[40, 40.5, 41.5]]))[0, :, 2].tolist() == [7, 7.5, 8.5]
    assert poses_along(state, path)[0, :, 2].tolist() == [7, 7, 7]


def test_every_object_in_a_crowd_gets_its_own_paths():
    objects = [
        autoware_object(make, PACKAGE, number, 1, (1.0 * number, 0.0, 0.0), 0.0) for number in range(150)
    ]
    message = autoware_message(make, PACKAGE, 0.0, objects)
    tracked = read_objects(serialised(message))
    batch = tracked.batch("/tracks")
    paths = random_paths(np.random.default_rng(0), batch.ids, batch.positions)
    predicted = decode(predicted_objects(tracked, LatestPaths(0, "map", (0, 0), paths), "map"))
    ends = [path.path[-1].position for item in predicted.objects for path in item.kinematics.predicted_paths]
    expected = np.column_stack([paths.positions[:, -1], 2 + paths.heights[:, -1] - paths.heights[:, 0]])
    np.testing.assert_allclose([(end.x, end.y, end.z) for end in ends], expected)


def test_objects_in_a_sensors_frame_come_out_whole_in_the_fixed_one():
    item = autoware_object(make, PACKAGE, 1, 1, (10.0, 0.0, 0.5), 0.0)
    item.kinematics.pose_with_covariance.covariance = np.diag([4.0, 1, 0, 0, 0, 0]).ravel()
    message = autoware_message(make, PACKAGE, 0.1, [item])
    message.header.frame_id = "base_link"
    tracked = read_objects(serialised(message))
    to_north = Transform.level(100_000_000, "map", "base_link", 0, 0, math.pi / 2)
    pipeline, answers = Pipeline(), []
    pipeline.push_transforms([replace(to_north, translation=(500.0, 0.0, 30.0))])
    pipeline.push(tracked.batch("/tracks"), answers.append)
    predicted = decode(predicted_objects(tracked, answers[0], answers[0].frame_id))

    kinematics = predicted.objects[0].kinematics
    start = kinematics.initial_pose_with_covariance
    at, turn = start.pose.position, start.pose.orientation
    assert (predicted.header.frame_id, kinematics.predicted_paths[0].path[0]) == ("map", start.pose)
    assert (at.x, at.y, at.z) == pytest.approx((500, 10, 32))
    assert 2 * math.atan2(turn.z, turn.w) == pytest.approx(0.5 + math.pi / 2)
    assert start.covariance[[0, 7]] == pytest.approx([1, 4])


@pytest.mark.parametrize("package", AUTOWARE)
@pytest.mark.parametrize(
    ("availability", "speed", "is_turned"),
    [(1, -5.0, True), (0, -5.0, True), (2, -5.0, False), (1, 5.0, False), (1, -0.05, False)],
)
def test_an_object_of_unknown_sign_is_turned_to_face_its_motion(package, availability, speed, is_turned):
    message = random_objects(make, package, np.random.default_rng(14))
    item = max(message.objects, key=lambda each: len(each.shape.footprint.points))
    message.objects, given = [item], item.kinematics
    given.orientation_availability, linear = availability, given.twist_with_covariance.twist.linear
    linear.x, linear.y = speed, speed / 10
    tracked, answers = read_objects(serialised(message)), []
    Pipeline().push(tracked.batch("/tracks"), answers.append)
    (ours,) = decode(predicted_objects(tracked, answers[0], "map")).objects

    def in_map(shape, pose, twist, acceleration):
        axes = Rotation.from_quat([getattr(pose.pose.orientation, name) for name in "xyzw"]).as_matrix()
        vectors = [
            twist.twist.linear,
            twist.twist.angular,
            acceleration.accel.linear,
            *shape.footprint.points,
        ]
        both = np.kron(np.eye(2), axes)
        covariances = [both @ each.covariance.reshape(6, 6) @ both.T for each in (twist, acceleration)]
        return np.concatenate(
            [*(axes @ (each.x, each.y, each.z) for each in vectors), *covariances, pose.covariance], None
        )

    motion, names = ours.kinematics, [f"{name}_with_covariance" for name in ("pose", "twist", "acceleration")]
    assert motion.initial_twist_with_covariance.twist.linear.x == (-speed if is_turned else speed)
    assert motion.predicted_paths[0].path[0] == motion.initial_pose_with_covariance.pose
    assert item.shape.footprint.points
    assert in_map(ours.shape, *(getattr(motion, f"initial_{name}") for name in names)) == pytest.approx(
        in_map(item.shape, *(getattr(given, name) for name in names))
    )


def serialised(message):
    return Serialised(message.__msgtype__, encoded(message))


def answered(message, transforms=(), **parameters):
    """Return what goes out for a first message, and why anything was withheld."""
    pipeline, sent = Pipeline(Parameters(**parameters)), []
    topics = OutputTopics(make, pipeline)
    pending = topics.pending_answer(serialised(message))
    pending.tracked = read_objects(serialised(message))
    pipeline.push_transforms(transforms)
    pipeline.push(
        pending.tracked.batch("/objects"),
        lambda latest: sent.extend(topics.answers(latest, pending, {"predicted_objects"})),
    )
    sent += pending.pass_on()
    pipeline.flush()
    return [each for _, each in sent], pending.withheld


@pytest.mark.parametrize("package", AUTOWARE)
@given(seed=st.integers(0, 2**60))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_without_the_added_paths_every_byte_is_the_inputs(package, seed):
    random = np.random.default_rng(seed)

    def paths_of(_):
        return [
            predicted_path(
                make,
                package,
                random.normal(size=(random.choice([0, 1, 2, 30]), 2)) * random.choice([1, 1, 1, math.inf]),
                float(random.choice([0, 0.01, 0.3, 1, 7, math.nan])),
                random.choice([0, 1e-9, 0.1, 0.5]),
            )
            for _ in range(random.integers(4))
        ]

    message = with_paths(make, package, random_objects(make, package, random, "m" * (seed % 9)), paths_of)
    for item in message.objects[::2]:
        item.classification = [make(f"{package}/msg/ObjectClassification", label=1, probability=1.0)]  # a car
    objects = read_objects(serialised(message))
    batch = objects.batch("/objects")
    check_batch(batch, message, "initial_")

    paths = random_paths(random, batch.ids, batch.positions)
    output = decode(with_added_paths(objects, LatestPaths(0, "map", (0, 0), paths)))
    for ours, theirs in zip(output.objects, message.objects, strict=True):
        every, kept = ours.kinematics.predicted_paths, theirs.kinematics.predicted_paths
        limit = min([np.float32(path.confidence) for path in kept if path.confidence > 0], default=not kept)
        for path in every[len(kept) :]:
            assert 0.05 <= path.confidence < min(limit, 1)
            assert path.path[0] == theirs.kinematics.initial_pose_with_covariance.pose
        del every[len(kept) :]
    assert serialised(output) == serialised(message)


@pytest.mark.parametrize(
    ("least", "expected"), [(1.0, [0.64, 0.2, 0.101, 0.051]), (0.5, [0.32, 0.1, 0.0505]), (0.07, [])]
)
def test_only_paths_that_go_out_with_a_confidence_of_005_are_added(least, expected):
    message = predicted_message(make, PACKAGE, 0.0)
    message.objects[0].kinematics.predicted_paths[0].confidence = least
    del message.objects[1]
    given, confidences = read_objects(serialised(message)), np.array([0.64, 0.2, 0.101, 0.051, 0.008])
    paths = replace(
        random_paths(np.random.default_rng(0), given.ids, given.starts[:, :2]),
        modes=np.arange(5),
        confidences=confidences,
        horizons=np.arange(9) / 2,
        positions=np.tile(np.arange(9.0)[:, None] * (-5, 0), (5, 1, 1)),
        heights=None,
    )
    (car,) = decode(with_added_paths(given, LatestPaths(0, "map", (0, 0), paths))).objects
    assert [path.confidence for path in car.kinematics.predicted_paths[1:]] == pytest.approx(expected)


@pytest.mark.parametrize("parameters", [{}, {"fixed_frame": "map"}, {"path_horizon": 0}], ids=str)
def test_without_tf_the_input_goes_out_once_and_unchanged(parameters):
    message = predicted_message(make, PACKAGE, 0.0, "base_link")
    assert answered(message, **parameters) == ([serialised(message)], "")


@pytest.mark.parametrize(
    ("frame_id", "fixed_frame", "parent", "published"),
    [
        ("base_link", "", "", None),
        ("lidar", "", "", None),
        ("lidar", "map", "", None),
        ("odom", "map", "", None),
        ("odom", "", "", None),
        ("earth", "", "", None),
        ("world", "", "", None),
        ("lidar", "", "map", "map"),
        ("lidar", "utm", "utm", "utm"),
        ("pole", "pole", "", "pole"),
        ("/map", "", "", "map"),
        ("", "", "", "map"),
    ],
)
def test_objects_are_withheld_unless_they_are_in_the_planners_frame(frame_id, fixed_frame, parent, published):
    message = autoware_message(make, PACKAGE, 0.0)
    message.header.frame_id = frame_id
    sent, withheld = answered(
        message, [Transform(0, parent, frame_id)] * bool(parent), fixed_frame=fixed_frame
    )
    assert [decode(each).header.frame_id for each in sent] == [published] * bool(published)
    assert (f"would take frame_id '{frame_id}' for map" in withheld) == (not published)


@pytest.mark.parametrize(("fixed_frame", "published"), [("", []), ("map", ["map"])])
def test_objects_that_tf_places_in_a_frame_above_map_are_withheld(fixed_frame, published):
    message = autoware_message(make, PACKAGE, 0.0)
    message.header.frame_id = "base_link"
    tf = [Transform.level(0, "earth", "map", 500, 0, 0), Transform(0, "map", "base_link")]
    sent, withheld = answered(message, tf, fixed_frame=fixed_frame)
    assert [decode(each).header.frame_id for each in sent] == published
    assert ("would take frame_id 'earth' for map" in withheld) == (not published)
