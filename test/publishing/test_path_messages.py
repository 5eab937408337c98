"""The hand-made CDR, against rosbags', and the poses in it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support.messages import AUTOWARE
from support.objects import autoware_message, autoware_object, random_objects
from support.scenes import stream
from support.wire import check_objects, check_paths, random_paths

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.messages.autoware import read_objects
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.factory import RosbagsFactory, stamp_to_ns
from ihmmgp_ros.publishing.path_messages import poses_along, predicted_objects
from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.traffic import LatestPaths, Pipeline, Transform

PACKAGE = AUTOWARE[0]
NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=9)
make = RosbagsFactory(known_types())


def encode(message):
    return bytes(known_types().serialize_cdr(message, message.__msgtype__))


def decode(message):
    decoded = known_types().deserialize_cdr(message.data, message.type_name)
    assert encode(decoded) == message.data
    return decoded


@given(st.integers(0, 2**60), st.lists(NAMES, max_size=5), NAMES)
def test_paths_decode_to_their_arrays(seed, ids, frame_id):
    check_paths(decode, seed, ids, frame_id)


@pytest.mark.parametrize("package", AUTOWARE)
@given(seed=st.integers(0, 2**60), frame_id=NAMES)
def test_objects_come_back_as_they_came_with_their_paths(package, seed, frame_id):
    check_objects(make, encode, decode, package, seed, frame_id)


@pytest.mark.parametrize("package", AUTOWARE)
def test_a_message_cut_anywhere_is_refused(package):
    message = random_objects(make, package, np.random.default_rng(14))
    data = encode(message)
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
    tracked = read_objects(Serialised(message.__msgtype__, encode(message)))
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
    tracked = read_objects(Serialised(message.__msgtype__, encode(message)))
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
    tracked, answers = read_objects(Serialised(message.__msgtype__, encode(message))), []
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


def test_a_frames_paths_say_that_the_road_is_clear_only_if_the_tracker_did():
    nobody = {"ids": [], "positions": np.empty((0, 2)), "velocities": np.empty((0, 2))}
    pipeline = Pipeline()
    results = list(
        pipeline.run(stream(0, 1) + stream(2.2, 2.5) + stream(2.5, 3, **nobody) + stream(3.5, 4, **nobody))
    )
    messages = [decode(message) for _, message in OutputTopics(make, pipeline).messages(results, {"paths"})]
    assert [stamp_to_ns(message.header.stamp) / 5e8 for message in messages] == [1, 2, 3, 4, 5, 6, 7, 8]
    assert [bool(message.paths) for message in messages] == [True] * 5 + [False] * 3
    assert max(stamp_to_ns(path.stamp) for path in messages[3].paths) == 900_000_000
