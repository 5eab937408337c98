"""Tracks from any supported message type, whether rclpy or rosbags delivered it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ihmmgp_ros.formats.messages.autoware import PREDICTED_TYPES, TRACKED_TYPES, TrackedObjects
from ihmmgp_ros.formats.messages.object_lists import (
    CARLA_TYPE,
    read_carla_objects,
    read_detections,
    read_radar_tracks,
)
from ihmmgp_ros.formats.messages.point_cloud import CLOUD_TYPE, read_cloud
from ihmmgp_ros.traffic.tracks import TrackBatch

OPEN_CLASS_READERS = {
    "vision_msgs/msg/Detection3DArray": read_detections,
    "radar_msgs/msg/RadarTracks": read_radar_tracks,
}
"""For the message types whose publisher defines the object classes."""
INPUT_TYPES = (CLOUD_TYPE, *TRACKED_TYPES, CARLA_TYPE, *OPEN_CLASS_READERS, *PREDICTED_TYPES)
"""In the order of preference."""

_DETECTIONS = (
    *("/DetectedObjects", "/DetectedObjectsWithFeature", "/Detection2DArray"),
    *("/BoundingBox3DArray", "/BoundingBoxArray", "/RadarScan"),
)


def read_tracks(
    type_name: str, message: Any, topic: str = "", vehicle_classes: tuple[str, ...] = ()
) -> TrackBatch:
    """Return the road users in a message, unchecked, with velocities along its frame's axes.

    The type is one of the INPUT_TYPES. Autoware's come as `read_objects` returns them.

    Raises:
        InputError: The message is malformed or too large.
    """
    if isinstance(message, TrackedObjects):
        batch = message.batch(topic)
    elif type_name in OPEN_CLASS_READERS:
        batch = OPEN_CLASS_READERS[type_name](message, topic, vehicle_classes)
    else:
        batch = (read_carla_objects if type_name == CARLA_TYPE else read_cloud)(message, topic)
    return _without_unmeasured(batch)


def advice_on(type_names: list[str]) -> str:
    """List the supported types, for a user whose topics have only the given ones."""
    advice = f"tracks come as {', '.join(INPUT_TYPES)}"
    if untracked := [name for name in type_names if name.endswith(_DETECTIONS)]:
        return f"{untracked[0]} holds untracked detections, so a tracker must run first; {advice}"
    return advice


def _without_unmeasured(batch: TrackBatch) -> TrackBatch:
    """Take a z or vz of NaN as 0, and velocities that are all NaN as absent, before tf spreads them."""
    changes: dict[str, Any] = {
        name: np.where(np.isnan(values), 0.0, values)
        for name in ("z", "vz")
        if (values := getattr(batch, name)) is not None and np.isnan(values).any()
    }
    if len(batch.ids) and batch.velocities is not None and np.isnan(batch.velocities).any(axis=1).all():
        changes |= {"velocities": None, "vz": None}
    return replace(batch, **changes) if changes else batch
