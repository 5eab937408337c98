"""Converts between TFMessage and `Transform`, and finds the tf topics that belong to a topic of tracks."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ihmmgp_ros.formats.messages.factory import MessageFactory, make_header, read_header
from ihmmgp_ros.traffic.tracks import Transform

TF_TYPE = "tf2_msgs/msg/TFMessage"
TF_TOPIC, STATIC_TF_TOPIC = "/tf", "/tf_static"
VIEW_FRAME = "ihmmgp_view"
"""The one frame that the node adds to tf: a leaf, for RViz's camera to follow."""


def read_transforms(message: Any, *, is_static: bool) -> list[Transform]:
    """Return the transforms in a TFMessage, except the one that the node publishes."""
    return [
        _read(each, is_static) for each in message.transforms if not each.child_frame_id.endswith(VIEW_FRAME)
    ]


def make_transforms(make: MessageFactory, transforms: Iterable[Transform]) -> Any:
    """Return a TFMessage."""
    return make(TF_TYPE, transforms=[_make(make, transform) for transform in transforms])


def _read(stamped: Any, is_static: bool) -> Transform:
    translation, rotation = stamped.transform.translation, stamped.transform.rotation
    return Transform(
        *read_header(stamped),
        stamped.child_frame_id,
        (translation.x, translation.y, translation.z),
        (rotation.x, rotation.y, rotation.z, rotation.w),
        is_static,
    )


def _make(make: MessageFactory, transform: Transform) -> Any:
    translation = dict(zip("xyz", map(float, transform.translation), strict=True))
    rotation = dict(zip("xyzw", map(float, transform.rotation), strict=True))
    return make(
        "geometry_msgs/msg/TransformStamped",
        header=make_header(make, transform.stamp_ns, transform.parent),
        child_frame_id=transform.child,
        transform=make(
            "geometry_msgs/msg/Transform",
            translation=make("geometry_msgs/msg/Vector3", **translation),
            rotation=make("geometry_msgs/msg/Quaternion", **rotation),
        ),
    )


def namespace_of(topic: str) -> str:
    """Return such as "/robot1", or "" for the root."""
    return topic.rpartition("/")[0]


def nearest_tf(topics: Iterable[str], name: str, is_present: Callable[[str], bool]) -> set[str]:
    """Return the tf topics of this name that are in these topics' namespaces, or nearest above them.

    Robots that share a graph reuse their frames' names, so another namespace's tf would misplace the tracks.
    """
    return {next(filter(is_present, _candidates(topic, name)), name) for topic in topics}


def _candidates(topic: str, name: str) -> Iterator[str]:
    while topic := namespace_of(topic):
        yield topic + name
