"""Recorded predictors that know the future, so that any error is the evaluation's own."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.objects import autoware_message, autoware_object, pose

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.typestore import known_types
from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.autoware import read_predicted_objects
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.factory import RosbagsFactory, make_header
from ihmmgp_ros.traffic.tracks import Transform, to_nanoseconds

PACKAGE, START, RATE = "autoware_perception_msgs", 100, 4
CAR, WALKER = 1, 7
SPEEDS, RADIUS = {CAR: 8.0, WALKER: 1.0}, 60.0
make = RosbagsFactory(known_types())


def place(label, t):
    """Each goes round a circle, which constant velocity misses. Its id is its label."""
    return 200 * label + RADIUS * np.exp(1j * SPEEDS[label] * t / RADIUS)


def tracked(label, t):
    at, speed = place(label, t), SPEEDS[label]
    return autoware_object(
        make, PACKAGE, label, label, (at.real, at.imag, speed * t / RADIUS + np.pi / 2), speed
    )


def predicted(t, *, labels=(CAR, WALKER), step=0.5, horizon=8, stamp=0.0, frame_id="map", **more):
    def path(label, shift, confidence):
        points = to_frame(place(label, t + np.arange(0, horizon + step / 2, step)) + shift)
        time_step = make("builtin_interfaces/msg/Duration", nanosec=to_nanoseconds(step))
        poses = [pose(make, point.real, point.imag, 0) for point in points]
        return make(f"{package}/msg/PredictedPath", path=poses, time_step=time_step, confidence=confidence)

    def item(label):
        start = to_frame(place(label, t))
        kinematics = make(
            f"{package}/msg/PredictedObjectKinematics",
            initial_pose_with_covariance=make(
                "geometry_msgs/msg/PoseWithCovariance", pose=pose(make, start.real, start.imag, 0)
            ),
            predicted_paths=[path(label, 30, 0.5), path(label, more.get("offset", 0), 1.5)],
        )
        uuid = make("unique_identifier_msgs/msg/UUID", uuid=np.full(16, label + more.get("ids", 0)))
        return make(f"{package}/msg/PredictedObject", object_id=uuid, kinematics=kinematics)

    def to_frame(points):
        return points if frame_id == "map" else (points - 5 * t) * np.exp(-0.1j * t)

    package, header = more.get("package", PACKAGE), make_header(make, to_nanoseconds(t + stamp), frame_id)
    return make(f"{package}/msg/PredictedObjects", header=header, objects=list(map(item, labels)))


ORACLES = {
    "/plain": predicted,
    "/older": lambda t: predicted(t, package="autoware_auto_perception_msgs"),
    "/finer": lambda t: predicted(t, step=0.2, horizon=5),
    "/stamped_late": lambda t: predicted(t, stamp=1 / RATE),
    "/compensated": lambda t: predicted(t + 0.1, horizon=5),
    "/slower": lambda t: predicted(t) if t % 0.5 == 0 else None,
    "/in_base_link": lambda t: predicted(t, frame_id="base_link"),
    "/own_ids": lambda t: predicted(t, ids=50),
    "/recorded_late": lambda t: predicted(t - 1.5),
}


def evaluated(folder, predictors, *options):
    with BagWriter(folder / "bag", storage="mcap") as bag:
        for t in START + np.arange(10 * RATE) / RATE:
            stamp_ns = to_nanoseconds(t)
            bag.write_transforms([Transform.level(stamp_ns, "map", "base_link", 5 * t, 0, 0.1 * t)], stamp_ns)
            bag.write(
                "/tracks", autoware_message(make, PACKAGE, t, [tracked(each, t) for each in SPEEDS]), stamp_ns
            )
            for topic, predictor in predictors.items():
                if message := predictor(t):
                    bag.write(topic, message, stamp_ns)
    assert main(["evaluate", str(folder / "bag"), "--out", str(folder), "--no-report", *options]) == 0
    return pd.read_csv(folder / "scores.csv", index_col=["group", "horizon", "predictor"]).sort_index()


@pytest.mark.slow
def test_other_steps_frames_rates_and_stamps_cost_a_predictor_nothing(tmp_path):
    scores = evaluated(tmp_path, ORACLES | {"/aside": lambda t: predicted(t, offset=3j)}).loc["vehicle", 5]
    assert scores.loc[list(ORACLES), "fde"].max() < 0.1, scores["fde"]  # chords of the circle
    assert scores.loc["/aside", ["fde", "miss_rate"]].tolist() == pytest.approx([3, 1])
    assert scores.loc["/plain", "brier_min_fde"] == pytest.approx(0.25**2)
    assert scores.loc["constant_velocity", "fde"] > 10
    assert (set(scores["cases"]), set(scores["left_out"])) == ({10}, {0})


@pytest.mark.slow
def test_all_are_scored_on_the_same_cases_and_say_what_they_left_out(tmp_path, caplog):
    predictors = {
        "/patchy": lambda t: predicted(t) if t >= START + 2 else None,
        "/short": lambda t: predicted(t, horizon=3),
        "/cars": lambda t: predicted(t, labels=[CAR]),
        "/lost": lambda t: predicted(t, frame_id="nowhere"),
        "/broken": lambda t: Serialised(f"{PACKAGE}/msg/PredictedObjects", serialised(predicted(t))[:-40]),
        "/unwanted": predicted,
    }
    scores = evaluated(tmp_path, predictors, "--ignore", "unwanted")[["cases", "left_out"]]
    assert scores.loc[("pedestrian", 5), :].T.to_dict("list") == {
        "ihmmgp": [6, 0],
        "constant_velocity": [6, 0],
        "/patchy": [6, 4],
        **{topic: [0, 10] for topic in ("/short", "/cars", "/lost", "/broken")},
    }
    assert scores.loc["vehicle", 3].loc[["ihmmgp", "/short", "/cars"], "cases"].tolist() == [10] * 3
    for words in ("no transform from nowhere to map", "malformed message", "--ignore /short"):
        assert words in caplog.text


def serialised(message):
    return bytes(known_types().serialize_cdr(message, message.__msgtype__, little_endian=True))


def test_paths_that_mean_nothing_are_dropped_and_the_rest_is_read():
    message = predicted(1.0, horizon=1)
    (empty, timeless), (impossible, _) = (item.kinematics.predicted_paths for item in message.objects)
    empty.path, timeless.time_step.nanosec, impossible.path[1].position.x = [], 0, np.inf
    message.objects[0].shape = make(
        f"{PACKAGE}/msg/Shape",
        footprint=make("geometry_msgs/msg/Polygon", points=[make("geometry_msgs/msg/Point32")] * 3),
    )
    read = read_predicted_objects(serialised(message))
    ((row, first, count, time_step, confidence),) = read.paths.tolist()
    assert (read.ids[row], count, time_step, confidence) == ("07" * 16, 3, 0.5, 1.5)
    assert read.points[first + 2, :2] @ (1, 1j) == pytest.approx(place(WALKER, 2.0))


@given(st.integers(0, 3000), st.binary(min_size=1, max_size=8))
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_message_is_refused_or_gives_finite_paths(at, noise):
    data = serialised(predicted(1.0, horizon=1))
    try:
        read = read_predicted_objects(data[:at] + noise + data[at + len(noise) :])
    except InputError:
        return
    assert all(np.isfinite(read.points[first : first + count]).all() for _, first, count, *_ in read.paths)
