"""`ihmmgp replay`: plays a bag over DDS."""

import argparse
import atexit
import logging
import signal
import time
from contextlib import suppress

from tqdm import tqdm

from ihmmgp_ros.cli import play
from ihmmgp_ros.formats.bags.reader import Bag, open_bag
from ihmmgp_ros.ros.wheels.message_build import ensure_messages
from ihmmgp_ros.ros.wheels.package_build import BuildError, require_ros

_LOOP_PAUSE = 0.1  # Seconds. Without it, a bag of one instant would flood its subscribers.

_logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    play.add_arguments(parser)
    parser.add_argument("--loop", action="store_true", help="start again at the end, until Ctrl-C")


def run(arguments: argparse.Namespace) -> None:
    """Play the bag. Ctrl-C is an ordinary way to end."""
    require_ros()
    interrupt_on_signals()
    with suppress(KeyboardInterrupt), open_bag(arguments.bag) as bag:
        # The bag may hold our message types, and a node cannot subscribe until they are built.
        try:
            ensure_messages()
        except BuildError as error:
            _logger.warning("playing without ihmmgp_ros.msg: %s", error)
        _play(bag, arguments)


def interrupt_on_signals() -> None:
    """Turn SIGINT and SIGTERM into KeyboardInterrupt, even in a background job, which ignores SIGINT."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)  # `ros2 launch` may send a second one.


def _play(bag: Bag, arguments: argparse.Namespace) -> None:
    # Imported late, after the check that ROS is installed.
    from ihmmgp_ros.ros.player import Player
    from ihmmgp_ros.ros.standalone import open_node

    with open_node("ihmmgp_player") as node:
        player = Player(node, bag)
        if not player.wait_for_subscribers(arguments.wait, node_name=arguments.wait_for):
            awaited = f"{arguments.wait_for} has not" if arguments.wait_for else "nobody has"
            _logger.warning("%s subscribed after %g s; playing anyway", awaited, arguments.wait)
        total = sum(topic.message_count for topic in player.topics)
        while True:
            for _ in tqdm(
                player.play(arguments.rate), total=total, unit=" messages", disable=None, leave=False
            ):
                pass
            if not arguments.loop:
                break
            time.sleep(_LOOP_PAUSE)
        if not player.wait_for_delivery():
            _logger.warning("a subscriber has not confirmed the last messages, and may have missed them")
