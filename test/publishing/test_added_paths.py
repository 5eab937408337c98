"""What goes out on ~/predicted_objects, beside another predictor and without tf."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.messages import AUTOWARE
from support.objects import autoware_message, predicted_message, predicted_path, random_objects, with_paths
from support.wire import check_batch, random_paths

from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.messages.autoware import read_objects
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.factory import RosbagsFactory
from ihmmgp_ros.publishing.path_messages import with_added_paths
from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.traffic import LatestPaths, Parameters, Pipeline, Transform

PACKAGE = AUTOWARE[0]
UNKNOWN, CAR, TRUCK, BUS, TRAILER, MOTORCYCLE, BICYCLE, PEDESTRIAN, ANIMAL = range(9)
make = RosbagsFactory(known_types())


def classification(labels, package=PACKAGE):
    return [
        make(f"{package}/msg/ObjectClassification", label=label, probability=probability)
        for label, probability in labels
    ]


def serialised(message):
    return Serialised(message.__msgtype__, bytes(known_types().serialize_cdr(message, message.__msgtype__)))


def decoded(message):
    return known_types().deserialize_cdr(message.data, message.type_name)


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
        item.classification = classification([(CAR, 1.0)], package)
    objects = read_objects(serialised(message))
    batch = objects.batch("/objects")
    check_batch(batch, message, "initial_")

    paths = random_paths(random, batch.ids, batch.positions)
    output = decoded(with_added_paths(objects, LatestPaths(0, "map", (0, 0), paths)))
    for ours, theirs in zip(output.objects, message.objects, strict=True):
        every, kept = ours.kinematics.predicted_paths, theirs.kinematics.predicted_paths
        limit = min([np.float32(path.confidence) for path in kept if path.confidence > 0], default=not kept)
        for path in every[len(kept) :]:
            assert 0.05 <= path.confidence < min(limit, 1)
            assert path.path[0] == theirs.kinematics.initial_pose_with_covariance.pose
        del every[len(kept) :]
    assert serialised(output) == serialised(message)


def added_confidences(paths, package=PACKAGE):
    """Of our one path, which goes west at 10 m/s for 8 s, for a car that has these already."""
    message = autoware_message(make, package, 0.0)
    del message.objects[1]
    (output,), _ = answered(with_paths(make, package, message, lambda _: paths))
    every = decoded(output).objects[0].kinematics.predicted_paths
    return [
        path.confidence
        for path in every[len(paths) :]
        if path.path[4].position.x == pytest.approx(-20, abs=1)
    ][:1]


def westward(speed, seconds, time_step=0.5, confidence=0.5, package=PACKAGE):
    points = [(-speed * time, 0) for time in np.arange(0, seconds + 0.01, time_step)]
    return predicted_path(make, package, points, confidence, time_step)


@pytest.mark.parametrize("time_step", [0.1, 0.5, 1.0])
def test_a_path_is_added_only_if_it_leaves_all_of_the_inputs_while_they_last(time_step):
    assert added_confidences([westward(5, 2, time_step)])
    assert not added_confidences([westward(5, 2, time_step), westward(10, 1, time_step)])


def test_added_paths_rank_below_every_path_of_the_input():
    (alone,) = added_confidences([])
    paths = [westward(5, 8, confidence=confidence) for confidence in (0.75, 0.25, 0.0)]
    assert added_confidences(paths) == [pytest.approx(0.25 * alone)]
    assert not added_confidences(paths[2:])


@pytest.mark.parametrize(
    ("labels", "is_added"),
    [
        *[([(label, 1.0)], True) for label in (CAR, TRUCK, BUS, TRAILER)],
        *[([(label, 1.0)], False) for label in (UNKNOWN, MOTORCYCLE, BICYCLE, PEDESTRIAN, ANIMAL)],
        ([], False),
        ([(PEDESTRIAN, 0.25), (CAR, 0.75)], False),
        ([(CAR, 0.25), (BICYCLE, 0.75)], False),
        ([(CAR, 0.75), (UNKNOWN, 0.25)], True),
    ],
    ids=str,
)
def test_nothing_is_added_to_what_a_planner_may_take_for_a_crosswalk_user(labels, is_added):
    message = predicted_message(make, PACKAGE, 0.0)
    message.objects[0].classification = classification(labels)
    (output,), _ = answered(message)
    assert (output != serialised(message)) == is_added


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
    (car,) = decoded(with_added_paths(given, LatestPaths(0, "map", (0, 0), paths))).objects
    assert [path.confidence for path in car.kinematics.predicted_paths[1:]] == pytest.approx(expected)


def test_the_older_messages_bound_on_paths_holds():
    message = autoware_message(make, AUTOWARE[1], 0.0)
    message.objects[1].classification = classification([(CAR, 1.0)], AUTOWARE[1])
    paths = [westward(5, 3, package=AUTOWARE[1])] * 99
    (output,), _ = answered(with_paths(make, AUTOWARE[1], message, lambda _: paths))
    assert [len(item.kinematics.predicted_paths) for item in decoded(output).objects] == [100, 100]


@pytest.mark.parametrize("x", [math.nan, math.inf, 1e300])
def test_an_object_at_an_impossible_place_is_passed_on_with_nothing_added(x):
    message = predicted_message(make, PACKAGE, 0.0)
    message.objects[0].kinematics.initial_pose_with_covariance.pose.position.x = x
    message.objects[1].classification = classification([(TRUCK, 1.0)])
    (output,), _ = answered(message)
    car, truck = decoded(output).objects
    assert serialised(car) == serialised(message.objects[0])
    assert len(truck.kinematics.predicted_paths) > 1


def test_paths_are_added_in_the_inputs_own_frame():
    tf = [replace(Transform.level(0, "map", "base_link", 0, 0, 2.0), translation=(500.0, 0.0, 30.0))]
    (output,), _ = answered(predicted_message(make, PACKAGE, 0.0, "base_link"), tf)
    output = decoded(output)
    at = output.objects[0].kinematics.predicted_paths[1].path[2].position
    assert (output.header.frame_id, (at.x, at.y, at.z)) == ("base_link", pytest.approx((-10, 0, 2), abs=0.5))


@pytest.mark.parametrize("frame_id", ["odom", "earth", "world"])
def test_paths_are_added_without_tf_in_any_frame_that_stands_still_by_convention(frame_id):
    (output,), _ = answered(predicted_message(make, PACKAGE, 0.0, frame_id))
    assert decoded(output).header.frame_id == frame_id
    assert len(decoded(output).objects[0].kinematics.predicted_paths) > 1


@pytest.mark.parametrize("parameters", [{}, {"fixed_frame": "map"}, {"path_horizon": 0}], ids=str)
def test_without_tf_the_input_goes_out_once_and_unchanged(parameters):
    message = predicted_message(make, PACKAGE, 0.0, "base_link")
    assert answered(message, **parameters) == ([serialised(message)], "")


def test_without_keep_input_paths_only_ours_go_out():
    (output,), _ = answered(predicted_message(make, PACKAGE, 0.0), keep_input_paths=False)
    paths = decoded(output).objects[0].kinematics.predicted_paths
    assert paths[0].path[2].position.x == pytest.approx(-10, abs=0.5)
    assert sum(path.confidence for path in paths) == pytest.approx(1)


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
    assert [decoded(each).header.frame_id for each in sent] == [published] * bool(published)
    assert (f"would take frame_id '{frame_id}' for map" in withheld) == (not published)


@pytest.mark.parametrize(("fixed_frame", "published"), [("", []), ("map", ["map"])])
def test_objects_that_tf_places_in_a_frame_above_map_are_withheld(fixed_frame, published):
    message = autoware_message(make, PACKAGE, 0.0)
    message.header.frame_id = "base_link"
    tf = [Transform.level(0, "earth", "map", 500, 0, 0), Transform(0, "map", "base_link")]
    sent, withheld = answered(message, tf, fixed_frame=fixed_frame)
    assert [decoded(each).header.frame_id for each in sent] == published
    assert ("would take frame_id 'earth' for map" in withheld) == (not published)
