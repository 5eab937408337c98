"""ROS's own types for tracks: vision_msgs' Detection3DArray and radar_msgs' RadarTracks."""

from typing import Any

import numpy as np

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import read_header
from ihmmgp_ros.formats.messages.object_lists import as_array, as_poses, check_count, object_batch, yaws_of
from ihmmgp_ros.formats.reading.vehicle_classes import class_named, is_motor_vehicle
from ihmmgp_ros.traffic.tracks import RoadUserClass, TrackBatch

# 1 is static. The others are numbered as in Autoware's drivers.
_RADAR_OTHERS = {1: RoadUserClass.OTHER, 32006: RoadUserClass.CYCLIST, 32007: RoadUserClass.PEDESTRIAN}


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
    positions, rotations = as_poses(list(map(_pose, detections, likeliest)))
    positions[ids == ""] = np.nan
    return object_batch(
        *read_header(message),
        topic,
        ids=ids.tolist(),
        classes=[
            class_named(result.hypothesis.class_id, vehicle_classes) if result else RoadUserClass.VEHICLE
            for result in likeliest
        ],
        positions=positions,
        yaw=yaws_of(rotations),
        sizes=as_array([item.bbox.size for item in detections]),
    )


def read_radar_tracks(message: Any, topic: str, vehicle_classes: tuple[str, ...]) -> TrackBatch:
    """Read RadarTracks, whose velocities are along the sensor's axes."""
    tracks = message.tracks
    check_count(len(tracks))
    return object_batch(
        *read_header(message),
        topic,
        ids=[bytes(item.uuid.uuid).hex() for item in tracks],
        classes=[_radar_class(item.classification, vehicle_classes) for item in tracks],
        positions=as_array([item.position for item in tracks]),
        velocities=as_array([item.velocity for item in tracks]),
        sizes=as_array([item.size for item in tracks]),
    )


def _radar_class(number: int, vehicle_classes: tuple[str, ...]) -> int:
    is_vehicle = (
        is_motor_vehicle(str(number), vehicle_classes) if vehicle_classes else number not in _RADAR_OTHERS
    )
    return RoadUserClass.VEHICLE if is_vehicle else _RADAR_OTHERS.get(number, RoadUserClass.OTHER)


def _pose(detection: Any, likeliest: Any) -> Any:
    """Some trackers leave the box empty, and give only a pose."""
    centre = detection.bbox.center
    return likeliest.pose.pose if likeliest and not (centre.position.x or centre.position.y) else centre
