"""Autoware's TrackedObjects and CARLA's ObjectArray."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import read_header
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.tracks import TrackBatch

_AUTOWARE_VEHICLES = range(1, 6)  # car, truck, bus, trailer, motorcycle
_CARLA_VEHICLES = range(6, 10)  # car, truck, motorcycle, other vehicle


def read_autoware_objects(message: Any, topic: str) -> TrackBatch:
    """Read either generation of TrackedObjects, whose twists are in each object's own axes."""
    objects = message.objects
    check_count(len(objects))
    poses = [item.kinematics.pose_with_covariance.pose for item in objects]
    rotations = np.reshape([(q.x, q.y, q.z, q.w) for q in (pose.orientation for pose in poses)], (-1, 4))
    ids = [bytes(item.object_id.uuid).hex() for item in objects]
    is_vehicle = [
        is_autoware_vehicle([(each.label, each.probability) for each in item.classification])
        for item in objects
    ]
    twists = as_array([item.kinematics.twist_with_covariance.twist.linear for item in objects])
    positions, velocities = as_array([pose.position for pose in poses]), rotated(twists, rotations)
    return object_batch(*read_header(message), topic, ids, is_vehicle, positions, velocities)


def read_carla_objects(message: Any, topic: str) -> TrackBatch:
    """Read an ObjectArray, whose twists are already in its frame's axes."""
    objects = message.objects
    check_count(len(objects))
    positions = as_array([item.pose.position for item in objects])
    velocities = as_array([item.twist.linear for item in objects])
    ids = [str(item.id) for item in objects]
    is_vehicle = [item.classification in _CARLA_VEHICLES for item in objects]
    return object_batch(*read_header(message), topic, ids, is_vehicle, positions, velocities)


def object_batch(
    stamp_ns: int,
    frame_id: str,
    topic: str,
    ids: Sequence[str],
    is_vehicle: Sequence[bool | None],
    positions: Floats,
    velocities: Floats | None = None,
) -> TrackBatch:
    """Make a batch from (n, 3) positions and velocities."""
    return TrackBatch(
        stamp_ns=stamp_ns,
        ids=np.array(ids, dtype=str),
        positions=positions[:, :2],
        velocities=None if velocities is None else velocities[:, :2],
        is_vehicle=np.array(is_vehicle, dtype=bool),
        frame_id=frame_id,
        topic=topic,
        z=positions[:, 2],
        vz=None if velocities is None else velocities[:, 2],
    )


def check_count(count: int) -> int:
    """Return a message's number of objects, unless it is over the limit."""
    if count > MAX_TRACKS:
        raise InputError(f"a message holds {count:,} objects; send at most {MAX_TRACKS:,}")
    return count


def is_autoware_vehicle(classes: Sequence[tuple[int, float]]) -> bool:
    """Decide by the most probable (label, probability). An object with no class counts as a vehicle."""
    return not classes or max(classes, key=lambda each: each[1])[0] in _AUTOWARE_VEHICLES


def as_array(vectors: Sequence[Any]) -> Floats:
    """Return (n, 3) from points or vectors."""
    return np.array([(vector.x, vector.y, vector.z) for vector in vectors], dtype=float).reshape(-1, 3)


def rotated(vectors: Floats, quaternions: Floats) -> Floats:
    """Rotate (n, 3) vectors by (n, 4) quaternions of any length. A zero quaternion is the identity."""
    axes, w = quaternions[:, :3], quaternions[:, 3:]
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is counted later
        squared_lengths = np.maximum((quaternions**2).sum(axis=1, keepdims=True), np.finfo(float).tiny)
        across = 2 * _cross(axes, vectors) / squared_lengths
        return np.asarray(vectors + w * across + _cross(axes, across))


def _cross(first: Floats, second: Floats) -> Floats:
    """Return the cross product. np.cross takes four times as long."""
    following = [1, 2, 0]
    return (first * second.take(following, 1) - first.take(following, 1) * second).take(following, 1)
