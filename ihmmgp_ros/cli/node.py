"""`ihmmgp node`: the live node."""

import argparse
from contextlib import suppress

from ihmmgp_ros.ros.wheels.message_build import ensure_messages


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument(
        "--keep-backlog",
        action="store_true",
        help="answer late rather than shed messages, until the queue is full; for replays, not for a planner",
    )
    parser.add_argument(
        "--ros-args",
        nargs=argparse.REMAINDER,
        default=[],
        help="as for any node: -p NAME:=VALUE, --params-file FILE, -r FROM:=TO",
    )


def run(arguments: argparse.Namespace) -> None:
    """Run the node until Ctrl-C."""
    with suppress(KeyboardInterrupt):
        ensure_messages()
        from ihmmgp_ros.ros.node.ihmmgp_node import run_node  # needs the messages

        run_node(["--ros-args", *arguments.ros_args], keep_backlog=arguments.keep_backlog)
