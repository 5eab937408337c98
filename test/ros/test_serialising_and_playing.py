"""The hand-made CDR against rclpy's, loopback, and what the players and the demo do inside."""

import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rclpy.serialization import deserialize_message, serialize_message
from support.bags import make, track_messages, write_bag
from support.messages import AUTOWARE, CLOUD, ns_of
from support.scenes import stream
from support.wire import check_objects, check_paths

from ihmmgp_ros.formats.bags.reader import open_bag
from ihmmgp_ros.ros.loopback import loopback_environment
from ihmmgp_ros.ros.player import Player
from ihmmgp_ros.ros.rclpy_messages import make_message, message_class
from ihmmgp_ros.ros.rosbag2_play import played_topics, player_command
from ihmmgp_ros.ros.standalone import open_node

NAMES = st.text(st.characters(codec="utf-8", exclude_characters="\0"), max_size=9)


def decode(message):
    return deserialize_message(message.data, message_class(message.type_name))


@given(st.integers(0, 2**60), st.lists(NAMES, max_size=5), NAMES)
def test_paths_decode_to_their_arrays(seed, ids, frame_id):
    check_paths(decode, seed, ids, frame_id)


@pytest.mark.usefixtures("perception")
@pytest.mark.parametrize("package", AUTOWARE)
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 2**60), frame_id=NAMES)
def test_objects_come_back_as_they_came_with_their_paths(package, seed, frame_id):
    check_objects(make_message, serialize_message, decode, package, seed, frame_id)


def test_every_call_gets_a_domain_of_its_own():
    domains = [loopback_environment()["ROS_DOMAIN_ID"] for _ in range(2)]
    assert len({*domains, os.environ["ROS_DOMAIN_ID"], "0"}) == 4


def test_humble_gets_the_variable_that_it_knows(monkeypatch):
    monkeypatch.setenv("ROS_DISTRO", "humble")
    assert loopback_environment()["ROS_LOCALHOST_ONLY"] == "1"


@pytest.mark.parametrize(("distro", "interfaces"), [("humble", []), ("jazzy", ['address="127.0.0.1"'])])
def test_cyclone_is_given_loopback_once_whatever_the_user_has_set(monkeypatch, distro, interfaces):
    monkeypatch.setenv("ROS_DISTRO", distro)  # Humble's rmw_cyclonedds adds the interface itself
    monkeypatch.setenv(
        "CYCLONEDDS_URI", '<General><Interfaces><NetworkInterface name="lo"/></Interfaces></General>'
    )
    assert (
        re.findall("<NetworkInterface (.*?)/>", (os.environ | loopback_environment())["CYCLONEDDS_URI"])
        == interfaces
    )


def test_the_wait_is_for_the_node_named_whoever_else_listens(tmp_path, client):
    received = client.subscribe("/tracks", CLOUD)
    with (
        open_node("player") as node,
        open_bag(write_bag(tmp_path / "bag", track_messages(stream(0, 1)))) as bag,
    ):
        player = Player(node, bag)
        assert player.wait_for_subscribers(30, node_name="client")
        assert not player.wait_for_subscribers(0.3, node_name="ihmmgp")
    assert not received


def test_no_message_is_early_and_the_clock_ticks_between_them(tmp_path, client):
    start_ns, end_ns = 1_700_000_000 * 10**9, 1_700_000_010 * 10**9
    write_bag(
        tmp_path / "bag", [("/chatter", make("std_msgs/msg/String"), each) for each in (start_ns, end_ns)]
    )
    ticks = client.subscribe("/clock", "rosgraph_msgs/msg/Clock")
    with open_node("player") as node, open_bag(tmp_path / "bag") as bag:
        player = Player(node, bag)
        client.until(lambda: client.node.count_publishers("/clock") and node.count_subscribers("/clock"))
        began = time.monotonic()
        assert len(list(player.play(rate=5))) == 2
        assert time.monotonic() - began >= 2.0
        client.until(lambda: len(ticks) >= 10)
    stamps = [ns_of(tick.clock) for tick in ticks]
    assert stamps == sorted(set(stamps))
    assert start_ns <= stamps[0] < stamps[-1] <= end_ns


# As Humble and Jazzy print it.
BAG_INFO = """Messages:          40
Topic information: Topic: /sim/clock | Type: rosgraph_msgs/msg/Clock | Count: 20 | Serialization Format: cdr
                   Topic: /clock | Type: rosgraph_msgs/msg/Clock | Count: {} | Serialization Format: cdr
"""


@pytest.mark.parametrize(("ticks", "adds_clock"), [(20, False), (0, True)])
def test_a_clock_is_added_only_to_a_bag_that_plays_none(ticks, adds_clock):
    command = player_command(Path("bag"), 1.0, played_topics(BAG_INFO.format(ticks)))
    assert ("--clock" in command) == adds_clock


def test_it_needs_only_what_a_workspace_has():
    script = "import sys, ihmmgp_ros.cli.play, ihmmgp_ros.ros.standalone; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"matplotlib", "pandas", "rosbags", "tqdm"} & set(loaded)


DEMO_WITH_A_SHORT_BAG = """
import sys
from ihmmgp_ros.cli import demo, main
from ihmmgp_ros.ros import live_run

def impatiently(*arguments):
    live_run._TIMEOUT = 5.0  # only now, since it also bounds the node's start
    return play_in_step(*arguments)

simulate, play_in_step = demo.simulate, live_run.play_in_step
demo.simulate = lambda duration, seed: simulate(duration / 2)
live_run.play_in_step = impatiently
sys.exit(main.main(["demo", "--duration", "10"]))
"""


def test_the_demo_fails_if_states_are_missing(tmp_path):
    demo = subprocess.run([sys.executable, "-c", DEMO_WITH_A_SHORT_BAG], cwd=tmp_path, capture_output=True)
    assert demo.returncode == 1
    assert b"only 10 of 20 states arrived" in demo.stderr
