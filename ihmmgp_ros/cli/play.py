"""`ihmmgp play`: runs `ros2 bag play` once a subscriber is there. It needs only a ROS workspace."""

import argparse
import math
from contextlib import suppress
from pathlib import Path

from ihmmgp_ros.ros.rosbag2_play import play


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments, which `replay` has too."""
    parser.add_argument("bag", type=Path, metavar="BAG", help="a bag's folder, or one .db3 or .mcap file")
    parser.add_argument(
        "--rate", type=positive_number, default=1.0, help="times faster than recorded (default: %(default)g)"
    )
    parser.add_argument(
        "--wait",
        type=positive_number,
        default=15.0,
        metavar="SECONDS",
        help="the longest wait for a subscriber before playing (default: %(default)g)",
    )
    parser.add_argument("--wait-for", metavar="NODE", help="wait for the node of this name, not for just any")


def run(arguments: argparse.Namespace) -> None:
    """Play the bag. Ctrl-C is an ordinary way to end."""
    with suppress(KeyboardInterrupt):
        play(arguments.bag, rate=arguments.rate, wait=arguments.wait, node_name=arguments.wait_for)


def positive_number(text: str) -> float:
    """Parse an option that must be above zero."""
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number above 0, not {text}")
