"""Tracks from any supported message type, whether rclpy or rosbags delivered it."""

from collections.abc import Callable
from typing import Any

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.object_lists import read_autoware_objects, read_carla_objects, track_id
from ihmmgp_ros.formats.messages.point_cloud import CLOUD_TYPE, make_cloud, read_cloud
from ihmmgp_ros.traffic.tracks import TrackBatch

__all__ = ["TRACK_TYPES", "make_cloud", "read_tracks", "track_id"]

_READERS: dict[str, Callable[[Any, str], TrackBatch]] = {
    CLOUD_TYPE: read_cloud,
    "autoware_perception_msgs/msg/TrackedObjects": read_autoware_objects,
    "autoware_auto_perception_msgs/msg/TrackedObjects": read_autoware_objects,
    "derived_object_msgs/msg/ObjectArray": read_carla_objects,
}
TRACK_TYPES = tuple(_READERS)


def read_tracks(type_name: str, message: Any, topic: str = "") -> TrackBatch:
    """Return the road users in a message, unchecked, with velocities along its frame's axes.

    Raises:
        InputError: The type is not supported, or the message is malformed or too large.
    """
    if type_name not in _READERS:
        raise InputError(f"{type_name} carries no tracks; use one of {', '.join(TRACK_TYPES)}")
    return _READERS[type_name](message, topic)
