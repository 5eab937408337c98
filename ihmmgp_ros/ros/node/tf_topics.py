"""The node's subscriptions to /tf and /tf_static, and its one static transform."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from ihmmgp_ros.formats.messages.transforms import (
    STATIC_TF_TOPIC,
    TF_TOPIC,
    TF_TYPE,
    VIEW_FRAME,
    make_transforms,
    read_transforms,
)
from ihmmgp_ros.ros.node.backlog import Arrival
from ihmmgp_ros.ros.node.events import NO_PUBLISHER_EVENTS
from ihmmgp_ros.ros.node.inbox import Inbox
from ihmmgp_ros.ros.rclpy_messages import make_message, message_class
from ihmmgp_ros.traffic.tracks import Transform

_DEPTH = 5000  # tf2 keeps 100, which a fast replay would overrun
_LATCHED = DurabilityPolicy.TRANSIENT_LOCAL


class TfTopics:
    """Subscribes to tf. Dynamic transforms are queued with the tracks; static ones go to `on_static`.

    Attributes:
        static: The latest static transform to each frame, which nobody will send again.
        view_frame: The name of this node's own frame.
    """

    def __init__(
        self, node: Node, on_static: Callable[[list[Transform]], None], dropped: Counter[str]
    ) -> None:
        self.static: dict[str, Transform] = {}
        self.view_frame = f"{node.get_namespace()}/{VIEW_FRAME}".lstrip("/")
        self._node = node
        self._on_static = on_static
        self._inbox: Inbox | None = None
        self._publisher: Any = None
        try:
            self._inbox = Inbox(node, TF_TOPIC, TF_TYPE, QoSProfile(depth=_DEPTH), dropped)
        except ImportError:
            node.get_logger().warning("running without tf: install tf2_msgs, or run `ihmmgp build-msgs`")
            return
        qos = QoSProfile(depth=_DEPTH, durability=_LATCHED)
        node.create_subscription(message_class(TF_TYPE), STATIC_TF_TOPIC, self._take_static, qos)

    def take(self) -> list[Arrival]:
        """Return the messages that have come on /tf."""
        return self._inbox.take() if self._inbox else []

    def publish(self, transform: Transform) -> None:
        """Publish a static transform. The publisher is created on first use."""
        if self._inbox is None:
            return
        self._publisher = self._publisher or self._node.create_publisher(
            message_class(TF_TYPE),
            STATIC_TF_TOPIC,
            QoSProfile(depth=1, durability=_LATCHED),
            event_callbacks=NO_PUBLISHER_EVENTS,
        )
        self._publisher.publish(make_transforms(make_message, [transform]))

    def _take_static(self, message: Any) -> None:
        transforms = read_transforms(message, is_static=True)
        self.static |= {transform.child: transform for transform in transforms}
        self._on_static(transforms)
