"""`ihmmgp play`: runs `ros2 bag play` once a subscriber is there. It needs only a ROS workspace."""

import argparse
from contextlib import suppress

from ihmmgp_ros.cli.playback import add_playback_arguments
from ihmmgp_ros.ros.rosbag2_play import play


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add_playback_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Play the bag. Ctrl-C is an ordinary way to end."""
    with suppress(KeyboardInterrupt):
        play(arguments.bag, rate=arguments.rate, wait=arguments.wait, node_name=arguments.wait_for)
