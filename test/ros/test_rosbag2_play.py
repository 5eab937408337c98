"""`ihmmgp play`. The tests that play need the real rosbag2, which is not on PyPI, and skip without it."""

import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2
from support.bags import make, write_bag
from support.messages import cloud, ns_of, stamp

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.ros.standalone import open_node
from ihmmgp_ros.traffic.simulation import simulate

START = 1_700_000_000 * 10**9

needs_rosbag2 = pytest.mark.skipif(not shutil.which("ros2"), reason="rosbag2 is not on PyPI")


def record(path, *, own_clock=False):
    """Return the tracks' stamps. The bag's clock, if it has one, is the same, and far from the recorder's."""
    batches, messages = list(simulate(2, start_ns=START)), []
    for batch in batches:
        recorded = batch.stamp_ns + own_clock * 10**15
        if own_clock:
            messages.append(
                ("/clock", make("rosgraph_msgs/msg/Clock", clock=stamp(make, batch.stamp_ns)), recorded)
            )
        messages.append(("/tracks", cloud(make, batch), recorded))
    write_bag(path, messages)
    return [batch.stamp_ns for batch in batches]


@contextmanager
def play(*words):
    command = [sys.executable, "-m", "ihmmgp_ros", "play", *map(str, words)]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def spin_until(node, condition):
    executor, deadline = SingleThreadedExecutor(context=node.context), time.monotonic() + 60
    executor.add_node(node)
    while not condition():
        assert time.monotonic() < deadline
        executor.spin_once(timeout_sec=0.05)
    executor.shutdown()


def test_without_rosbag2_the_other_player_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["play", str(tmp_path)]) == 1
    assert "`ihmmgp replay`" in capsys.readouterr().err


@needs_rosbag2
@pytest.mark.parametrize("own_clock", [False, True])
def test_a_late_listener_gets_every_track_under_one_clock(own_clock, tmp_path):
    stamps, clouds, ticks = record(tmp_path / "bag", own_clock=own_clock), [], []
    with (
        open_node("bystander") as bystander,
        open_node("late") as node,
        play(tmp_path / "bag", "--wait-for", "late") as player,
    ):
        bystander.create_subscription(PointCloud2, "/tracks", lambda _: None, 100)
        node.create_subscription(Clock, "/clock", ticks.append, qos_profile_sensor_data)
        spin_until(node, lambda: node.count_publishers("/tracks"))
        late = time.monotonic() + 3
        spin_until(node, lambda: time.monotonic() > late)
        assert node.count_publishers("/clock") == 1
        node.create_subscription(PointCloud2, "/tracks", clouds.append, 100)
        spin_until(node, lambda: len(clouds) == len(stamps))
        assert player.wait(30) == 0
    times = [ns_of(tick.clock) for tick in ticks]
    assert [ns_of(each.header.stamp) for each in clouds] == stamps
    assert times == sorted(times)
    assert stamps[0] <= times[0] < times[-1] < stamps[-1] + 10**10


@needs_rosbag2
def test_it_plays_anyway_when_nobody_comes(tmp_path):
    record(tmp_path / "bag")
    with play(tmp_path / "bag", "--wait", 0.5, "--wait-for", "absent") as player:
        assert "absent has not subscribed to /tracks after 0.5 s" in player.communicate(timeout=60)[1]
        assert player.returncode == 0


@needs_rosbag2
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_a_paused_player_and_leaves_nothing(number, tmp_path):
    record(tmp_path / "bag")
    with open_node("watcher") as node, play(tmp_path / "bag", "--wait", 600) as player:
        spin_until(node, lambda: {"ihmmgp_play", "rosbag2_player"} <= set(node.get_node_names()))
        player.send_signal(number)
        # The pipe closes only when the child that resumes it has ended too.
        assert "Traceback" not in player.communicate(timeout=30)[1]


@needs_rosbag2
def test_a_folder_that_is_no_bag_is_one_line(tmp_path, capsys):
    assert main(["play", str(tmp_path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"cannot read {tmp_path}" in line
