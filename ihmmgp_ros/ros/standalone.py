"""A temporary ROS node for the command-line tools, and DDS's waits before and after publishing."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import rclpy
from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.signals import SignalHandlerOptions

_POLL_PERIOD, _SETTLING_TIME = 0.05, 1.0  # s


@contextmanager
def open_node(name: str) -> Iterator[Node]:
    """Yield a node in a ROS context of its own, under which Ctrl-C stays a KeyboardInterrupt."""
    context = rclpy.Context()
    rclpy.init(args=[], context=context, signal_handler_options=SignalHandlerOptions.NO)
    node = Node(name, context=context, start_parameter_services=False)
    try:
        yield node
    finally:
        node.destroy_node()
        context.shutdown()


def wait_for_subscriber(
    subscribers: Callable[[], Iterable[str]], timeout: float, node_name: str | None
) -> bool:
    """Wait until the named node, or else any, is among the `subscribers`. Return whether it came."""
    deadline = settled = time.monotonic() + timeout
    names: list[str] = []
    has_come = False
    while (now := time.monotonic()) < min(settled, deadline + _SETTLING_TIME):
        if (latest := sorted(subscribers())) != names:
            # Each side discovers the other in its own time, and a node subscribes topic by topic.
            names, has_come = latest, node_name in latest if node_name else bool(latest)
            settled = now + _SETTLING_TIME if has_come else deadline
        time.sleep(_POLL_PERIOD)
    return has_come


def wait_for_acknowledgements(publishers: Iterable[Publisher], deadline: float) -> bool:
    """Return whether all reliable subscribers have every message by `deadline`, a monotonic time.

    A publisher's last messages can be lost with it otherwise.
    """
    return all(
        publisher.wait_for_all_acked(Duration(seconds=max(deadline - time.monotonic(), 0.0)))
        for publisher in publishers
    )
