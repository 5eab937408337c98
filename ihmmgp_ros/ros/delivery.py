"""Waits for DDS to deliver what was published, since a publisher's last messages can be lost with it."""

import time
from collections.abc import Iterable

from rclpy.duration import Duration
from rclpy.publisher import Publisher


def wait_for_acknowledgements(publishers: Iterable[Publisher], deadline: float) -> bool:
    """Return whether all reliable subscribers have every message by `deadline`, a monotonic time."""
    return all(
        publisher.wait_for_all_acked(Duration(seconds=max(deadline - time.monotonic(), 0.0)))
        for publisher in publishers
    )
