"""ROS's own types for tracks: vision_msgs' Detection3DArray and radar_msgs' RadarTracks."""

from typing import Any

import numpy as np

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import read_header
from ihmmgp_ros.formats.messages.object_lists import as_array, check_count, object_batch
from ihmmgp_ros.formats.reading.vehicle_classes import is_motor_vehicle
from ihmmgp_ros.traffic.tracks import TrackBatch

_RADAR_OTHERS = (1, 32006, 32007)  # static; and bicycle and pedestrian, as Autoware's drivers number them


def read_detections(message: Any, topic: str, vehicle_classes: tuple[str, ...]) -> TrackBatch:
    """Read a Detection3DArray, which has no velocities. A detection with no id gets no position."""
    detections = message.detections
    check_count(len(detections))
    ids = np.array([getattr(item, "id", "") for item in detections], dtype=str)  # ROS 1's have none
    if len(ids) and np.all(ids == ""):
        raise InputError("its detections have no ids; a tracker must run first, and fill in each id")
    likeliest = [
        max(item.results, key=lambda each: each.hypothesis.score, default=None) for item in detections
    ]
    positions = as_array(list(map(_position, detections, likeliest)))
    positions[ids == ""] = np.nan
    is_vehicle = [
        not result or is_motor_vehicle(result.hypothesis.class_id, vehicle_classes) is not False
        for result in likeliest
    ]
    return object_batch(*read_header(message), topic, ids.tolist(), is_vehicle, positions)


def read_radar_tracks(message: Any, topic: str, vehicle_classes: tuple[str, ...]) -> TrackBatch:
    """Read RadarTracks, whose velocities are along the sensor's axes."""
    tracks = message.tracks
    check_count(len(tracks))
    positions = as_array([item.position for item in tracks])
    velocities = as_array([item.velocity for item in tracks])
    is_vehicle = [
        is_motor_vehicle(str(item.classification), vehicle_classes)
        if vehicle_classes
        else item.classification not in _RADAR_OTHERS
        for item in tracks
    ]
    ids = [bytes(item.uuid.uuid).hex() for item in tracks]
    return object_batch(*read_header(message), topic, ids, is_vehicle, positions, velocities)


def _position(detection: Any, likeliest: Any) -> Any:
    """Some trackers leave the box empty, and give only a pose."""
    centre = detection.bbox.center.position
    return likeliest.pose.pose.position if likeliest and not (centre.x or centre.y) else centre
