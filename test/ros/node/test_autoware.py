"""The node beside Autoware's predictor, and what it tells of late answers."""

import signal
import struct
import time

import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from rclpy.serialization import serialize_message
from support.live import make
from support.messages import AUTOWARE, ns_in
from support.objects import autoware_message, predicted_message
from support.scenes import stream

PACKAGE = AUTOWARE[0]
TRACKED, PREDICTED = f"{PACKAGE}/msg/TrackedObjects", f"{PACKAGE}/msg/PredictedObjects"


def predictions(ticks, frame_id="map"):
    return [predicted_message(make, PACKAGE, tick / 10, frame_id) for tick in ticks]


def test_every_prediction_goes_out_once_and_in_order_whatever_fails(client, perception):
    node = client.start(env=perception, fixed_frame="map")
    publisher = node.advertise(type_name=PREDICTED)
    received = node.listen("predicted_objects", PREDICTED, raw=True)
    objects = node.listen("predicted_objects", PREDICTED)
    node.listen("latest_paths")

    def exchange(messages):
        """Return which came back unchanged."""
        first, sent = (
            len(received),
            [each if type(each) is bytes else serialize_message(each) for each in messages],
        )
        for count, data in enumerate(sent, start=first):
            publisher.publish(data)
            client.until(lambda count=count: received[count:])
        return [ours == theirs for ours, theirs in zip(received[first:], sent, strict=True)]

    assert exchange(sent := predictions(range(1, 6))) == [False] * 5
    client.until(lambda: len(objects) == 5)
    theirs, ours = objects[-1].objects[0].kinematics.predicted_paths[:2]
    assert [theirs] == sent[-1].objects[0].kinematics.predicted_paths
    assert ours.path[2].position.x - ours.path[0].position.x == pytest.approx(-10, abs=1)

    assert all(exchange(predictions(range(6, 20), "base_link")))
    (crowd,) = predictions([20])
    crowd.objects = crowd.objects[:1] * 2001
    assert all(exchange([crowd]))
    assert node.reports("input", "2,001 objects")
    assert not any(exchange(predictions(range(21, 25))))


def test_predictions_that_are_shed_go_out_unchanged_and_in_order(client, perception):
    node = client.start(env=perception, sheds=True, path_horizon=30)
    publisher = node.advertise(type_name=PREDICTED)
    received = node.listen("predicted_objects", PREDICTED, raw=True)
    (crowd,) = predictions([1])
    crowd.objects = crowd.objects * 100
    data = serialize_message(crowd)
    sent = [data[:4] + struct.pack("<iI", 1, number) + data[12:] for number in range(100)]
    for each in sent:
        publisher.publish(each)
    client.until(lambda: len(received) >= len(sent))
    assert list(map(ns_in, received)) == list(map(ns_in, sent))
    unchanged = sum(ours == theirs for ours, theirs in zip(received, sent, strict=True))
    assert node.stop() == 0
    assert f"dropped messages in all: {unchanged} shed under overload" in client.logs()


@pytest.mark.parametrize(
    ("module", "name"),
    [("traffic import Pipeline", "push"), ("publishing import topics", "with_added_paths")],
)
def test_a_prediction_goes_out_unchanged_if_ours_raises(client, perception, module, name):
    node = client.start(setup=f"from ihmmgp_ros.{module} as broken; broken.{name} = None", env=perception)
    publisher, objects = node.advertise(type_name=PREDICTED), node.listen("predicted_objects", PREDICTED)
    for message in (sent := predictions([1, 2, 3])):
        publisher.publish(message)
    assert node.reports("processing", "unexpected failure").level == DiagnosticStatus.ERROR
    assert client.until(lambda: objects[2:] and objects) == sent


def test_input_type_subscribes_before_a_lazy_publisher_and_no_horizon_passes_all_on(client, perception):
    node = client.start(env=perception, input_type=f"{PACKAGE}/PredictedObjects", path_horizon=0)
    objects = node.listen("predicted_objects", PREDICTED)
    client.until(lambda: client.node.count_subscribers(f"{node.namespace}/tracks"))
    publisher = node.advertise(type_name=PREDICTED, reliable=False)
    node.await_discovery()
    for message in (sent := predictions([1, 2, 3])):
        publisher.publish(message)
    assert client.until(lambda: objects[2:] and objects) == sent


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-p", "input_type:=Objects"], "input_type cannot be Objects; tracks come as"),
        (["-r", "/tracks:=tracks", "-r", "~/predicted_objects:=tracks"], "tracks is both input and output"),
    ],
)
def test_a_wrong_type_or_a_feedback_loop_is_refused(refusal, arguments, cause):
    assert cause in refusal(*arguments)


def test_taking_over_the_topic_of_autowares_predictor_while_reading_it_is_refused(refusal):
    topic = "/perception/object_recognition/objects"  # as autoware.launch.xml remaps, given only output_topic
    line = refusal("-r", f"/tracks:={topic}", "-r", f"~/predicted_objects:={topic}")
    assert "to replace Autoware's predictor, launch with keep_input_paths:=false" in line


def test_without_tf_objects_are_withheld_and_the_late_answers_are_put_down_to_it(client, perception):
    node = client.start(env=perception, fixed_frame="map")
    publisher = node.advertise(type_name=TRACKED)
    objects, paths = node.listen("predicted_objects", PREDICTED), node.listen("latest_paths")
    for tick in range(1, 14):
        message = autoware_message(make, PACKAGE, tick / 10)
        message.header.frame_id = "base_link"
        publisher.publish(message)
        time.sleep(0.1)
    assert node.reports("input", "would take frame_id 'base_link' for map").level == DiagnosticStatus.ERROR
    assert node.reports("processing", "because of late tf").level == DiagnosticStatus.WARN
    assert (len(client.until(lambda: paths[12:] and paths)), objects) == (13, [])


def test_the_wait_in_the_middleware_counts_towards_an_answers_latency(client):
    node = client.start()
    node.listen("latest_paths")
    publisher = node.advertise()
    node.process.send_signal(signal.SIGSTOP)
    node.send(publisher, stream(0, 0.5))
    time.sleep(1)
    node.process.send_signal(signal.SIGCONT)
    node.reports("processing", "over its period of 100 ms, because of load")
