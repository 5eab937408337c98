"""Tracks from lists of objects: CARLA's ObjectArray, Detection3DArray and RadarTracks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import read_header
from ihmmgp_ros.formats.vehicle_classes import class_named, is_motor_vehicle
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.tracks import RoadUserClass, TrackBatch

CARLA_TYPE = "derived_object_msgs/msg/ObjectArray"

_VEHICLE, _CYCLIST, _PEDESTRIAN, _OTHER = (each.value for each in RoadUserClass)  # ints convert faster
# The vehicles are car, truck, motorcycle and "other vehicle".
_CARLA_CLASSES = dict.fromkeys(range(6, 10), _VEHICLE) | {5: _CYCLIST, 4: _PEDESTRIAN}
_CARLA_BOX = 1
# 1 is static. The others are numbered as in Autoware's drivers.
_RADAR_OTHERS = {1: _OTHER, 32006: _CYCLIST, 32007: _PEDESTRIAN}


def read_carla_objects(message: Any, topic: str) -> TrackBatch:
    """Read an ObjectArray, whose twists are already in its frame's axes."""
    objects = message.objects
    check_count(len(objects))
    positions, rotations = _poses([item.pose for item in objects])
    return object_batch(
        *read_header(message),
        topic,
        ids=[str(item.id) for item in objects],
        classes=[_CARLA_CLASSES.get(item.classification, _OTHER) for item in objects],
        positions=positions,
        velocities=_vectors([item.twist.linear for item in objects]),
        yaw=yaws_of(rotations),
        sizes=np.array([_box_size(item.shape) for item in objects], dtype=float).reshape(-1, 3),
    )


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
    positions, rotations = _poses(list(map(_pose, detections, likeliest)))
    positions[ids == ""] = np.nan
    return object_batch(
        *read_header(message),
        topic,
        ids=ids.tolist(),
        classes=[
            class_named(result.hypothesis.class_id, vehicle_classes) if result else _VEHICLE
            for result in likeliest
        ],
        positions=positions,
        yaw=yaws_of(rotations),
        sizes=_vectors([item.bbox.size for item in detections]),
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
        positions=_vectors([item.position for item in tracks]),
        velocities=_vectors([item.velocity for item in tracks]),
        sizes=_vectors([item.size for item in tracks]),
    )


def object_batch(
    stamp_ns: int,
    frame_id: str,
    topic: str,
    *,
    ids: Sequence[str],
    classes: Sequence[int],
    positions: Floats,
    sizes: Floats,
    velocities: Floats | None = None,
    **others: Any,
) -> TrackBatch:
    """Make a batch from (n, 3) positions, velocities and sizes, and any others of its fields."""
    return TrackBatch(
        stamp_ns=stamp_ns,
        ids=np.array(ids, dtype=str),
        positions=positions[:, :2],
        velocities=None if velocities is None else velocities[:, :2],
        frame_id=frame_id,
        topic=topic,
        z=positions[:, 2],
        vz=None if velocities is None else velocities[:, 2],
        classes=np.array(classes, dtype=np.int64),
        length=sizes[:, 0],
        width=sizes[:, 1],
        height=sizes[:, 2],
        **others,
    )


def check_count(count: int) -> int:
    """Return a message's number of objects, unless it is over the limit."""
    if count > MAX_TRACKS:
        raise InputError(f"a message holds {count:,} objects; send at most {MAX_TRACKS:,}")
    return count


def yaws_of(quaternions: Floats, is_known: ArrayLike = True) -> Floats | None:
    """Return the (n,) yaws of (n, 4) quaternions, or None if all are zero or the identity, as if unset."""
    if not quaternions[:, :3].any():
        return None
    x, y, z, w = quaternions.T
    with np.errstate(invalid="ignore", over="ignore"):
        yaws = np.arctan2(2 * (x * y + w * z), w * w + x * x - y * y - z * z)
    return np.where(quaternions.any(axis=1) & np.asarray(is_known), yaws, np.nan)


def _poses(poses: Sequence[Any]) -> tuple[Floats, Floats]:
    """Return (n, 3) positions and (n, 4) quaternions."""
    quaternions = [(q.x, q.y, q.z, q.w) for q in (pose.orientation for pose in poses)]
    return _vectors([pose.position for pose in poses]), np.array(quaternions, dtype=float).reshape(-1, 4)


def _vectors(vectors: Sequence[Any]) -> Floats:
    """Return (n, 3) from points or vectors."""
    return np.array([(vector.x, vector.y, vector.z) for vector in vectors], dtype=float).reshape(-1, 3)


def _box_size(shape: Any) -> tuple[float, ...]:
    sides = shape.dimensions if shape.type == _CARLA_BOX else ()
    return (*sides, 0.0, 0.0, 0.0)[:3]


def _radar_class(number: int, vehicle_classes: tuple[str, ...]) -> int:
    is_vehicle = (
        is_motor_vehicle(str(number), vehicle_classes) if vehicle_classes else number not in _RADAR_OTHERS
    )
    return _VEHICLE if is_vehicle else _RADAR_OTHERS.get(number, _OTHER)


def _pose(detection: Any, likeliest: Any) -> Any:
    """Some trackers leave the box empty, and give only a pose."""
    centre = detection.bbox.center
    return likeliest.pose.pose if likeliest and not (centre.position.x or centre.position.y) else centre
