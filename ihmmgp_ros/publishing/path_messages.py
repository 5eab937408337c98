"""The two large messages that carry paths, serialised straight from arrays."""

import itertools
import struct

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.formats.messages.cdr import Serialised, Writer, time_bytes
from ihmmgp_ros.formats.messages.tracked_objects import TrackedObjects
from ihmmgp_ros.publishing.object_poses import placed_states, poses_along
from ihmmgp_ros.traffic.results import PATH_STEP, LatestPaths, Paths
from ihmmgp_ros.traffic.tracks import to_nanoseconds

PATHS_TYPE = "ihmmgp_ros/msg/PredictedPaths"


def predicted_type(tracked_type: str) -> str:
    """Return the PredictedObjects of the same Autoware generation as some TrackedObjects."""
    return tracked_type.replace("/TrackedObjects", "/PredictedObjects")


def predicted_paths(paths: Paths, stamp_ns: int, frame_id: str, origin: tuple[float, float]) -> Serialised:
    """Return a PredictedPaths. `origin` is the map position of the frame's (0, 0)."""
    count, points = paths.positions.shape[:2]
    # A path ends in its confidence and five sequences, each led by its length and four bytes of padding.
    sequences = np.empty((count, 5, 1 + points), "<f8")
    sequences.view("<u8")[..., 0] = points
    sequences[:, :2, 1:] = (paths.positions - origin).transpose(0, 2, 1)
    sequences[:, 2:, 1:] = paths.covariances[..., [0, 0, 1], [0, 1, 1]].transpose(0, 2, 1)
    tails = _rows(np.column_stack([paths.confidences, sequences.reshape(count, 5 * (1 + points))]))

    writer = Writer(PATHS_TYPE, stamp_ns, frame_id)
    writer.put(struct.pack("<d", PATH_STEP), 8)
    writer.count(count)
    columns = paths.track_ids.tolist(), paths.stamps_ns.tolist(), paths.modes.tolist()
    for track_id, start_ns, mode, tail in zip(*columns, tails, strict=True):
        writer.text(track_id)
        writer.put(time_bytes(start_ns) + bytes([mode]), 4)
        writer.put(tail, 8)
    return writer.finish()


def predicted_objects(tracked: TrackedObjects, latest: LatestPaths, frame_id: str) -> Serialised:
    """Return a PredictedObjects: the tracked objects as they came, with their paths."""
    paths, is_first = latest.paths, latest.paths.modes == 0
    states = placed_states(tracked.states, latest.placement)
    poses = poses_along(states[np.cumsum(is_first) - 1], paths.positions)
    # Each path starts four bytes past a multiple of eight, so none is padded.
    layout = [("count", "<u4"), ("poses", "<f8", poses.shape[1:]), ("time_step", "S8"), ("confidence", "<f4")]
    records = np.empty(len(poses), layout)
    records["count"], records["poses"], records["confidence"] = poses.shape[1], poses, paths.confidences
    records["time_step"] = time_bytes(to_nanoseconds(PATH_STEP))
    bounds = itertools.pairwise([*np.flatnonzero(is_first).tolist(), len(records)])

    data, size = records.tobytes(), records.itemsize
    writer = Writer(predicted_type(tracked.type_name), latest.stamp_ns, frame_id)
    writer.count(len(states))
    for each, state, (first, stop) in zip(tracked.descriptions, _rows(states), bounds, strict=True):
        writer.put(each.head + each.classes)
        writer.put(
            state + struct.pack("<I", stop - first) + data[size * first : size * stop] + each.outline, 8
        )
        writer.put(each.dimensions, 8)
    return writer.finish()


def _rows(values: Floats) -> list[bytes]:
    rows: list[bytes] = np.ascontiguousarray(values, "<f8").view(f"V{8 * values.shape[1]}")[:, 0].tolist()
    return rows
