"""Resumes a paused `ros2 bag play` through its service."""

import logging
import time
from collections.abc import Sequence

from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rosbag2_interfaces.srv import Resume  # type: ignore[import-not-found, unused-ignore]

from ihmmgp_ros.errors import IhmmgpError

_SERVICE = "/rosbag2_player/resume"
_CALLS = 5
# Seconds.
_POLL_PERIOD = 0.05
_SETTLING_TIME = 1.0
_REPLY_TIMEOUT = 2.0
_USUAL_OPENING_TIME = 30.0

_logger = logging.getLogger(__name__)


class PlayerRemote:
    """Watches a paused player's topics, and resumes it."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._client = node.create_client(Resume, _SERVICE)

    def wait_for_player(self) -> None:
        """Wait until the player has opened the bag. That has no bound: it may have to decompress it."""
        if not self._client.wait_for_service(_USUAL_OPENING_TIME):
            _logger.warning("still waiting for the player to offer %s", _SERVICE)
            self._client.wait_for_service()

    def wait_for_subscriber(self, topics: Sequence[str], timeout: float, node_name: str | None) -> bool:
        """Wait until the named node, or else any, listens to one of the topics. Say whether it does."""
        deadline = time.monotonic() + timeout
        while not self._has_subscriber(topics, node_name):
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_PERIOD)
        # The player may discover the subscriber later than we did, and a node may have more topics.
        time.sleep(_SETTLING_TIME)
        return True

    def resume(self) -> None:
        """Ask the player to play, and ask again if the reply is lost, as a new client's first may be."""
        executor = SingleThreadedExecutor(context=self._node.context)
        executor.add_node(self._node)
        try:
            for _ in range(_CALLS):
                reply = self._client.call_async(Resume.Request())
                executor.spin_until_future_complete(reply, _REPLY_TIMEOUT)
                if reply.done():
                    return
        finally:
            executor.shutdown()
        raise IhmmgpError(f"the player does not answer on {_SERVICE}; try again, or use `ihmmgp replay`")

    def _has_subscriber(self, topics: Sequence[str], node_name: str | None) -> bool:
        return any(
            node_name in (None, subscription.node_name)
            for topic in topics
            for subscription in self._node.get_subscriptions_info_by_topic(topic)
        )
