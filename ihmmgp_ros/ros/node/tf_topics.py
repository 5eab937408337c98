"""The node's subscriptions to its tracks' tf and tf_static, and its one static transform."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from ihmmgp_ros.formats.messages.tf_namespaces import nearest_tf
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

    `follow_graph` must be called regularly, since a namespace's tf may appear at any time.

    Attributes:
        static: The latest static transform to each frame, which nobody will send again.
        view_frame: The name of this node's own frame.
        problem: Why no tf is used, or "".
    """

    def __init__(
        self,
        node: Node,
        track_topics: Sequence[str],
        on_static: Callable[[list[Transform]], None],
        dropped: Counter[str],
    ) -> None:
        self.static: dict[str, Transform] = {}
        self.view_frame = f"{node.get_namespace()}/{VIEW_FRAME}".lstrip("/")
        self.problem = ""
        self._node, self._track_topics = node, track_topics
        self._on_static, self._dropped = on_static, dropped
        self._published: set[str] = set()  # ever, since a tf that pauses must not give way to another robot's
        self._names: list[set[str]] = []
        self._inbox: Inbox | None = None
        self._subscription: Any = None
        self._publisher: Any = None
        try:
            self._type = message_class(TF_TYPE)
        except ImportError:
            self._type = None
            node.get_logger().warning("running without tf: install tf2_msgs, or run `ihmmgp build-msgs`")
        self.follow_graph()

    def follow_graph(self) -> None:
        """Subscribe to the tf that is nearest to the tracks' namespace, unless the user has remapped it."""
        names = [
            nearest_tf(self._track_topics, name, self._is_published)
            if self._node.resolve_topic_name(name) == name
            else {name}
            for name in (TF_TOPIC, STATIC_TF_TOPIC)
        ]
        if names == self._names or self._type is None:
            return
        self._unsubscribe()
        self._names, (moving, static) = names, map(sorted, names)
        if rivals := [name for each in (moving, static) if len(each) > 1 for name in each]:
            self.problem = (
                f"no tf is used, since the inputs have different ones ({', '.join(rivals)}); "
                "run a node for each robot, or remap /tf and /tf_static to the one that holds for all"
            )
            return
        self.problem, qos = "", QoSProfile(depth=_DEPTH, durability=_LATCHED)
        self._inbox = Inbox(self._node, moving[0], TF_TYPE, QoSProfile(depth=_DEPTH), self._dropped)
        self._subscription = self._node.create_subscription(self._type, static[0], self._take_static, qos)
        if (moving[0], static[0]) != (TF_TOPIC, STATIC_TF_TOPIC):
            self._node.get_logger().info(f"listening to {moving[0]} and {static[0]}")

    def take(self) -> list[Arrival]:
        """Return the messages that have come on tf."""
        return self._inbox.take() if self._inbox else []

    def publish(self, transform: Transform) -> None:
        """Publish a static transform. The publisher is created on first use."""
        if self._inbox is None:
            return
        self._publisher = self._publisher or self._node.create_publisher(
            self._type,
            min(self._names[1]),
            QoSProfile(depth=1, durability=_LATCHED),
            event_callbacks=NO_PUBLISHER_EVENTS,
        )
        self._publisher.publish(make_transforms(make_message, [transform]))

    def _is_published(self, topic: str) -> bool:
        if topic not in self._published and self._node.count_publishers(topic):
            self._published.add(topic)
        return topic in self._published

    def _unsubscribe(self) -> None:
        if self._inbox:
            self._inbox.close()
            self._node.destroy_subscription(self._subscription)
        self._inbox = None
        self.static.clear()

    def _take_static(self, message: Any) -> None:
        transforms = read_transforms(message, is_static=True)
        self.static |= {transform.child: transform for transform in transforms}
        self._on_static(transforms)
