"""Parses Autoware's TrackedObjects and PredictedObjects from CDR, and keeps what an answer repeats."""

import struct
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Records
from ihmmgp_ros.formats.messages.cdr import Reader, Serialised
from ihmmgp_ros.formats.messages.object_lists import check_count, object_batch, yaws_of
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE
from ihmmgp_ros.traffic.tracks import NANOSECONDS, RoadUserClass, TrackBatch

PREDICTED_TYPES = (
    "autoware_perception_msgs/msg/PredictedObjects",
    "autoware_auto_perception_msgs/msg/PredictedObjects",
)
TRACKED_TYPES = tuple(name.replace("/Predicted", "/Tracked") for name in PREDICTED_TYPES)
AUTOWARE_TYPES = (*TRACKED_TYPES, *PREDICTED_TYPES)

POSE, POSE_COVARIANCE = slice(0, 7), slice(7, 43)
_LINEAR_TWIST = slice(43, 46)
_STATE_SIZE = 7 + 6 + 6 + 3 * 36
_LEAST_SPEED = 0.1  # m/s; below it, the sign of a speed is noise

_POSE_SIZE, _VECTOR_SIZE, _CORNER_SIZE = 8 * 7, 8 * 3, 4 * 3  # bytes
_PATH_END = struct.Struct("<iIf")  # the time step, and the confidence
_CLASS = struct.Struct("<B3xf")
# The vehicles are car, truck, bus, trailer and motorcycle.
_VEHICLE, _CYCLIST, _PEDESTRIAN, _OTHER = (each.value for each in RoadUserClass)  # ints convert faster
_CLASSES = dict.fromkeys(range(1, 6), _VEHICLE) | {6: _CYCLIST, 7: _PEDESTRIAN}
_CAR, _DRIVABLE = 1, (10, 11)  # over and under
_LEAST_EXISTENCE = 0.095  # Autoware's tracker starts an object at 0.1, and some others leave it at 0
_CYLINDER, _POLYGON = 1, 2
_ORIENTATION_AVAILABLE = 2  # with SIGN_UNKNOWN, the object may face the other way

_PATH = np.dtype(
    [
        ("object", "i8"),  # its row among the objects
        ("first", "i8"),  # the row of its first point
        ("count", "i8"),  # of its points
        ("time_step", "f8"),  # in seconds
        ("confidence", "f8"),
    ]
)


class Description(NamedTuple):
    """The parts of an object that a PredictedObject repeats, as bytes. Each starts on a multiple of four.

    Attributes:
        head: The UUID, the probability of existence, and the count of classes.
        classes: The label and probability of each class.
        outline: The shape's type, and its footprint.
        dimensions: The shape's size.
    """

    head: bytes
    classes: bytes
    outline: bytes
    dimensions: bytes

    @property
    def labels(self) -> list[tuple[int, float]]:
        """The (label, probability) of each class, in the message's order."""
        return list(_CLASS.iter_unpack(self.classes))


@dataclass(frozen=True)
class TrackedObjects(Serialised):
    """A message of n objects, of either generation of Autoware. Its `data` stays as it came.

    Attributes:
        descriptions: (n,) the parts that are copied to the output unchanged.
        states: (n, 127) the pose, the twist and the acceleration, each followed by its covariance.
        is_oriented: (n,) whose orientation is known, sign included.
        is_backwards: (n,) whose is not, and points against their motion.
    """

    stamp_ns: int
    frame_id: str
    descriptions: list[Description]
    states: Floats
    is_oriented: Bools
    is_backwards: Bools

    def batch(self, topic: str) -> TrackBatch:
        """Return the tracks. The twists are in each object's own axes."""
        descriptions, poses = self.descriptions, self.states[:, POSE]
        labels = [_label_of(each.classes) for each in descriptions]
        existence = np.frombuffer(b"".join([each.head[16:20] for each in descriptions]), "<f4")
        is_phantom = (existence > 0) & (existence < _LEAST_EXISTENCE)
        return object_batch(
            self.stamp_ns,
            self.frame_id,
            topic,
            ids=[each.head[:16].hex() for each in descriptions],
            classes=[_CLASSES.get(label, _OTHER) for label in labels],
            positions=poses[:, :3],
            velocities=_rotated(self.states[:, _LINEAR_TWIST], poses[:, 3:]),
            yaw=yaws_of(poses[:, 3:], self.is_oriented),
            sizes=_sizes(descriptions),
            is_solid=np.array([label not in _DRIVABLE for label in labels], bool) & ~is_phantom,
            position_std=_largest_stds(self.states[:, POSE_COVARIANCE]),
        )


@dataclass(frozen=True)
class PredictedObjects(TrackedObjects):
    """A message of n objects, with another predictor's paths.

    Attributes:
        ids: (n,) their UUIDs, as the ids of Autoware's tracks are written.
        starts: (n, 3) their initial positions.
        paths: Of type _PATH, without those that have under two points, no time step or an impossible value.
        points: (m, 3) of all paths.
        every_path: Of type _PATH, with none absent.
        path_bytes: (n,) each object's paths as they came, without their count.
    """

    ids: list[str]
    starts: Floats
    paths: Records
    points: Floats
    every_path: Records
    path_bytes: list[bytes]


def read_objects(message: Serialised) -> TrackedObjects:
    """Read a message of one of the AUTOWARE_TYPES.

    Raises:
        InputError: It is malformed, big-endian or too large.
    """
    if message.type_name in PREDICTED_TYPES:
        return read_predicted_objects(message.data, message.type_name)
    return _read_tracked_objects(message.data, message.type_name)


def read_predicted_objects(data: bytes, type_name: str = PREDICTED_TYPES[0]) -> PredictedObjects:
    """As `read_objects`. Both generations of PredictedObjects have the same layout."""
    reader = Reader(data)
    take, (stamp_ns, frame_id) = reader.take, reader.header()
    descriptions, states, poses, paths, path_bytes, first = [], [], [], [], [], 0
    for row in range(check_count(reader.count())):
        head = take(24)
        classes = take(_CLASS.size * int.from_bytes(head[-4:], "little"))
        states.append(take(8 * _STATE_SIZE, 8))
        path_count, start = reader.count(), reader.offset
        for _ in range(path_count):
            count = reader.count()
            poses.append(take(_POSE_SIZE * count, 8 if count else 1))
            seconds, nanoseconds, confidence = _PATH_END.unpack(take(_PATH_END.size))
            paths.append((row, first, count, seconds + nanoseconds / NANOSECONDS, confidence))
            first += count
        path_bytes.append(data[start : reader.offset])
        outline = take(8)  # the shape's type, padding, and the count of the footprint's points
        outline += take(_CORNER_SIZE * int.from_bytes(outline[4:], "little"))
        descriptions.append(Description(head, classes, outline, take(_VECTOR_SIZE, 8)))
    values = np.frombuffer(b"".join(states), "<f8").reshape(-1, _STATE_SIZE)
    points = _positions(np.frombuffer(b"".join(poses), "<f8").reshape(-1, _POSE_SIZE // 8))
    every_path, nobody = np.array(paths, _PATH), np.zeros(len(values), bool)
    return PredictedObjects(
        type_name,
        data,
        stamp_ns,
        frame_id,
        descriptions,
        values,
        is_oriented=nobody,  # the message does not say
        is_backwards=nobody,  # its predictor has seen to that
        ids=[each.head[:16].hex() for each in descriptions],
        starts=_positions(values),
        paths=_usable(every_path, points),
        points=points,
        every_path=every_path,
        path_bytes=path_bytes,
    )


def _read_tracked_objects(data: bytes, type_name: str) -> TrackedObjects:
    # The older generation has its first flag after the pose's covariance, padded to eight bytes.
    is_older, flag = type_name.startswith("autoware_auto_"), 8 * POSE_COVARIANCE.stop
    reader = Reader(data)
    stamp_ns, frame_id = reader.header()
    take, descriptions, states, availabilities = reader.take, [], [], []
    for _ in range(check_count(reader.count())):
        head = take(24)
        classes = take(_CLASS.size * int.from_bytes(head[-4:], "little"))
        state = take(8 * (_STATE_SIZE + is_older), 8)
        states.append(state[:flag] + state[flag + 8 :] if is_older else state)
        flags = take(8)  # two or one, then the shape's type, padding, and the count of the footprint's points
        availabilities.append(state[flag] if is_older else flags[0])
        footprint = take(_CORNER_SIZE * int.from_bytes(flags[4:], "little"))
        outline = flags[2 - is_older : 3 - is_older] + bytes(3) + flags[4:] + footprint
        descriptions.append(Description(head, classes, outline, take(_VECTOR_SIZE, 8)))
    values = np.frombuffer(b"".join(states), "<f8").reshape(-1, _STATE_SIZE)
    is_oriented = np.array(availabilities) == _ORIENTATION_AVAILABLE
    ahead, aside, _ = values[:, _LINEAR_TWIST].T
    is_backwards = ~is_oriented & (ahead < 0) & (np.maximum(-ahead, np.abs(aside)) >= _LEAST_SPEED)
    return TrackedObjects(
        type_name, data, stamp_ns, frame_id, descriptions, values, is_oriented, is_backwards
    )


@lru_cache(maxsize=256)
def _label_of(classes: bytes) -> int:
    """Return the most probable label. An object with none counts as a car."""
    return int(max(_CLASS.iter_unpack(classes), key=lambda each: each[1], default=(_CAR,))[0])


def _largest_stds(covariances: Floats) -> Floats:
    """Return the (n,) standard deviations along the major axes in the plane, given (n, 36) of poses."""
    xx, xy, yy = covariances[:, 0], covariances[:, 1], covariances[:, 7]
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite counts as not stated
        return np.asarray(np.sqrt((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)))


def _sizes(descriptions: list[Description]) -> Floats:
    """Return (n, 3) lengths, widths and heights."""
    dimensions = np.frombuffer(b"".join([each.dimensions for each in descriptions]), "<f8")
    sizes = dimensions.reshape(-1, 3).copy()
    for row, (_, _, outline, _) in enumerate(descriptions):
        if outline[0] == _CYLINDER:
            sizes[row, 1] = sizes[row, 0]  # x is the diameter
        elif outline[0] == _POLYGON:
            x, y, _ = np.frombuffer(outline[8:], "<f4").reshape(-1, 3).T.tolist()
            sizes[row, :2] = (max(x) - min(x), max(y) - min(y)) if x else 0.0
    return sizes


def _rotated(vectors: Floats, quaternions: Floats) -> Floats:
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


def _positions(rows: Floats) -> Floats:
    """Return the (m, 3) positions that lead some rows, with NaN for what is impossible."""
    return np.where(np.abs(rows[:, :3]) <= MAX_COORDINATE, rows[:, :3], np.nan)


def _usable(paths: Records, points: Floats) -> Records:
    faults = np.r_[0, np.isnan(points).any(axis=1).cumsum()]
    is_usable = (paths["count"] > 1) & (faults[paths["first"] + paths["count"]] == faults[paths["first"]])
    is_usable &= (paths["time_step"] > 0) & np.isfinite(paths["confidence"]) & (paths["confidence"] >= 0)
    return paths.compress(is_usable)
