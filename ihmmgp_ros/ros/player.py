"""Plays a bag over DDS, for machines that have no `ros2 bag play`."""

import logging
import math
import time
from collections.abc import Iterator
from typing import Any

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.reader import Bag, BagTopic, RawMessage
from ihmmgp_ros.formats.messages.factory import make_stamp
from ihmmgp_ros.formats.messages.track_types import INPUT_TYPES
from ihmmgp_ros.ros.rclpy_messages import make_message, message_class
from ihmmgp_ros.ros.standalone import wait_for_acknowledgements, wait_for_subscriber
from ihmmgp_ros.traffic.tracks import NANOSECONDS

QUEUE_DEPTH = 5000
_CLOCK_TOPIC = "/clock"
# Seconds of wall time.
_CLOCK_PERIOD = 0.025
_ACKNOWLEDGEMENT_TIMEOUT = 10.0

_logger = logging.getLogger(__name__)


class Player:
    """Publishes a bag's messages as they were recorded, byte for byte and reliably, along with /clock.

    Attributes:
        topics: Those that will be played. The others are skipped, each with a warning.
    """

    def __init__(self, node: Node, bag: Bag) -> None:
        self._node, self._bag = node, bag
        self._publishers: dict[tuple[str, str], Any] = {}
        self.topics: list[BagTopic] = []
        for topic in bag.topics:
            if topic.message_count and (problem := self._advertise(topic)):
                _logger.warning("skipping %s: %s", topic.name, problem)
        if not self.topics:
            raise InputError(f"no topic of {bag.path} can be played; install its message packages")
        # A simulator's recorded clock is the one that its messages' stamps follow.
        has_clock = any(topic.name == _CLOCK_TOPIC for topic in self.topics)
        self._clock = None if has_clock else node.create_publisher(Clock, _CLOCK_TOPIC, 1)
        self._clock_due = -math.inf

    def wait_for_subscribers(self, timeout: float, *, node_name: str | None = None) -> bool:
        """Wait for a subscriber to the tracks, or to any topic of a bag without tracks. Say if one came."""
        return wait_for_subscriber(self._subscribers, timeout, node_name)

    def play(self, rate: float = 1.0) -> Iterator[RawMessage]:
        """Go through the bag once, `rate` times faster than it was recorded, yielding each message sent."""
        origin = None
        for message in self._bag.messages({topic.name for topic in self.topics}):
            if publisher := self._publishers.get((message.topic, message.type_name)):
                origin = origin or (time.monotonic(), message.stamp_ns)
                due = origin[0] + (message.stamp_ns - origin[1]) / NANOSECONDS / rate
                self._wait_until(due, message.stamp_ns, rate)
                publisher.publish(bytes(message.data))
                yield message

    def wait_for_delivery(self) -> bool:
        """Wait a bounded time until reliable subscribers have all that was sent, and say if they do."""
        deadline = time.monotonic() + _ACKNOWLEDGEMENT_TIMEOUT
        return wait_for_acknowledgements(self._publishers.values(), deadline)

    def _advertise(self, topic: BagTopic) -> str | None:
        """Create the topic's publisher, or return why there can be none."""
        if any(topic.name == other.name for other in self.topics):
            return f"{topic.type_name} is its second type, and a topic can have only one"
        try:
            message_type = message_class(topic.type_name)
        except (ImportError, AttributeError, ValueError):
            return f"its type {topic.type_name} is not installed"
        durability = DurabilityPolicy.TRANSIENT_LOCAL if topic.latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=QUEUE_DEPTH, reliability=ReliabilityPolicy.RELIABLE, durability=durability)
        try:
            publisher = self._node.create_publisher(message_type, topic.name, qos)
        except InvalidTopicNameException:
            return "ROS 2 does not allow that name"
        self._publishers[topic.name, topic.type_name] = publisher
        self.topics.append(topic)
        return None

    def _subscribers(self) -> Iterator[str]:
        for topic in [topic for topic in self.topics if topic.type_name in INPUT_TYPES] or self.topics:
            publisher = self._publishers[topic.name, topic.type_name]
            if publisher.get_subscription_count():
                for info in self._node.get_subscriptions_info_by_topic(publisher.topic_name):
                    yield info.node_name

    def _wait_until(self, due: float, stamp_ns: int, rate: float) -> None:
        """Keep the clock ticking until the wall time `due`, at which it reads `stamp_ns`."""
        while True:
            now = time.monotonic()
            remaining = max(due - now, 0.0)
            if now >= self._clock_due:
                self._clock_due = now + _CLOCK_PERIOD
                if self._clock:
                    clock_ns = stamp_ns - round(remaining * rate * NANOSECONDS)
                    self._clock.publish(Clock(clock=make_stamp(make_message, clock_ns)))
            if not remaining:
                return
            time.sleep(min(remaining, self._clock_due - now))
