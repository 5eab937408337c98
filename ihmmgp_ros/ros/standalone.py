"""A temporary ROS node for the command-line tools."""

from collections.abc import Iterator
from contextlib import contextmanager

import rclpy
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions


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
