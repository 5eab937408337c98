"""What goes out on ~/predicted_objects, beside another predictor."""

import math
from dataclasses import replace

import numpy as np
import pytest
from support.bags import encoded, make, tf_messages
from support.commands import published
from support.messages import AUTOWARE
from support.objects import (
    autoware_message,
    autoware_object,
    predicted_message,
    predicted_path,
    with_paths,
)

from ihmmgp_ros.traffic import Transform

PACKAGE = AUTOWARE[0]
UNKNOWN, CAR, TRUCK, BUS, TRAILER, MOTORCYCLE, BICYCLE, PEDESTRIAN, ANIMAL = range(9)


def answered(message, transforms=(), **parameters):
    """Return the one message that goes out for a first message."""
    messages = [*tf_messages(transforms, 0), ("/tracks", message, 0)]
    ((output,),) = published(messages, "/ihmmgp/predicted_objects", **parameters)
    return output


def classification(labels, package=PACKAGE):
    return [
        make(f"{package}/msg/ObjectClassification", label=label, probability=probability)
        for label, probability in labels
    ]


def added_confidences(paths, package=PACKAGE):
    """Of our one path, which goes west at 10 m/s for 8 s, for a car that has these already."""
    message = autoware_message(make, package, 0.0)
    del message.objects[1]
    output = answered(with_paths(make, package, message, lambda _: paths))
    every = output.objects[0].kinematics.predicted_paths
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


def test_nothing_is_added_to_what_a_planner_may_take_for_a_crosswalk_user():
    vehicles = [*([(label, 1.0)] for label in (CAR, TRUCK, BUS, TRAILER)), [(CAR, 0.75), (UNKNOWN, 0.25)]]
    others = [[(label, 1.0)] for label in (UNKNOWN, MOTORCYCLE, BICYCLE, PEDESTRIAN, ANIMAL)]
    others += [[], [(PEDESTRIAN, 0.25), (CAR, 0.75)], [(CAR, 0.25), (BICYCLE, 0.75)]]
    objects = []
    for row, labels in enumerate(vehicles + others):
        objects.append(autoware_object(make, PACKAGE, row + 1, CAR, (0.0, 50.0 * row, math.pi), 10.0))
        objects[-1].classification = classification(labels)
    message = with_paths(
        make, PACKAGE, autoware_message(make, PACKAGE, 0.0, objects), lambda _: [westward(-2, 5)]
    )
    pairs = zip(answered(message).objects, message.objects, strict=True)
    is_added = [encoded(ours) != encoded(theirs) for ours, theirs in pairs]
    assert is_added == [True] * len(vehicles) + [False] * len(others)


def test_the_older_messages_bound_on_paths_holds():
    message = autoware_message(make, AUTOWARE[1], 0.0)
    message.objects[1].classification = classification([(CAR, 1.0)], AUTOWARE[1])
    paths = [westward(5, 3, package=AUTOWARE[1])] * 99
    output = answered(with_paths(make, AUTOWARE[1], message, lambda _: paths))
    assert [len(item.kinematics.predicted_paths) for item in output.objects] == [100, 100]


@pytest.mark.parametrize("x", [math.nan, math.inf, 1e300])
def test_an_object_at_an_impossible_place_is_passed_on_with_nothing_added(x):
    message = predicted_message(make, PACKAGE, 0.0)
    message.objects[0].kinematics.initial_pose_with_covariance.pose.position.x = x
    message.objects[1].classification = classification([(TRUCK, 1.0)])
    output = answered(message)
    car, truck = output.objects
    assert encoded(car) == encoded(message.objects[0])
    assert len(truck.kinematics.predicted_paths) > 1


def test_paths_are_added_in_the_inputs_own_frame():
    tf = [replace(Transform.level(0, "map", "base_link", 0, 0, 2.0), translation=(500.0, 0.0, 30.0))]
    output = answered(predicted_message(make, PACKAGE, 0.0, "base_link"), tf)
    at = output.objects[0].kinematics.predicted_paths[1].path[2].position
    assert (output.header.frame_id, (at.x, at.y, at.z)) == ("base_link", pytest.approx((-10, 0, 2), abs=0.5))


@pytest.mark.parametrize("frame_id", ["odom", "earth", "world"])
def test_paths_are_added_without_tf_in_any_frame_that_stands_still_by_convention(frame_id):
    output = answered(predicted_message(make, PACKAGE, 0.0, frame_id))
    assert output.header.frame_id == frame_id
    assert len(output.objects[0].kinematics.predicted_paths) > 1


def test_without_keep_input_paths_only_ours_go_out():
    output = answered(predicted_message(make, PACKAGE, 0.0), keep_input_paths=False)
    paths = output.objects[0].kinematics.predicted_paths
    assert paths[0].path[2].position.x == pytest.approx(-10, abs=0.5)
    assert sum(path.confidence for path in paths) == pytest.approx(1)
