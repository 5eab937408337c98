"""`ihmmgp replay` in another process, heard over DDS."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import String

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.bags.reader import open_bag
from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.factory import make_stamp, stamp_to_ns
from ihmmgp_ros.formats.messages.point_cloud import make_cloud
from ihmmgp_ros.ros.player import Player
from ihmmgp_ros.ros.standalone import open_node
from ihmmgp_ros.traffic.simulation import simulate

SECOND = 10**9
START = 1_700_000_000 * SECOND
AUTOWARE = "autoware_perception_msgs/msg/TrackedObjects"


class Listener:
    def __init__(self, node):
        self.node = node
        self.executor = SingleThreadedExecutor(context=node.context)
        self.executor.add_node(node)

    def hear(self, message_type, topic, qos=5000, **options):
        received = []
        self.node.create_subscription(message_type, topic, received.append, qos, **options)
        return received

    def spin_until(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            self.executor.spin_once(timeout_sec=0.05)


@pytest.fixture
def listener():
    with open_node("listener") as node:
        yield Listener(node)


def write_bag(path, duration, **others):
    """Tracks, after one empty message of each of the other topics' types."""
    with BagWriter(path) as bag:
        for topic, type_name in others.items():
            bag.write(f"/{topic}", bag.make(type_name), START, latched=topic == "latched")
        for batch in simulate(duration, start_ns=START):
            bag.write("/tracks", make_cloud(bag.make, batch), batch.stamp_ns)
    return path


@contextmanager
def replay(*words, env=None):
    # As in a script's background job, SIGINT starts out ignored.
    command = ["env", "--ignore-signal=INT", sys.executable, "-m", "ihmmgp_ros", "replay", *map(str, words)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env=env) as process:
        try:
            yield process
            process.terminate()  # a kill can crash the listener; see support.live.connect
            process.wait(60)
        finally:
            process.kill()


def outcome(process):
    errors = process.communicate(timeout=60)[1]
    return process.returncode, errors


def test_a_subscriber_that_comes_late_gets_every_message_of_a_fast_replay(tmp_path, listener):
    path = write_bag(tmp_path / "bag", 100)
    with open_bag(path) as bag:
        recorded = [bytes(message.data) for message in bag.messages()]
    with replay(path, "--rate", 1000) as player:
        listener.spin_until(lambda: listener.node.count_publishers("/tracks"))
        time.sleep(1.5)
        received = listener.hear(PointCloud2, "/tracks", raw=True)
        listener.spin_until(lambda: len(received) == len(recorded))
        assert outcome(player) == (0, "")
    # DDS may pad a message to four bytes.
    assert [data[: len(sent)] for data, sent in zip(received, recorded, strict=True)] == recorded


def test_the_wait_is_for_the_node_named_whoever_else_listens(tmp_path, listener):
    received = listener.hear(PointCloud2, "/tracks")
    with open_node("player") as node, open_bag(write_bag(tmp_path / "bag", 1)) as bag:
        player = Player(node, bag)
        assert player.wait_for_subscribers(30, node_name="listener")
        assert not player.wait_for_subscribers(0.3, node_name="ihmmgp")
    assert not received


def test_no_message_is_early_and_the_clock_ticks_between_them(tmp_path, listener):
    with BagWriter(tmp_path / "bag") as bag:
        for stamp_ns in (START, START + 10 * SECOND):
            bag.write("/chatter", bag.make("std_msgs/msg/String"), stamp_ns)
    ticks = listener.hear(Clock, "/clock")
    with open_node("player") as node, open_bag(tmp_path / "bag") as bag:
        player = Player(node, bag)
        listener.spin_until(
            lambda: listener.node.count_publishers("/clock") and node.count_subscribers("/clock")
        )
        began = time.monotonic()
        assert len(list(player.play(rate=5))) == 2
        assert time.monotonic() - began >= 2.0
        listener.spin_until(lambda: len(ticks) >= 10)
    stamps = [stamp_to_ns(tick.clock) for tick in ticks]
    assert stamps == sorted(set(stamps))
    assert START <= stamps[0] < stamps[-1] <= START + 10 * SECOND


def test_a_recorded_clock_is_played_instead_of_ours(tmp_path, listener):
    with BagWriter(tmp_path / "bag") as bag:
        for second in range(5):
            tick = bag.make("rosgraph_msgs/msg/Clock", clock=make_stamp(bag.make, second * SECOND))
            bag.write("/clock", tick, START + second * SECOND)
    ticks = listener.hear(Clock, "/clock")
    with replay(tmp_path / "bag", "--rate", 20):
        listener.spin_until(lambda: len(ticks) == 5)
    assert [tick.clock.sec for tick in ticks] == [0, 1, 2, 3, 4]


def test_a_loop_repeats_keeps_a_topic_latched_and_ends_on_ctrl_c(tmp_path, listener):
    clouds = listener.hear(PointCloud2, "/tracks")
    path = write_bag(tmp_path / "bag", 1, latched="std_msgs/msg/String")
    with replay(path, "--loop", "--rate", 10) as player:
        listener.spin_until(lambda: len(clouds) >= 20)
        late = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        latched = listener.hear(String, "/latched", late)
        listener.spin_until(lambda: latched)
        player.send_signal(signal.SIGINT)
        assert outcome(player) == (0, "")
    stamps = [stamp_to_ns(cloud.header.stamp) for cloud in clouds[:20]]
    assert stamps == [START + i * SECOND // 10 for i in range(10)] * 2


def test_what_cannot_be_played_is_skipped_and_the_wait_is_bounded(tmp_path):
    path = write_bag(tmp_path / "bag", 0.2, objects=AUTOWARE, **{"bad name": "std_msgs/msg/String"})
    with replay(path, "--wait", 0.2) as player:
        status, errors = outcome(player)
    assert status == 0
    assert errors.splitlines() == [
        f"ihmmgp: skipping /objects: its type {AUTOWARE} is not installed",
        "ihmmgp: skipping /bad name: ROS 2 does not allow that name",
        "ihmmgp: nobody has subscribed after 0.2 s; playing anyway",
    ]


def test_a_bag_of_other_types_plays_only_where_they_are_installed(tmp_path, perception_messages):
    path = write_bag(tmp_path / "bag", 0, objects=AUTOWARE)
    with replay(path, "--wait", 0.2) as player:
        status, errors = outcome(player)
    assert status == 1
    assert "install its message packages" in errors
    with replay(path, "--wait", 0.2, env=os.environ | perception_messages) as player:
        assert outcome(player) == (0, "ihmmgp: nobody has subscribed after 0.2 s; playing anyway\n")


def test_a_real_humble_bag_plays(shared, listener):
    received = listener.hear(String, "/topic")
    with replay(shared / "data/bags/humble_talker", "--rate", 50):
        listener.spin_until(lambda: len(received) == 10)
    assert [message.data for message in received] == [f"Hello, world! {i}" for i in range(10)]


@pytest.mark.parametrize("rate", ["0", "-1", "nan", "inf", "fast"])
def test_a_rate_must_be_a_positive_number(rate, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["replay", "bag", f"--rate={rate}"])
    assert "must be a number above 0" in capsys.readouterr().err
