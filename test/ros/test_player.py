"""`ihmmgp replay` in another process, heard over DDS."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from rclpy.qos import DurabilityPolicy, QoSProfile
from support.bags import make, recorded, track_messages, write_bag
from support.messages import CLOUD, ns_of, stamp

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.traffic.simulation import simulate

SECOND = 10**9
START = 1_700_000_000 * SECOND
AUTOWARE = "autoware_perception_msgs/msg/TrackedObjects"
CLOCK, STRING = "rosgraph_msgs/msg/Clock", "std_msgs/msg/String"


def record(path, duration, **others):
    """Tracks, after one empty message of each of the other topics' types."""
    first = [(f"/{topic}", make(type_name), START) for topic, type_name in others.items()]
    return write_bag(path, [*first, *track_messages(simulate(duration, start_ns=START))])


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


def test_a_subscriber_that_comes_late_gets_every_message_of_a_fast_replay(tmp_path, client):
    path = record(tmp_path / "bag", 100)
    sent = recorded(path, raw=True)["/tracks"]
    with replay(path, "--rate", 1000) as player:
        client.until(lambda: client.node.count_publishers("/tracks"))
        time.sleep(1.5)
        received = client.subscribe("/tracks", CLOUD, raw=True)
        client.until(lambda: len(received) == len(sent))
        assert outcome(player) == (0, "")
    # DDS may pad a message to four bytes.
    assert [ours[: len(theirs)] for ours, theirs in zip(received, sent, strict=True)] == sent


def test_a_recorded_clock_is_played_instead_of_ours(tmp_path, client):
    clocks = [make(CLOCK, clock=stamp(make, second * SECOND)) for second in range(5)]
    write_bag(tmp_path / "bag", [("/clock", each, START + ns_of(each.clock)) for each in clocks])
    ticks = client.subscribe("/clock", CLOCK)
    with replay(tmp_path / "bag", "--rate", 20):
        client.until(lambda: len(ticks) == 5)
    assert [tick.clock.sec for tick in ticks] == [0, 1, 2, 3, 4]


def test_a_loop_repeats_keeps_a_topic_latched_and_ends_on_ctrl_c(tmp_path, client):
    clouds = client.subscribe("/tracks", CLOUD)
    path = record(tmp_path / "bag", 1, static=STRING)
    with replay(path, "--loop", "--rate", 10) as player:
        client.until(lambda: len(clouds) >= 20)
        late = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        latched = client.subscribe("/static", STRING, late)
        client.until(lambda: latched)
        player.send_signal(signal.SIGINT)
        assert outcome(player) == (0, "")
    stamps = [ns_of(cloud.header.stamp) for cloud in clouds[:20]]
    assert stamps == [START + i * SECOND // 10 for i in range(10)] * 2


def test_what_cannot_be_played_is_skipped_and_the_wait_is_bounded(tmp_path):
    path = record(tmp_path / "bag", 0.2, objects=AUTOWARE, **{"bad name": STRING})
    with replay(path, "--wait", 0.2) as player:
        status, errors = outcome(player)
    assert status == 0
    assert errors.splitlines() == [
        f"ihmmgp: skipping /objects: its type {AUTOWARE} is not installed",
        "ihmmgp: skipping /bad name: ROS 2 does not allow that name",
        "ihmmgp: nobody has subscribed after 0.2 s; playing anyway",
    ]


def test_a_bag_of_other_types_plays_only_where_they_are_installed(tmp_path, perception_messages):
    path = record(tmp_path / "bag", 0, objects=AUTOWARE)
    with replay(path, "--wait", 0.2) as player:
        status, errors = outcome(player)
    assert status == 1
    assert "install its message packages" in errors
    with replay(path, "--wait", 0.2, env=os.environ | perception_messages) as player:
        assert outcome(player) == (0, "ihmmgp: nobody has subscribed after 0.2 s; playing anyway\n")


def test_a_real_humble_bag_plays(shared, client):
    received = client.subscribe("/topic", STRING)
    with replay(shared / "data/bags/humble_talker", "--rate", 50):
        client.until(lambda: len(received) == 10)
    assert [message.data for message in received] == [f"Hello, world! {i}" for i in range(10)]


@pytest.mark.parametrize("rate", ["0", "-1", "nan", "inf", "fast"])
def test_a_rate_must_be_a_positive_number(rate, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["replay", "bag", f"--rate={rate}"])
    assert "must be a number above 0" in capsys.readouterr().err
