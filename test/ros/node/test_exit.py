"""What the node still publishes, and counts, when it is told to stop."""

import signal
import time

import pytest
from rclpy.duration import Duration
from support.live import make
from support.messages import AUTOWARE
from support.objects import predicted_message
from support.scenes import stream

PATIENT = "from ihmmgp_ros.ros.node import ihmmgp_node; ihmmgp_node._DELIVERY_WAIT += 60"
"""Keeps a busy machine's stalls from outlasting the node's wait."""
NEVER_WORKING = "from ihmmgp_ros.ros.node.ihmmgp_node import IhmmgpNode; IhmmgpNode.work = lambda node: False"
LISTENER = """
import sys
import rclpy
from rclpy.qos import DurabilityPolicy, QoSProfile
from ihmmgp_ros.msg import VelocityField

rclpy.init()
node, qos = rclpy.create_node("listener"), QoSProfile(depth=9, durability=DurabilityPolicy.TRANSIENT_LOCAL)
node.create_subscription(
    VelocityField, sys.argv[1], lambda field: print("heard", field.header.stamp.sec, flush=True), qos
)
rclpy.spin(node)
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_closes_the_open_frame_for_old_and_new_subscribers_and_exits_0(client, number):
    node = client.start(setup=PATIENT, max_wait=60)  # so that silence cannot be what closes it
    states = node.listen("state")
    node.send(node.advertise(), stream(0, 0.6))
    client.until(lambda: len(states) == 1)
    paths = node.listen("paths")
    assert node.stop(number) == 0
    assert client.until(lambda: states[1:])[0].header.stamp.sec == 1
    assert [each.header.stamp.sec for each in client.until(lambda: paths)] == [1]


def test_the_last_frame_waits_for_a_stalled_subscriber(client):
    node = client.start(setup=PATIENT, max_wait=60)
    states, publisher = node.listen("state"), node.advertise()
    listener = client.spawn("-c", LISTENER, f"{node.name}/field")
    node.send(publisher, stream(0, 0.6))
    client.until(lambda: "heard 0" in client.logs())  # the field is latched, so this proves the connection
    node.send(publisher, stream(0.6, 1.6))
    client.until(lambda: len(states) == 3)
    listener.send_signal(signal.SIGSTOP)
    node.process.send_signal(signal.SIGINT)
    client.until(lambda: states[3:])
    time.sleep(1)
    assert node.process.poll() is None
    listener.send_signal(signal.SIGCONT)
    assert node.exit_status() == 0
    client.until(lambda: "heard 2" in client.logs())


def test_a_backlog_is_counted_and_its_predictions_go_out_unchanged(client, perception):
    node = client.start(setup=f"{PATIENT}; {NEVER_WORKING}", env=perception)
    type_name = f"{AUTOWARE[0]}/msg/PredictedObjects"
    publisher, objects = node.advertise(type_name=type_name), node.listen("predicted_objects", type_name)
    for message in (sent := [predicted_message(make, AUTOWARE[0], t, "map") for t in range(1, 21)]):
        publisher.publish(message)
    assert publisher.wait_for_all_acked(Duration(seconds=30))
    assert node.stop() == 0
    assert "dropped messages in all: 20 unread at exit" in client.logs()
    assert client.until(lambda: objects[19:] and objects) == sent
