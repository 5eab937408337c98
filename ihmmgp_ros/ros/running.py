"""Runs the node as a process."""

import gc
import signal
from collections.abc import Sequence

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions
from threadpoolctl import threadpool_limits

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.ros.node import TICK, IhmmgpNode


def run_node(args: Sequence[str]) -> None:
    """Spin the node until SIGINT or SIGTERM, then close its last frame and save its model."""
    # rclpy's own handlers would shut the context down before that last frame is published.
    signals: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: signals.append(received))
    try:
        rclpy.init(args=list(args), signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise ParameterError(
            f"ROS cannot start with these arguments: {' '.join(str(error).split())}"
        ) from error

    try:
        node = IhmmgpNode()
        gc.freeze()  # or a full collection walks every imported module, and holds up a frame
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        with threadpool_limits(1):  # idle BLAS threads spin
            while not signals:
                executor.spin_once(timeout_sec=0.0 if node.work() else TICK)
            node.close()
        node.destroy_node()
    finally:
        rclpy.shutdown()
