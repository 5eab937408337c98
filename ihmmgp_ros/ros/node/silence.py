"""Detects that the input has stopped, so that its last frame can be closed."""

from rclpy.node import Node

from ihmmgp_ros.traffic.tracks import to_nanoseconds


class SilenceTimer:
    """Counts timer ticks since the last message, so that a stall of this process is not a timeout.

    While a simulator publishes the node's clock, a tick counts only as far as that clock has moved.
    """

    def __init__(self, node: Node, *, tick: float, patience: float) -> None:
        self._node = node
        self._tick_ns, self._patience_ns = to_nanoseconds(tick), to_nanoseconds(patience)
        self._lasted_ns = self._clock_ns = 0

    def reset(self) -> None:
        """Restart the timer, because a message has arrived."""
        self._lasted_ns = 0

    def tick(self) -> bool:
        """Count one tick, and return whether the silence has just reached `patience`."""
        node, step_ns = self._node, self._tick_ns
        if node.get_clock().ros_time_is_active and node.count_publishers(node.resolve_topic_name("/clock")):
            before_ns, self._clock_ns = self._clock_ns, node.get_clock().now().nanoseconds
            step_ns = min(step_ns, abs(self._clock_ns - before_ns))
        self._lasted_ns += step_ns
        return self._lasted_ns - step_ns < self._patience_ns <= self._lasted_ns
