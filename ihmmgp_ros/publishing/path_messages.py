"""The two large messages that carry paths, serialised straight from arrays."""

import itertools
import struct
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, as_points, forward_filled
from ihmmgp_ros.formats.messages.autoware import (
    POSE,
    POSE_COVARIANCE,
    Description,
    PredictedObjects,
    TrackedObjects,
)
from ihmmgp_ros.formats.messages.cdr import Serialised, Writer, text_bytes, time_bytes
from ihmmgp_ros.traffic.poses import Pose
from ihmmgp_ros.traffic.results import LIKELY, PATH_STEP, LatestPaths, Paths
from ihmmgp_ros.traffic.tracks import to_nanoseconds

PATHS_TYPE = "ihmmgp_ros/msg/PredictedPaths"

_PATHS_AT_ONCE = 192  # their intermediate arrays fit in the processor's cache
_MODES = [bytes([mode]) for mode in range(256)]

_MISS_DISTANCE = 2.0  # m, the usual threshold of the miss rate
_MAX_PATHS = 100  # of one object, in autoware_auto_perception_msgs
_CAR_LABELS = frozenset({1, 2, 3, 4})  # car, truck, bus and trailer

_LEAST_STEP = 0.25  # m; a shorter step is jitter, and says nothing about the heading
_TINY = 1e-100  # so that a direction of zero gives no turn
_SIGNS = np.array([-1.0, -1.0, 1.0] * 2)  # of a twist or an acceleration, in axes that are turned round
_MOTION_SIGNS = np.tile(np.r_[_SIGNS, np.outer(_SIGNS, _SIGNS).ravel()], 2)


def predicted_type(tracked_type: str) -> str:
    """Return the PredictedObjects of the same Autoware generation as the input."""
    return tracked_type.replace("/TrackedObjects", "/PredictedObjects")


def predicted_paths(paths: Paths, stamp_ns: int, frame_id: str, origin: tuple[float, float]) -> Serialised:
    """Return a PredictedPaths. `origin` is the map position of the frame's (0, 0)."""
    count, points = paths.positions.shape[:2]
    # A path ends in its confidence and five sequences, each led by its length and four bytes of padding.
    tails = np.empty(count, [("confidence", "<f8"), ("sequences", "<f8", (5, 1 + points))])
    tails["confidence"], sequences = paths.confidences, tails["sequences"]
    sequences.view("<u8")[..., 0] = points
    for axis in range(2):
        np.subtract(paths.positions[..., axis], origin[axis], out=sequences[:, axis, 1:])
    for place, (row, column) in enumerate([(0, 0), (0, 1), (1, 1)], start=2):
        sequences[:, place, 1:] = paths.covariances[..., row, column]

    writer = Writer(PATHS_TYPE, stamp_ns, frame_id)
    writer.put(struct.pack("<d", PATH_STEP), 8)
    writer.count(count)
    data, size = tails.view(np.uint8).data, tails.itemsize
    columns = paths.track_ids.tolist(), paths.stamps_ns.tolist(), paths.modes.tolist()
    for row, (track_id, start_ns, mode) in enumerate(zip(*columns, strict=True)):
        writer.put(_path_head(track_id, start_ns) + _MODES[mode])
        writer.put(data[size * row : size * (row + 1)], 8)
    return writer.finish()


def predicted_objects(tracked: TrackedObjects, latest: LatestPaths, frame_id: str) -> Serialised:
    """Return a PredictedObjects: the tracked objects in the fixed frame, with their paths."""
    tracked, paths = _turned_round(tracked), latest.paths
    states, owners = _placed_states(tracked.states, latest.placement), np.cumsum(paths.modes == 0) - 1
    records = _path_records(states[owners, POSE], paths.positions, paths.heights, paths.confidences)
    placed = replace(tracked, stamp_ns=latest.stamp_ns, frame_id=frame_id, states=states)
    return _write_objects(placed, records, owners, [(0, b"")] * len(states))


def with_added_paths(given: PredictedObjects, latest: LatestPaths) -> Serialised:
    """Return another predictor's message, plus our likely paths for cars that differ from all its own."""
    paths, owners = latest.paths, np.cumsum(latest.paths.modes == 0) - 1
    heights = np.zeros(paths.positions.shape[:2]) if paths.heights is None else paths.heights
    points = np.dstack([paths.positions, heights])
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is left out
        points -= points[:, :1].copy()
        if latest.placement:
            points = latest.placement.inverse().turn(points)
        points += given.starts[owners, None]
    counts = np.bincount(given.every_path["object"], minlength=len(given.ids))
    confidences = paths.confidences * _confidence_limits(given, counts)[owners]

    # The intersection modules drop an unlikely path, yet any path can hold up a pull-out.
    is_added = np.isfinite(points).all(axis=(1, 2)) & (confidences >= LIKELY)
    is_added &= np.array([_is_car(each) for each in given.descriptions], bool)[owners]
    is_added &= counts[owners] + paths.modes < _MAX_PATHS
    is_added &= ~_is_covered(given, owners, as_points(points), paths.horizons)
    owners, points = owners[is_added], points[is_added]
    records = _path_records(
        given.states[owners, POSE], points[..., :2], points[..., 2], confidences[is_added]
    )
    return _write_objects(given, records, owners, zip(counts.tolist(), given.path_bytes, strict=True))


def _path_records(starts: Floats, positions: Floats, heights: Floats | None, confidences: Floats) -> Records:
    """Return r of Autoware's PredictedPath in CDR's layout, given their (r, 7) first poses."""
    count, points = positions.shape[:2]
    # Each path starts four bytes past a multiple of eight, so none is padded.
    layout = [("count", "<u4"), ("poses", "<f8", (points, 7)), ("time_step", "S8"), ("confidence", "<f4")]
    records = np.empty(count, layout)
    records["count"], records["confidence"] = points, confidences
    for first in range(0, count, _PATHS_AT_ONCE):
        some = slice(first, first + _PATHS_AT_ONCE)
        records["poses"][some] = poses_along(
            starts[some], positions[some], None if heights is None else heights[some]
        )
    records["time_step"] = time_bytes(to_nanoseconds(PATH_STEP))
    return records


def _write_objects(
    objects: TrackedObjects, records: Records, owners: Ints, kept: Iterable[tuple[int, bytes]]
) -> Serialised:
    """Return a PredictedObjects. Each object has its `kept` paths, counted, and then its records."""
    bounds = itertools.pairwise(np.searchsorted(owners, np.arange(len(objects.states) + 1)).tolist())
    data, size = records.view(np.uint8).data, records.itemsize
    writer = Writer(predicted_type(objects.type_name), objects.stamp_ns, objects.frame_id)
    writer.count(len(objects.states))
    for each, state, (count, paths), (first, stop) in zip(
        objects.descriptions, objects.states.astype("<f8", copy=False), kept, bounds, strict=True
    ):
        writer.put(each.head + each.classes)
        writer.put(state.tobytes() + struct.pack("<I", count + stop - first) + paths, 8)
        writer.put(data[size * first : size * stop])
        writer.put(each.outline)
        writer.put(each.dimensions, 8)
    return writer.finish()


@lru_cache(maxsize=1)  # a track's paths are adjacent
def _path_head(track_id: str, start_ns: int) -> bytes:
    """Return a path's id and stamp. They start on a multiple of four."""
    text = text_bytes(track_id)
    return text + bytes(-len(text) % 4) + time_bytes(start_ns)


def _is_car(description: Description) -> bool:
    """Whether no planner can take an object for a crosswalk user, as one may a motorcycle or an unknown.

    The crosswalk module keeps one collision point for each user, so an added path could cancel a yield.
    It goes by the first label, and other modules by the most probable.
    """
    labels = description.labels
    return bool(labels) and {labels[0][0], max(labels, key=lambda each: each[1])[0]} <= _CAR_LABELS


def _confidence_limits(given: PredictedObjects, counts: Ints) -> Floats:
    """Return (n,) values just under each object's least positive confidence, or 1 if it has no paths.

    Planners compare confidences with thresholds and each other, so the input's keep their value and rank.
    """
    paths = given.every_path[given.every_path["confidence"] > 0]
    least = np.full(len(counts), np.inf, np.float32)
    np.minimum.at(least, paths["object"], paths["confidence"].clip(max=1))
    return np.where(np.isinf(least), counts == 0, np.nextafter(least, np.float32(0))).astype(float)


def _is_covered(given: PredictedObjects, owners: Ints, ours: Points, horizons: Floats) -> Bools:
    """Return which of (r, s) paths stay close to one of their object's, for as long as both last."""
    theirs, points = given.paths, as_points(given.points)
    places, last = horizons / theirs["time_step"][:, None], theirs["count"][:, None] - 1
    before = np.minimum(places, last - 1).astype(np.int64)
    first, second = (points[theirs["first"][:, None] + before + offset] for offset in (0, 1))
    resampled = np.where(places <= last, first + (places - before) * (second - first), np.nan)

    starts, stops = (np.searchsorted(theirs["object"], owners, side) for side in ("left", "right"))
    is_covered = np.zeros(len(owners), bool)
    for rank in range(min((stops - starts).max(initial=0), _MAX_PATHS)):
        rows = np.flatnonzero(starts + rank < stops)
        distances = np.abs(ours[rows] - resampled[starts[rows] + rank])
        is_covered[rows] |= ~(distances > _MISS_DISTANCE).any(axis=1)
    return is_covered


def _turned_round(tracked: TrackedObjects) -> TrackedObjects:
    """Turn the objects that are backwards by half a turn, as planners take a negative speed for reversing."""
    if not tracked.is_backwards.any():
        return tracked
    rows = np.flatnonzero(tracked.is_backwards)
    states, descriptions = tracked.states.copy(), tracked.descriptions.copy()
    x, y, z, w = _oriented(states[rows])[:, 3:].T
    states[rows, 3 : POSE.stop] = np.column_stack([y, -x, w, -z])
    states[rows, POSE_COVARIANCE.stop :] *= _MOTION_SIGNS
    for row in rows.tolist():
        outline = descriptions[row].outline
        if len(outline) > 8:  # a footprint is in the object's axes too
            corners = (np.frombuffer(outline[8:], "<f4").reshape(-1, 3) * _SIGNS[:3]).astype("<f4")
            descriptions[row] = descriptions[row]._replace(outline=outline[:8] + corners.tobytes())
    return replace(tracked, states=states, descriptions=descriptions)


def _placed_states(states: Floats, placement: Pose | None) -> Floats:
    """Transform (n, 127) states into the fixed frame. Twists are in object axes, and do not change."""
    if placement is None:
        return states
    placed, axes = states.copy(), np.kron(np.eye(2), placement.turn(np.eye(3)))
    for row, (x, y, z, *rotation) in enumerate(_oriented(states).tolist()):
        pose = placement @ Pose((x, y, z), tuple(rotation))
        placed[row, POSE] = *pose.translation, *pose.rotation
    with np.errstate(invalid="ignore", over="ignore"):
        placed[:, POSE_COVARIANCE] = (axes.T @ states[:, POSE_COVARIANCE].reshape(-1, 6, 6) @ axes).reshape(
            -1, 36
        )
    return placed


def poses_along(states: Floats, paths: Floats, heights: Floats | None = None) -> Floats:
    """Return (r, s, 7) poses that start at r states, and move as (r, s, 2) paths and (r, s) heights do.

    The orientation follows the path, and stays constant while the object stands or reverses.
    """
    x, y, z, qx, qy, qz, qw = _oriented(states).T[..., None]
    poses = np.empty((*paths.shape[:2], 7))
    with np.errstate(invalid="ignore", over="ignore"):  # an object that came with NaN goes out with it
        points = as_points(paths)
        steps = np.diff(points)
        steps[steps.real**2 + steps.imag**2 <= _LEAST_STEP**2] = 0
        heading = qw * qw + qx * qx - qy * qy - qz * qz + 2j * (qx * qy + qw * qz)
        turns = _half_turns(forward_filled(np.hstack([heading, steps])))
        tilt, yaw = (qx + 1j * qy) * turns, (qw + 1j * qz) * turns
        points -= points[:, :1].copy()
        climbs = 0.0 if heights is None else heights - heights[:, :1]
        parts = x + points.real, y + points.imag, z + climbs, tilt.real, tilt.imag, yaw.imag, yaw.real
    for column, part in enumerate(parts):
        poses[..., column] = part
    return poses


def _half_turns(directions: Points) -> Points:
    """Return exp(ia / 2), for the angle a by which each of (r, s) directions has turned since the first."""
    turns = np.ones_like(directions)
    steps = directions[:, 1:] * directions[:, :-1].conj()
    steps *= np.copysign(1.0, steps.real)  # a reversal is no turn
    # |z| + z bisects the angle of z, which is several times faster than trigonometry.
    steps += np.abs(steps) + _TINY
    turns[:, 1:] = steps * (1 / np.abs(steps))
    return turns.cumprod(axis=1)


def _oriented(states: Floats) -> Floats:
    """Return the (n, 7) poses, with the identity in place of a zero (missing) quaternion."""
    poses = states[:, POSE].copy()
    poses[:, -1] += ~poses[:, 3:].any(axis=1)
    return poses
