"""Runs the node as a process."""

import gc
import logging
import signal
from collections.abc import Sequence

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.logging import get_logger
from rclpy.signals import SignalHandlerOptions

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.publishing.topics import NODE_NAME
from ihmmgp_ros.ros.node.ihmmgp_node import TICK, IhmmgpNode

_LARGEST_ANSWER = 2**24  # bytes


class _RosLogHandler(logging.Handler):
    """Hands the warnings of the ROS-free code to ROS's log."""

    def emit(self, record: logging.LogRecord) -> None:
        get_logger(NODE_NAME).warning(record.getMessage())


def _keep_freed_memory() -> None:
    """Stop glibc from returning each answer's memory to the kernel, whose page faults slow the next answer.

    Freeing one large block raises its dynamic thresholds; see mallopt(3).
    """
    np.empty(_LARGEST_ANSWER, np.uint8)


def run_node(args: Sequence[str], *, keep_backlog: bool = False) -> None:
    """Spin the node until SIGINT, SIGTERM or SIGHUP, then close its last frame and save its model."""
    # rclpy's own handlers would shut the context down before that last frame is published.
    signals: list[int] = []
    hangup = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]  # as nohup asks
    for number in (signal.SIGINT, signal.SIGTERM, *hangup):
        signal.signal(number, lambda received, _: signals.append(received))
    try:
        rclpy.init(args=list(args), signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise ParameterError(
            f"ROS cannot start with these arguments: {' '.join(str(error).split())}"
        ) from error

    logging.basicConfig(handlers=[_RosLogHandler()], force=True)
    try:
        node = IhmmgpNode(keep_backlog=keep_backlog)
        gc.freeze()  # or a full collection walks every imported module, and holds up a frame
        _keep_freed_memory()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        try:
            while not signals:
                executor.spin_once(timeout_sec=0.0 if node.work() else TICK)
        finally:
            node.close()
        node.destroy_node()
    finally:
        rclpy.shutdown()
