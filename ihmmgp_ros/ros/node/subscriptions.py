"""Subscribes to a topic of tracks in whatever type and reliability its publishers use."""

import time
from collections import Counter

from rclpy.exceptions import InvalidTopicNameException, NameValidationException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.formats.messages.track_types import INPUT_TYPES, advice_on
from ihmmgp_ros.ros.node.backlog import MAX_MESSAGES, Arrival
from ihmmgp_ros.ros.node.inbox import Inbox
from ihmmgp_ros.ros.rclpy_messages import message_class


class TrackSubscription:
    """One input topic. `follow_graph` must be called regularly.

    Until a publisher appears, it subscribes with `input_type`, if given, since a lazy bridge waits for that.

    Attributes:
        topic: Its full name, after remapping.
        type_name: The type subscribed to; empty until there is one.
        problem: Why no messages can arrive, according to the ROS graph; empty if they can.
        since: The monotonic time at which it began to look for a publisher, or last found one.
    """

    def __init__(self, node: Node, name: str, input_type: str, dropped: Counter[str]) -> None:
        try:
            self.topic: str = node.resolve_topic_name(name)
        except (InvalidTopicNameException, NameValidationException, RuntimeError) as error:
            raise ParameterError(f"input_topics holds '{name}', which is not a valid topic name") from error
        if self.topic == node.resolve_topic_name("~/predicted_objects"):
            raise ParameterError(
                f"{self.topic} is both input and output; give ~/predicted_objects another name or, "
                "to replace Autoware's predictor, launch with keep_input_paths:=false and the tracker's topic"
            )
        self.type_name = ""
        self.problem = f"nobody publishes {self.topic}"
        self._input_type = _full_type(input_type) if input_type else ""
        self.since = time.monotonic()
        self._node = node
        self._name = name
        self._dropped = dropped
        self._inbox: Inbox | None = None
        self._left_over: list[Arrival] = []
        self._reliability = ReliabilityPolicy.RELIABLE

    def follow_graph(self) -> None:
        """Subscribe, or resubscribe if the publishers' type or reliability has changed."""
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        types = sorted({publisher.topic_type for publisher in publishers})
        usable = [name for name in (self.type_name, *INPUT_TYPES) if name in types]
        if not types:
            self.problem = f"nobody publishes {self.topic}"
            if self._input_type and not self._inbox:
                self._subscribe(self._input_type, self._reliability)
            elif not self._inbox:
                self.problem += "; if its publisher waits for a subscriber, as a bridge may, set input_type"
            return
        if not usable:
            self.problem = f"{self.topic} carries {types[0]}; {advice_on(types)}"
            return

        # A reliable subscription loses nothing in a fast replay, but cannot match a best-effort publisher.
        offered = {p.qos_profile.reliability for p in publishers if p.topic_type == usable[0]}
        reliability = ReliabilityPolicy.BEST_EFFORT
        if offered == {ReliabilityPolicy.RELIABLE}:
            reliability = ReliabilityPolicy.RELIABLE
        self.problem = ""
        if (usable[0], reliability) != (self.type_name, self._reliability):
            self._subscribe(usable[0], reliability)

    def take(self) -> list[Arrival]:
        """Return the messages that have come."""
        arrivals, self._left_over = self._left_over, []
        return arrivals + self._inbox.take() if self._inbox else arrivals

    def _subscribe(self, type_name: str, reliability: ReliabilityPolicy) -> None:
        try:
            message_class(type_name)
        except ImportError:
            package = type_name.partition("/")[0]
            self.problem = f"{self.topic} needs the package {package}; install and source it, then restart"
            return
        if self._inbox:
            self._left_over += self._inbox.close()
        self.type_name, self._reliability, self.since = type_name, reliability, time.monotonic()
        qos = QoSProfile(depth=MAX_MESSAGES, reliability=reliability)
        self._inbox = Inbox(self._node, self._name, type_name, qos, self._dropped)
        self._node.get_logger().info(f"listening to {self.topic} ({type_name}, {reliability.short_key})")


def _full_type(input_type: str) -> str:
    for name in INPUT_TYPES:
        if input_type in (name, name.replace("/msg/", "/")):
            return name
    raise ParameterError(f"input_type cannot be {input_type}; {advice_on([input_type])}")
