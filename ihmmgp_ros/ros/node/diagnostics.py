"""Tells an operator what is wrong, on /diagnostics and in throttled log lines."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from ihmmgp_ros.ros.node.events import NO_PUBLISHER_EVENTS

_LOG_PERIOD = 30.0  # s between lines on one subject
_EXPIRY = 5.0  # s for which a problem is still published after it was last noted


@dataclass(frozen=True)
class _Problem:
    text: str
    is_error: bool
    noted: float


class Diagnostics:
    """Collects problems by part ("input", "processing", "model") and subject, and publishes them."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = node.create_publisher(
            DiagnosticArray, "/diagnostics", 10, event_callbacks=NO_PUBLISHER_EVENTS
        )
        self._problems: dict[tuple[str, str], _Problem] = {}
        self._logged: dict[tuple[str, str], float] = {}

    def note(self, part: str, subject: str, text: str, *, is_error: bool = False) -> None:
        """Report a problem. It expires unless it is noted again."""
        now, key = time.monotonic(), (part, subject)
        self._problems[key] = _Problem(text, is_error, now)
        if key not in self._logged or now - self._logged[key] >= _LOG_PERIOD:
            self._logged[key] = now
            # rclpy ties a severity to each line of code that logs.
            if is_error:
                self._node.get_logger().error(text)
            else:
                self._node.get_logger().warning(text)

    def clear(self, part: str, subject: str) -> None:
        """Stop publishing a problem at once."""
        self._problems.pop((part, subject), None)

    def publish(self, figures: Mapping[str, Mapping[str, Any]]) -> None:
        """Publish a status for each part, with its figures."""
        now = time.monotonic()
        self._problems = {key: found for key, found in self._problems.items() if now - found.noted < _EXPIRY}
        array = DiagnosticArray(status=[self._status(part, values) for part, values in figures.items()])
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)

    def _status(self, part: str, figures: Mapping[str, Any]) -> DiagnosticStatus:
        problems = [problem for (its_part, _), problem in self._problems.items() if its_part == part]
        level = DiagnosticStatus.WARN if problems else DiagnosticStatus.OK
        name = self._node.get_fully_qualified_name()
        return DiagnosticStatus(
            level=DiagnosticStatus.ERROR if any(problem.is_error for problem in problems) else level,
            name=f"{name.lstrip('/')}: {part}",
            hardware_id=name,
            message=" | ".join(problem.text for problem in problems) or "OK",
            values=[KeyValue(key=key, value=str(value)) for key, value in figures.items()],
        )
