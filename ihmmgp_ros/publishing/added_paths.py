"""Adds our paths to another predictor's PredictedObjects, and changes nothing that was there."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, as_points
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.predicted_objects import PredictedObjects
from ihmmgp_ros.formats.messages.tracked_objects import POSE, Description
from ihmmgp_ros.publishing.path_messages import path_records, write_objects
from ihmmgp_ros.traffic.results import LatestPaths

_MISS_DISTANCE = 2.0  # m, the usual threshold of the miss rate
_MAX_PATHS = 100  # of one object, in autoware_auto_perception_msgs
_LEAST_CONFIDENCE = 0.05  # the intersection modules drop paths under it, yet any path can hold up a pull-out
_CAR_LABELS = frozenset({1, 2, 3, 4})  # car, truck, bus and trailer


def with_added_paths(given: PredictedObjects, latest: LatestPaths) -> Serialised:
    """Return the message in its own frame, with our likely paths for cars that differ from all of its own."""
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

    is_added = np.isfinite(points).all(axis=(1, 2)) & (confidences >= _LEAST_CONFIDENCE)
    is_added &= np.array([_is_car(each) for each in given.descriptions], bool)[owners]
    is_added &= counts[owners] + paths.modes < _MAX_PATHS
    is_added &= ~_is_covered(given, owners, as_points(points), paths.horizons)
    owners, points = owners[is_added], points[is_added]
    records = path_records(given.states[owners, POSE], points[..., :2], points[..., 2], confidences[is_added])
    return write_objects(given, records, owners, zip(counts.tolist(), given.path_bytes, strict=True))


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
