"""Autoware's TrackedObjects and CARLA's ObjectArray."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import stamp_to_ns
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.tracks import TrackBatch

_AUTOWARE_VEHICLES = range(1, 6)  # car, truck, bus, trailer, motorcycle
_CARLA_VEHICLES = range(6, 10)  # car, truck, motorcycle, other vehicle


def track_id(tracked_object: Any) -> str:
    """Return an Autoware object's UUID, in hexadecimal."""
    return bytes(tracked_object.object_id.uuid).hex()


def read_autoware_objects(message: Any, topic: str) -> TrackBatch:
    """Read either generation of TrackedObjects, whose twists are in each object's own axes."""
    objects = _objects_of(message)
    poses = [item.kinematics.pose_with_covariance.pose for item in objects]
    twists = _planar([item.kinematics.twist_with_covariance.twist.linear for item in objects])
    return TrackBatch(
        stamp_ns=stamp_to_ns(message.header.stamp),
        ids=np.array([track_id(item) for item in objects], dtype=str),
        positions=_planar([pose.position for pose in poses]),
        velocities=_turned_by_yaw(twists, [pose.orientation for pose in poses]),
        is_vehicle=np.array([_is_autoware_vehicle(item.classification) for item in objects], dtype=bool),
        frame_id=message.header.frame_id,
        topic=topic,
    )


def read_carla_objects(message: Any, topic: str) -> TrackBatch:
    """Read an ObjectArray, whose twists are already in the map's axes."""
    objects = _objects_of(message)
    return TrackBatch(
        stamp_ns=stamp_to_ns(message.header.stamp),
        ids=np.array([str(item.id) for item in objects], dtype=str),
        positions=_planar([item.pose.position for item in objects]),
        velocities=_planar([item.twist.linear for item in objects]),
        is_vehicle=np.array([item.classification in _CARLA_VEHICLES for item in objects], dtype=bool),
        frame_id=message.header.frame_id,
        topic=topic,
    )


def _objects_of(message: Any) -> Sequence[Any]:
    objects: Sequence[Any] = message.objects
    if len(objects) > MAX_TRACKS:
        raise InputError(f"a message holds {len(objects):,} objects; send at most {MAX_TRACKS:,}")
    return objects


def _is_autoware_vehicle(classifications: Sequence[Any]) -> bool:
    """Go by the likeliest class. With no class at all, there is no reason to leave an object out."""
    if not classifications:
        return True
    return max(classifications, key=lambda item: item.probability).label in _AUTOWARE_VEHICLES


def _planar(vectors: Sequence[Any]) -> Floats:
    return np.array([(vector.x, vector.y) for vector in vectors], dtype=float).reshape(-1, 2)


def _turned_by_yaw(vectors: Floats, quaternions: Sequence[Any]) -> Floats:
    """Rotate (n, 2) vectors. The quaternions need not have unit length."""
    x, y, z, w = np.array([(q.x, q.y, q.z, q.w) for q in quaternions], dtype=float).reshape(-1, 4).T
    forward, left = vectors.T
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is counted later
        yaw = np.arctan2(2 * (w * z + x * y), w * w + x * x - y * y - z * z)
        cos, sin = np.cos(yaw), np.sin(yaw)
        return np.column_stack([cos * forward - sin * left, sin * forward + cos * left])
