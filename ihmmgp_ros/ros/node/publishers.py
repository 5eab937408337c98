"""The node's output topics. A message is built only while someone listens."""

from collections.abc import Iterable
from typing import Any

from rclpy.node import Node
from rclpy.publisher import PublisherEventCallbacks  # its own module was renamed after Humble
from rclpy.qos import DurabilityPolicy, QoSProfile

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.formats.messages.autoware import AUTOWARE_TYPES
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.publishing.path_messages import predicted_type
from ihmmgp_ros.publishing.topics import ANSWER_TOPICS, LATCHED_TOPICS, PATH_TOPICS, TOPIC_TYPES
from ihmmgp_ros.publishing.traffic_lights import GROUP_TYPE, LIGHTS_TYPE, TrafficLights
from ihmmgp_ros.publishing.verdicts import CONFLICTS_TYPE
from ihmmgp_ros.ros.rclpy_messages import message_class

# Small messages queue deeply, so that a fast replay loses none.
_DEPTH, _BULKY_DEPTH, _ANSWER_DEPTH = 1000, 50, 250
_ALWAYS_WANTED = frozenset({"state", "next_state"})


def advertise(node: Node, topic: str, type_name: str, qos: QoSProfile | int) -> Any:
    """Return a publisher without event handlers, which only log, and which rclpy visits at every message."""
    events = PublisherEventCallbacks(use_default_callbacks=False)
    return node.create_publisher(message_class(type_name), topic, qos, event_callbacks=events)


def open_traffic_lights(node: Node, lanelet_map: str) -> TrafficLights:
    """Read a map's traffic lights, for the version of Autoware's messages that is installed."""
    try:
        has_predictions = hasattr(message_class(GROUP_TYPE), "predictions")
    except (ImportError, AttributeError) as error:
        raise ParameterError(
            f"lanelet_map needs {LIGHTS_TYPE}; install and source that package, or leave lanelet_map out"
        ) from error
    if not has_predictions:
        node.get_logger().warning("~/traffic_lights has no predictions before autoware_perception_msgs 1.8")
    return TrafficLights(lanelet_map, with_predictions=has_predictions)


class Publishers:
    """One reliable publisher for each output topic."""

    def __init__(self, node: Node, *, with_lights: bool) -> None:
        self._node = node
        self._publishers: dict[str, Any] = {}
        for topic, type_name in TOPIC_TYPES.items():
            self._advertise(topic, type_name)
        self._advertise("conflicts", CONFLICTS_TYPE)
        if with_lights:
            self._advertise("traffic_lights", LIGHTS_TYPE)

    def follow_input(self, type_name: str) -> None:
        """Offer ~/predicted_objects if the input is Autoware's."""
        if type_name in AUTOWARE_TYPES and "predicted_objects" not in self._publishers:
            self._advertise("predicted_objects", predicted_type(type_name))

    def wanted(self) -> frozenset[str]:
        """Return the topics that have a subscriber or are always published."""
        subscribed = [
            topic for topic, publisher in self._publishers.items() if publisher.get_subscription_count()
        ]
        return _ALWAYS_WANTED.union(subscribed)

    def publish(self, messages: Iterable[tuple[str, Any]]) -> None:
        """Publish each (topic, message)."""
        for topic, message in messages:
            publisher = self._publishers[topic]
            if not isinstance(message, Serialised):
                publisher.publish(message)
            elif publisher.msg_type is message_class(message.type_name):  # else the Autoware version differs
                publisher.publish(message.data)

    def _advertise(self, topic: str, type_name: str) -> None:
        qos = QoSProfile(depth=_BULKY_DEPTH if topic in PATH_TOPICS else _DEPTH)
        if topic in ANSWER_TOPICS:
            qos = QoSProfile(depth=_ANSWER_DEPTH)
        if topic in LATCHED_TOPICS:
            qos = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._publishers[topic] = advertise(self._node, f"~/{topic}", type_name, qos)
