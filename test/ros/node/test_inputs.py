"""The node under every kind of input, good and bad."""

import math
import time
from dataclasses import replace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.time import Time
from rosgraph_msgs.msg import Clock
from support import bags
from support.live import make
from support.messages import AUTOWARE, cloud, ns_in, ns_of
from support.objects import autoware_message, carla_message, detections_message, radar_message
from support.scenes import batch_at, stream

from ihmmgp_ros.traffic import Pipeline


def publish_all(publisher, messages):
    for message in messages:
        publisher.publish(message)
        time.sleep(0.005)


@pytest.mark.parametrize("package", AUTOWARE)
def test_autoware_objects_move_along_their_yaw_and_come_back_with_paths(client, perception, package):
    node = client.start(env=perception)
    states, fields = node.listen("state"), node.listen("field")
    publisher = node.advertise(type_name=f"{package}/msg/TrackedObjects")
    predictions = node.listen("predicted_objects", f"{package}/msg/PredictedObjects")
    sent = [autoware_message(make, package, tick / 10) for tick in range(30)]
    publish_all(publisher, sent)
    client.until(lambda: len(predictions) == 30 and len(states) == 6 and fields)

    assert states[-1].vehicles == 1
    assert np.mean(fields[-1].vx) == pytest.approx(-10, abs=2.5)
    assert [message.header for message in predictions] == [message.header for message in sent]
    for predicted, tracked in zip(predictions[-1].objects, sent[-1].objects, strict=True):
        assert predicted.object_id == tracked.object_id
        assert (predicted.shape, predicted.classification) == (tracked.shape, tracked.classification)
    car, walker = (item.kinematics.predicted_paths[0].path for item in predictions[-1].objects)
    assert car[2].position.x - car[0].position.x == pytest.approx(-10, abs=1)
    assert walker[2].position.y - walker[0].position.y == pytest.approx(1, abs=0.2)


def test_every_message_is_answered_with_exactly_its_objects_whatever_the_tracker_does(client, perception):
    node, package = client.start(env=perception, frame_duration=0.1), AUTOWARE[0]
    publisher = node.advertise(type_name=f"{package}/msg/TrackedObjects")
    objects, paths = (
        node.listen("predicted_objects", f"{package}/msg/PredictedObjects"),
        node.listen("latest_paths"),
    )
    jitter = np.random.default_rng(0).normal(0, 0.003, 60)
    times = [1 + tick / 10 + jitter[tick] for tick in range(60) if not (20 <= tick < 32 or tick % 7 == 3)]
    sent = [autoware_message(make, package, seconds) for seconds in times]
    for message in sent[12:]:
        message.objects[0].object_id.uuid[0] = 99
    sent[30].objects = []
    publish_all(publisher, sent)
    client.until(lambda: len(objects) == len(sent))  # a pause would end the allowance for a fast replay
    publisher.publish(b"\0\1\0\0 no objects at all")
    last = autoware_message(bags.make, package, 7.0)
    publisher.publish(bytes(bags.known_types().serialize_cdr(last, last.__msgtype__, little_endian=False)))
    sent.append(autoware_message(make, package, 7.0))
    client.until(lambda: len(objects) == len(paths) == len(sent))

    for tracked, predicted, latest in zip(sent, objects, paths, strict=True):
        assert tracked.header == predicted.header == latest.header
        assert [item.object_id for item in predicted.objects] == [item.object_id for item in tracked.objects]
        starts = [item.kinematics.pose_with_covariance.pose for item in tracked.objects]
        assert [item.kinematics.predicted_paths[0].path[0] for item in predicted.objects] == starts
        assert [path.x[0] for path in latest.paths if not path.mode] == [pose.position.x for pose in starts]
    node.reports("input", "do both ends have the same definition?")


@pytest.mark.parametrize(
    ("type_name", "message"),
    [
        ("derived_object_msgs/msg/ObjectArray", carla_message),
        ("vision_msgs/msg/Detection3DArray", detections_message),
        ("radar_msgs/msg/RadarTracks", radar_message),
    ],
)
@pytest.mark.usefixtures("perception")
def test_other_types_of_tracks_show_one_vehicle_going_east(client, node, type_name, message):
    states, fields = node.listen("state"), node.listen("field")
    publisher = node.advertise(type_name=type_name)
    publish_all(publisher, [message(make, tick / 10) for tick in range(30)])
    client.until(lambda: states and fields and fields[-1].header.stamp.sec == 3)
    assert np.mean(fields[-1].vx) == pytest.approx(10, abs=2.5)
    assert states[-1].vehicles == 1


@pytest.mark.usefixtures("perception")
def test_silence_is_put_down_to_its_cause(client):
    node = client.start(input_topics="[absent, text, objects, quiet]")
    node.advertise("text", "std_msgs/msg/String", heard=False)
    node.advertise("objects", "autoware_perception_msgs/msg/TrackedObjects", heard=False)
    node.advertise("quiet")
    client.until(lambda: len(node.statuses("input")) >= 6)
    assert {status.message for status in node.statuses("input")[:6]} == {"OK"}  # a launch needs that long
    assert "set input_type" in node.reports("input", f"nobody publishes {node.namespace}/absent").message
    node.reports("input", "text carries std_msgs/msg/String")
    node.reports("input", "objects needs the package autoware_perception_msgs")
    status = node.reports("input", "quiet has a publisher that sends nothing")
    assert status.level == DiagnosticStatus.WARN
    node.settle()
    assert client.logs().count(f"nobody publishes {node.namespace}/absent") == 1


def test_a_reliable_and_a_best_effort_topic_merge_with_their_ids_apart(client):
    node = client.start(input_topics="[near, far]")
    states, paths = node.listen("state"), node.listen("paths")
    near, far = node.advertise("near"), node.advertise("far", reliable=False)
    node.settle()
    batches = stream(0, 4, speed=0.0)
    for ahead, behind in zip([*batches, *[None] * 7], [*[None] * 7, *batches], strict=True):
        node.send(near, filter(None, [ahead]), pause=0.02)
        node.send(far, filter(None, [behind]), pause=0.02)
    client.until(lambda: len(paths) == len(states) == 8)
    assert {state.vehicles for state in states} == {8}
    assert {path.track_id.split(":")[0] for path in paths[-1].paths} == {near.topic_name, far.topic_name}


def test_a_best_effort_publisher_that_joins_later_is_heard(client):
    node = client.start()
    states = node.listen("state")
    node.send(node.advertise(), stream(0, 1))
    joiner = node.advertise(reliable=False)
    node.settle()
    node.send(joiner, stream(1, 2), pause=0.02)
    assert client.until(lambda: states[3:])[0].header.stamp.sec == 2


def test_bad_messages_are_reported_and_the_rest_are_used(client, node):
    states, publisher = node.listen("state"), node.advertise()
    node.send(publisher, stream(0, 1))
    truncated = cloud(make, batch_at(1.0))
    truncated.data = truncated.data[:10]
    publisher.publish(truncated)
    node.send(publisher, [batch_at(1.01, frame_id="base_link")])
    refusal = node.reports("input", "'base_link' but the model is in 'map'")
    assert refusal.level == DiagnosticStatus.ERROR

    publisher.publish(b"\0\1\0\0 no point cloud at all")
    node.send(publisher, [batch_at(1.02, positions=np.full((8, 2), math.nan)), *stream(1.1, 2)])
    node.reports("input", "8 not finite")
    client.until(lambda: states[3:])
    assert [(state.pattern_id, state.pattern_count) for state in states] == [(states[0].pattern_id, 1)] * 4
    assert node.figures("input")["dropped messages: refused"] == "3"


def test_velocities_with_the_wrong_sign_are_reported(node):
    node.send(node.advertise(), [replace(batch, velocities=-batch.velocities) for batch in stream(0, 5)])
    assert "set velocity_source to positions" in node.reports("input", "wrong sign").message


@pytest.mark.parametrize("use_sim_time", [False, True])
def test_output_resumes_after_loops_and_jumps(client, request, use_sim_time):
    # Nobody publishes /clock, so simulated time stands still.
    node = client.start(use_sim_time=True) if use_sim_time else request.getfixturevalue("node")
    states, publisher = node.listen("state"), node.advertise()
    wall = 1_700_000_000
    later = [replace(batch, stamp_ns=batch.stamp_ns + wall * 10**9) for batch in stream(0, 2)]
    node.send(
        publisher, [*stream(0, 2), batch_at(9000), *stream(2, 4), *stream(0, 2), *later, *stream(20, 22)]
    )
    client.until(lambda: len(states) >= 20)
    seconds = [state.header.stamp.sec for state in states[1::2]]
    assert seconds == [1, 2, 3, 4, 1, 2, wall + 1, wall + 2, 21, 22]
    assert {(state.pattern_id, state.pattern_count) for state in states} == {(states[0].pattern_id, 1)}


def test_a_slow_simulator_gives_the_states_of_any_other_rate(client):
    node = client.start("-r", "/clock:=clock", use_sim_time=True)
    states, publisher = node.listen("state"), node.advertise()
    clock = node.advertise("clock", "rosgraph_msgs/msg/Clock")
    batches = list(stream(0, 1))
    for step, batch in enumerate(batches):
        clock.publish(Clock(clock=Time(nanoseconds=batch.stamp_ns).to_msg()))
        node.send(publisher, [batch], pause=1.8 if step in (0, 1, 6) else 0.01)
    client.node.destroy_publisher(clock)  # the simulator ends, so the last frame closes
    client.until(lambda: len(states) == 2)
    assert [(state.vehicles, round(state.log_likelihood, 3)) for state in states] == [
        (result.state.vehicles, round(result.state.log_likelihood, 3)) for result in Pipeline().run(batches)
    ]
    assert node.stop() == 0
    assert "dropped" not in client.logs()


def test_unstamped_input_takes_the_time_of_arrival(client, node):
    states = node.listen("state")
    node.send(node.advertise(), stream(0, 3, stamp_ns=0), pause=0.1)
    node.reports("input", "zero stamps")
    assert client.until(lambda: states[3:])[0].header.stamp.sec == pytest.approx(time.time(), abs=120)


def test_a_flood_is_shed_and_counted(client):
    node = client.start(sheds=True, path_horizon=30)
    paths, publisher = node.listen("latest_paths", qos=1, raw=True), node.advertise()
    crowd = np.random.default_rng(0).uniform(-20, 20, (300, 2))
    message = cloud(make, batch_at(0, ids=np.arange(300), positions=crowd, velocities=crowd / 4))

    def floods():
        for _ in range(50):  # each closes two frames, and takes far longer to use than to send
            message.header.stamp.sec += 1
            publisher.publish(message)
            time.sleep(0.001)
        return any("shed under overload" in status.message for status in node.statuses("input"))

    client.until(floods)
    node.reports("processing", "falling behind")
    client.until(lambda: paths and ns_in(paths[-1]) == ns_of(message.header.stamp))
    assert node.stop() == 0


def test_with_keep_backlog_a_slow_node_answers_every_message(client, node):
    answers, publisher = node.listen("latest_paths", raw=True), node.advertise()
    crowd = np.random.default_rng(0).uniform(-20, 20, (300, 2))
    batch = batch_at(1, ids=np.arange(300), positions=crowd, velocities=crowd / 4)
    # The stamps hardly move, so this is no fast replay, which would be allowed to lag.
    node.send(publisher, [replace(batch, stamp_ns=batch.stamp_ns + step) for step in range(60)], pause=0)
    client.until(lambda: len(answers) == 60)
    node.settle()
    assert "shed" not in client.logs()


def test_diagnostics_say_what_was_set_aside(client, node):
    batches = stream(0, 2)
    renamed = [replace(batch, ids=batch.ids.astype(int) + 50) for batch in batches[12:]]
    node.send(node.advertise(), batches[:12] + renamed)
    assert client.until(lambda: node.figures("input").get("set aside: changed or swapped ids") == "8")
