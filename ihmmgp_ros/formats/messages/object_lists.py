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
    twists = _vectors([item.kinematics.twist_with_covariance.twist.linear for item in objects])
    positions = _vectors([pose.position for pose in poses])
    velocities = _turned(twists, [pose.orientation for pose in poses])
    return TrackBatch(
        stamp_ns=stamp_to_ns(message.header.stamp),
        ids=np.array([track_id(item) for item in objects], dtype=str),
        positions=positions[:, :2],
        velocities=velocities[:, :2],
        is_vehicle=np.array([_is_autoware_vehicle(item.classification) for item in objects], dtype=bool),
        frame_id=message.header.frame_id,
        topic=topic,
        z=positions[:, 2],
        vz=velocities[:, 2],
    )


def read_carla_objects(message: Any, topic: str) -> TrackBatch:
    """Read an ObjectArray, whose twists are already in its frame's axes."""
    objects = _objects_of(message)
    positions = _vectors([item.pose.position for item in objects])
    velocities = _vectors([item.twist.linear for item in objects])
    return TrackBatch(
        stamp_ns=stamp_to_ns(message.header.stamp),
        ids=np.array([str(item.id) for item in objects], dtype=str),
        positions=positions[:, :2],
        velocities=velocities[:, :2],
        is_vehicle=np.array([item.classification in _CARLA_VEHICLES for item in objects], dtype=bool),
        frame_id=message.header.frame_id,
        topic=topic,
        z=positions[:, 2],
        vz=velocities[:, 2],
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


def _vectors(vectors: Sequence[Any]) -> Floats:
    return np.array([(vector.x, vector.y, vector.z) for vector in vectors], dtype=float).reshape(-1, 3)


def _turned(vectors: Floats, quaternions: Sequence[Any]) -> Floats:
    """Rotate (n, 3) vectors. The quaternions need not have unit length, and one of zeros turns nothing."""
    parts = np.array([(q.x, q.y, q.z, q.w) for q in quaternions], dtype=float).reshape(-1, 4)
    axes, w = parts[:, :3], parts[:, 3:]
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is counted later
        squared_lengths = np.maximum((parts**2).sum(axis=1, keepdims=True), np.finfo(float).tiny)
        across = 2 * np.cross(axes, vectors) / squared_lengths
        return np.asarray(vectors + w * across + np.cross(axes, across))
