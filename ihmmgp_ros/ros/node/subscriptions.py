"""The node's subscriptions to tracks, tf and plans, whose messages stay serialised until their turn comes."""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.exceptions import InvalidTopicNameException, NameValidationException
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from rclpy.subscription import SubscriptionEventCallbacks  # its own module was renamed after Humble

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.formats.messages.track_types import INPUT_TYPES, advice_on
from ihmmgp_ros.formats.messages.transforms import (
    STATIC_TF_TOPIC,
    TF_TOPIC,
    TF_TYPE,
    VIEW_FRAME,
    make_transforms,
    nearest_tf,
    read_transforms,
)
from ihmmgp_ros.ros.node.backlog import MAX_MESSAGES, Arrival
from ihmmgp_ros.ros.node.publishers import advertise
from ihmmgp_ros.ros.rclpy_messages import make_message, message_class
from ihmmgp_ros.traffic.tracks import NANOSECONDS, Transform, to_nanoseconds

_TF_DEPTH = 5000  # tf2 keeps 100, which a fast replay would overrun
_LATCHED = DurabilityPolicy.TRANSIENT_LOCAL


class Inbox:
    """One subscription's messages, until the node takes them. `dropped` counts what the transport loses."""

    def __init__(self, node: Node, name: str, type_name: str, qos: QoSProfile, dropped: Counter[str]) -> None:
        self._node = node
        self._topic: str = node.resolve_topic_name(name)
        self._type_name = type_name
        self._depth: int = qos.depth
        self._dropped = dropped
        self._arrivals: list[Arrival] = []
        self._drained = time.monotonic()
        events = SubscriptionEventCallbacks(message_lost=self._on_loss, use_default_callbacks=False)
        self._subscription = node.create_subscription(
            message_class(type_name), name, self._on_message, qos, event_callbacks=events, raw=True
        )

    def take(self) -> list[Arrival]:
        """Return the received messages, and drain the middleware's queue, whose overflow is not counted."""
        arrivals, self._arrivals = self._arrivals, []
        with self._subscription.handle:
            for _ in range(self._depth):
                taken = self._subscription.handle.take_message(self._subscription.msg_type, True)
                if taken is None:
                    break
                data, info = taken
                sent_ns, queued = info["source_timestamp"], self._time_queued(info)
                arrivals.append(Arrival(self._topic, self._type_name, data, sent_ns, queued=queued))
        self._drained = time.monotonic()
        return arrivals

    def close(self) -> list[Arrival]:
        """Unsubscribe, and return the last messages."""
        arrivals = self.take()
        self._node.destroy_subscription(self._subscription)
        return arrivals

    def _time_queued(self, info: dict[str, int]) -> float:
        """Not every DDS stamps arrivals, and a sender's clock may be off, so the last drain bounds it."""
        now_ns = time.time_ns()
        since_ns = min(info["received_timestamp"] or now_ns, info["source_timestamp"] or now_ns, now_ns)
        return min((now_ns - since_ns) / NANOSECONDS, time.monotonic() - self._drained)

    def _on_message(self, data: bytes) -> None:
        self._arrivals.append(Arrival(self._topic, self._type_name, data))

    def _on_loss(self, event: Any) -> None:
        self._dropped["lost in transport"] += event.total_count_change


class TrackSubscription:
    """One input topic, in whatever type and reliability it is published. Call `follow_graph` regularly.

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
        self.problem, qos = "", QoSProfile(depth=_TF_DEPTH, durability=_LATCHED)
        self._inbox = Inbox(self._node, moving[0], TF_TYPE, QoSProfile(depth=_TF_DEPTH), self._dropped)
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
        qos = QoSProfile(depth=1, durability=_LATCHED)
        self._publisher = self._publisher or advertise(self._node, min(self._names[1]), TF_TYPE, qos)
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


class SilenceTimer:
    """Detects that the input has stopped.

    It counts timer ticks since the last message, so that a stall of this process is not a timeout.
    While a simulator publishes the node's clock, a tick counts only as far as that clock has moved.
    """

    def __init__(self, node: Node, *, tick: float, patience: float) -> None:
        self._node = node
        self._tick_ns, self._patience_ns = to_nanoseconds(tick), to_nanoseconds(patience)
        self._lasted_ns = self._clock_ns = 0

    @property
    def has_run_out(self) -> bool:
        """Whether the silence has lasted for `patience` or longer."""
        return self._lasted_ns >= self._patience_ns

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
