"""`ihmmgp play`. The tests that play need the real rosbag2, which is not on PyPI, and skip without it."""

import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import qos_profile_sensor_data
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.factory import make_stamp, stamp_to_ns
from ihmmgp_ros.formats.messages.point_cloud import make_cloud
from ihmmgp_ros.ros.rosbag2_play import played_topics, player_command
from ihmmgp_ros.ros.standalone import open_node
from ihmmgp_ros.traffic.simulation import simulate

START = 1_700_000_000 * 10**9
# As Humble and Jazzy print it.
BAG_INFO = """Messages:          40
Topic information: Topic: /sim/clock | Type: rosgraph_msgs/msg/Clock | Count: 20 | Serialization Format: cdr
                   Topic: /clock | Type: rosgraph_msgs/msg/Clock | Count: {} | Serialization Format: cdr
"""

needs_rosbag2 = pytest.mark.skipif(not shutil.which("ros2"), reason="rosbag2 is not on PyPI")


def write_bag(path, *, own_clock=False):
    """Return the tracks' stamps. The bag's clock, if it has one, is the same, and far from the recorder's."""
    batches = list(simulate(2, start_ns=START))
    with BagWriter(path) as bag:
        for batch in batches:
            recorded = batch.stamp_ns + own_clock * 10**15
            if own_clock:
                clock = bag.make("rosgraph_msgs/msg/Clock", clock=make_stamp(bag.make, batch.stamp_ns))
                bag.write("/clock", clock, recorded)
            bag.write("/tracks", make_cloud(bag.make, batch), recorded)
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


@pytest.mark.parametrize(("ticks", "adds_clock"), [(20, False), (0, True)])
def test_a_clock_is_added_only_to_a_bag_that_plays_none(ticks, adds_clock):
    command = player_command(Path("bag"), 1.0, played_topics(BAG_INFO.format(ticks)))
    assert ("--clock" in command) == adds_clock


def test_without_rosbag2_the_other_player_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert main(["play", str(tmp_path)]) == 1
    assert "`ihmmgp replay`" in capsys.readouterr().err


def test_it_needs_only_what_a_workspace_has():
    script = "import sys, ihmmgp_ros.cli.play, ihmmgp_ros.ros.standalone; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"matplotlib", "pandas", "rosbags", "tqdm"} & set(loaded)


@needs_rosbag2
@pytest.mark.parametrize("own_clock", [False, True])
def test_a_late_listener_gets_every_track_under_one_clock(own_clock, tmp_path):
    stamps, clouds, ticks = write_bag(tmp_path / "bag", own_clock=own_clock), [], []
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
    times = [stamp_to_ns(tick.clock) for tick in ticks]
    assert [stamp_to_ns(cloud.header.stamp) for cloud in clouds] == stamps
    assert times == sorted(times)
    assert stamps[0] <= times[0] < times[-1] < stamps[-1] + 10**10


@needs_rosbag2
def test_it_plays_anyway_when_nobody_comes(tmp_path):
    write_bag(tmp_path / "bag")
    with play(tmp_path / "bag", "--wait", 0.5, "--wait-for", "absent") as player:
        assert "absent has not subscribed to /tracks after 0.5 s" in player.communicate(timeout=60)[1]
        assert player.returncode == 0


@needs_rosbag2
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_a_paused_player_and_leaves_nothing(number, tmp_path):
    write_bag(tmp_path / "bag")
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
