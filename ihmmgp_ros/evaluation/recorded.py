"""Another predictor's paths, from the PredictedObjects that were recorded beside the tracks."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Records, as_points, make_records
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.evaluation.cases import MODES, UNKNOWN, Predictions, is_moving
from ihmmgp_ros.formats.messages.autoware import PredictedObjects, read_predicted_objects
from ihmmgp_ros.formats.messages.cdr import stamp_of
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.intake.tree import KEPT_NS, MissingTransformError, TransformTree
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.tracks import NANOSECONDS, to_nanoseconds

_MAX_OFFSET_NS = to_nanoseconds(0.5)  # between the stamps of a case and of the message that answers it
_ROUNDING = 1e-3  # s
_SAME_PLACE, _SAME_OBJECT = 0.01, 0.5  # m
_MAX_MESSAGES = 500  # in case the tracks stop, and the predictions go on
_TRACK = np.dtype([("position", "c16"), ("velocity", "c16")])
_ABSENT = -1


class RecordedPredictor:
    """Finds each track's paths in one topic, and resamples them at the times of ours.

    A case takes the message that was made from its sample, even if that is stamped later. Failing that, it
    takes the latest message before it, as a planner would. So no predictor has seen more than we have.

    Args:
        pipeline: The one whose frames are given.
        transforms: The recording's, as they are read.

    Attributes:
        unusable: How many messages were needed and could not be used, by cause.
    """

    def __init__(self, pipeline: Pipeline, transforms: TransformTree) -> None:
        self.unusable: Counter[str] = Counter()
        self._pipeline, self._transforms = pipeline, transforms
        self._stamps_ns: deque[int] = deque(maxlen=_MAX_MESSAGES)
        self._messages: deque[bytes | PredictedObjects | None] = deque(maxlen=_MAX_MESSAGES)

    def add(self, data: bytes, recorded_ns: int) -> None:
        """Take the next message. Most are never needed, so it is parsed later."""
        self._stamps_ns.append(stamp_of(data) or recorded_ns)
        self._messages.append(data)

    def predict(self, frame: Frame, points: int) -> Predictions:
        """Return the paths of a frame's tracks. Frames come in order, after the messages that answer them."""
        self._forget(frame)
        latest, predictions = frame.latest, Predictions.none(len(frame.latest), points)
        tracks = make_records(
            _TRACK, position=as_points(latest.positions), velocity=as_points(latest.velocities)
        )
        ids = [track_id.rpartition(":")[2] for track_id in latest.ids.tolist()]  # without any topic
        for stamp_ns in np.unique(latest.stamps_ns).tolist():
            is_open = latest.stamps_ns == stamp_ns
            for row, age, must_start_there in self._candidates(stamp_ns):
                # Where a track stands, a message from any later sample would start there too.
                is_wanted = is_open & is_moving(tracks) if age < -_ROUNDING else is_open
                if not (is_wanted.any() and (message := self._parsed(row))):
                    continue
                objects = _objects_of(message, ids, tracks, max(age, 0.0))
                is_found = is_wanted & (objects != _ABSENT)
                if must_start_there:
                    is_found &= np.abs(as_points(message.starts)[objects] - tracks["position"]) < _SAME_PLACE
                _fill(predictions, np.flatnonzero(is_found), message, objects[is_found], max(age, 0.0))
                is_open &= ~is_found
        return predictions

    def _candidates(self, stamp_ns: int) -> Iterator[tuple[int, float, bool]]:
        """Yield each message's row and its age in seconds, and whether it must start at the sample."""
        near = [
            ((stamp_ns - own_ns) / NANOSECONDS, row)
            for row, own_ns in enumerate(self._stamps_ns)
            if abs(stamp_ns - own_ns) <= _MAX_OFFSET_NS
        ]
        yield from ((row, age, True) for age, row in sorted(near, reverse=True) if age <= _ROUNDING)
        yield from ((row, age, False) for age, row in sorted(near) if age >= -_ROUNDING)

    def _forget(self, frame: Frame) -> None:
        """Drop the messages that are too old and, if the clock has gone back, those from before that."""
        first_ns = frame.end_ns - to_nanoseconds(self._pipeline.parameters.frame_duration) - _MAX_OFFSET_NS
        last_ns = frame.end_ns + KEPT_NS if frame.starts_episode else np.inf
        for row in reversed(range(len(self._stamps_ns))):
            if not first_ns <= self._stamps_ns[row] <= last_ns:
                del self._stamps_ns[row], self._messages[row]

    def _parsed(self, row: int) -> PredictedObjects | None:
        """Return a message in map coordinates, or None if it is empty or unusable."""
        message = self._messages[row]
        if isinstance(message, bytes):
            try:
                message = self._placed(read_predicted_objects(message), self._stamps_ns[row])
            except InputError as error:
                self.unusable[str(error)] += 1
                message = None
            self._messages[row] = message
        return message if message and message.ids else None

    def _placed(self, message: PredictedObjects, stamp_ns: int) -> PredictedObjects:
        source, target = message.frame_id.lstrip("/"), self._pipeline.frame_id
        starts, points, origin = message.starts, message.points, (*self._pipeline.origin, 0.0)
        if source and target and source != target:
            try:
                pose = self._transforms.chain(source, target).pose_at(stamp_ns)
            except MissingTransformError as error:
                raise InputError(f"no transform from {source} to {target}") from error
            starts, points = pose.move(starts), pose.move(points)
        return replace(message, starts=starts + origin, points=points + origin)


def _objects_of(message: PredictedObjects, ids: list[str], tracks: Records, age: float) -> Ints:
    """Return each track's row in a message: by id or, if the predictor has ids of its own, by position."""
    rows = {object_id: row for row, object_id in enumerate(message.ids)}
    if not rows.keys().isdisjoint(ids):
        return np.array([rows.get(track_id, _ABSENT) for track_id in ids], np.int64)
    distances = np.abs((tracks["position"] - age * tracks["velocity"])[:, None] - as_points(message.starts))
    distances = np.nan_to_num(distances, nan=np.inf)
    return np.where(distances.min(axis=1) < _SAME_OBJECT, distances.argmin(axis=1), _ABSENT)


def _fill(
    predictions: Predictions, cases: Ints, message: PredictedObjects, objects: Ints, age: float
) -> None:
    """Give some cases the most confident paths of their objects."""
    paths = message.paths[np.lexsort((-message.paths["confidence"], message.paths["object"]))]
    firsts, stops = (np.searchsorted(paths["object"], objects, side) for side in ("left", "right"))
    rows, modes = np.nonzero(np.arange(MODES) < (stops - firsts)[:, None])
    paths, horizons = (
        paths[firsts[rows] + modes],
        PATH_STEP * np.arange(predictions.paths.shape[2], dtype=float),
    )
    weights = paths["confidence"] + np.finfo(np.float32).tiny  # if all are 0, they count alike
    predictions.confidences[cases[rows], modes] = weights / np.bincount(rows, weights)[rows]
    predictions.paths[cases[rows], modes] = _resampled(paths, as_points(message.points), horizons, age)


def _resampled(paths: Records, points: Points, horizons: Floats, age: float) -> Points:
    """Return the (r, s) positions of r paths, `age` plus each horizon after their starts.

    A path serves the horizons that it is long enough for, so its last step may be extended by its age.
    """
    steps, last = paths["time_step"][:, None], paths["count"][:, None] - 1
    places = (age + horizons) / steps
    before = np.minimum(places, last - 1).astype(np.int64)
    first, second = (points[paths["first"][:, None] + before + offset] for offset in (0, 1))
    return np.where(
        horizons <= last * steps + _ROUNDING, first + (places - before) * (second - first), UNKNOWN
    )
