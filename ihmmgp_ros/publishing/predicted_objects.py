"""Autoware's PredictedObjects: the tracked objects as they came, with our paths."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.formats.messages.factory import MessageFactory, make_header
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.intake.poses import Pose
from ihmmgp_ros.traffic.results import PATH_STEP, Paths
from ihmmgp_ros.traffic.tracks import NANOSECONDS, TrackBatch, to_nanoseconds

_REMEMBERED_MESSAGES = 128  # all the open frames of several fast topics
_LEAST_STEP = 0.25  # m; a shorter step is jitter, and says nothing about the heading


def predicted_type(tracked_type: str) -> str | None:
    """Return the PredictedObjects of the same Autoware generation, or None for any other input."""
    package, _, name = tracked_type.rpartition("/")
    return f"{package}/PredictedObjects" if name == "TrackedObjects" else None


@dataclass(frozen=True)
class _Tracked:
    topic: str
    stamp_ns: int
    track_ids: list[str]
    objects: Any


class PredictedObjects:
    """Keeps recent TrackedObjects of one generation until their frame has closed.

    Attributes:
        type_name: The type of the messages that it makes.
    """

    def __init__(self, make: MessageFactory, type_name: str) -> None:
        self.type_name = type_name
        self._make = make
        self._package = type_name.rpartition("/")[0]
        self._recent: deque[_Tracked] = deque(maxlen=_REMEMBERED_MESSAGES)

    def remember(self, batch: TrackBatch, track_ids: list[str], message: Any) -> None:
        """Keep a message, with the ids by which paths will name its objects."""
        self._recent.append(_Tracked(batch.topic, batch.stamp_ns, track_ids, message.objects))

    def make(self, paths: Paths, frame: Frame, frame_id: str) -> Any:
        """Return one frame's message. It is stamped with the frame's latest sample, which is time zero."""
        stamps_ns = set(paths.stamps_ns.tolist())
        tracked = {
            (track_id, seen.stamp_ns): (item, frame.placements.get((seen.topic, seen.stamp_ns)))
            for seen in reversed(self._recent)  # of repeats, the pipeline keeps the first
            if seen.stamp_ns in stamps_ns
            for track_id, item in reversed(list(zip(seen.track_ids, seen.objects, strict=True)))
        }
        now_ns = max(stamps_ns, default=frame.end_ns)
        rows_by_track: dict[tuple[str, int], list[int]] = {}
        for row, key in enumerate(zip(paths.track_ids.tolist(), paths.stamps_ns.tolist(), strict=True)):
            rows_by_track.setdefault(key, []).append(row)
        objects = [
            self._make_object(*tracked[key], paths, rows, elapsed=(now_ns - key[1]) / NANOSECONDS)
            for key, rows in rows_by_track.items()
            if key in tracked
        ]
        return self._make(self.type_name, header=make_header(self._make, now_ns, frame_id), objects=objects)

    def _make_object(
        self, tracked: Any, placement: Pose | None, paths: Paths, rows: list[int], *, elapsed: float
    ) -> Any:
        kinematics = tracked.kinematics
        pose, covariance = kinematics.pose_with_covariance.pose, kinematics.pose_with_covariance.covariance
        if placement:  # the twist and the shape are along the object's own axes, and stay
            pose, covariance = self._placed(pose, covariance, placement)
        time_step = self._make("builtin_interfaces/msg/Duration", nanosec=to_nanoseconds(PATH_STEP))
        predicted_paths = [
            self._make(
                f"{self._package}/PredictedPath",
                path=self._make_poses(pose, _advanced(paths.positions[row], paths.horizons, elapsed)),
                time_step=time_step,
                confidence=float(paths.confidences[row]),
            )
            for row in rows
        ]
        initial_pose = self._make(
            "geometry_msgs/msg/PoseWithCovariance",
            pose=predicted_paths[0].path[0],
            covariance=covariance,
        )
        return self._make(
            f"{self._package}/PredictedObject",
            object_id=tracked.object_id,
            existence_probability=tracked.existence_probability,
            classification=tracked.classification,
            kinematics=self._make(
                f"{self._package}/PredictedObjectKinematics",
                initial_pose_with_covariance=initial_pose,
                initial_twist_with_covariance=kinematics.twist_with_covariance,
                initial_acceleration_with_covariance=kinematics.acceleration_with_covariance,
                predicted_paths=predicted_paths,
            ),
            shape=tracked.shape,
        )

    def _placed(self, pose: Any, covariance: Floats, placement: Pose) -> tuple[Any, Floats]:
        """Bring a Pose message and its (36,) covariance into the fixed frame."""
        at, turn = pose.position, pose.orientation
        placed = placement @ Pose((at.x, at.y, at.z), (turn.x, turn.y, turn.z, turn.w))
        position = self._make("geometry_msgs/msg/Point", **dict(zip("xyz", placed.translation, strict=True)))
        rotation = self._make(
            "geometry_msgs/msg/Quaternion", **dict(zip("xyzw", placed.rotation, strict=True))
        )
        axes = np.kron(np.eye(2), placement.turn(np.eye(3)))
        return (
            self._make("geometry_msgs/msg/Pose", position=position, orientation=rotation),
            (axes.T @ np.reshape(covariance, (6, 6)) @ axes).ravel(),
        )

    def _make_poses(self, start: Any, positions: Floats) -> list[Any]:
        """Turn the body with the path. It keeps its heading while it stands, and while it reverses."""
        make, orientation = self._make, start.orientation
        yaw = 2 * math.atan2(orientation.z, orientation.w)
        poses = []
        previous_x, previous_y = positions[0].tolist()
        for x, y in positions.tolist():
            if math.hypot(x - previous_x, y - previous_y) > _LEAST_STEP:
                yaw += math.remainder(math.atan2(y - previous_y, x - previous_x) - yaw, math.pi)
                orientation = make("geometry_msgs/msg/Quaternion", z=math.sin(yaw / 2), w=math.cos(yaw / 2))
            position = make("geometry_msgs/msg/Point", x=x, y=y, z=start.position.z)
            poses.append(make("geometry_msgs/msg/Pose", position=position, orientation=orientation))
            previous_x, previous_y = x, y
        return poses


def _advanced(positions: Floats, horizons: Floats, elapsed: float) -> Floats:
    """Restart an (s, 2) path `elapsed` seconds along, keeping its last speed beyond the end."""
    if not elapsed:
        return positions
    beyond = positions[-1] + (positions[-1] - positions[-2]) * elapsed / PATH_STEP
    times = np.append(horizons, horizons[-1] + elapsed)
    axes = np.vstack([positions, beyond]).T
    return np.column_stack([np.interp(horizons + elapsed, times, axis) for axis in axes])
