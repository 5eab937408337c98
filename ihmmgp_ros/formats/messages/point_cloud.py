"""Tracks as a PointCloud2: one point per road user, with the fields x, y, z, vx, vy and id.

The optional fields vz, yaw, length, width and classes hold what a `TrackBatch` has under those names.

RViz wants float32 coordinates, which cannot hold UTM. So x and y may be relative to an
origin, which the cloud then carries in the float64 fields origin_x and origin_y.
"""

from __future__ import annotations

import hashlib
import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints, Strings
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import MessageFactory, make_header, read_header
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.tracks import RoadUserClass, TrackBatch

CLOUD_TYPE = "sensor_msgs/msg/PointCloud2"
_FLOAT32_RANGE = 16_384.0
"""m. Up to here, float32 holds a coordinate to half a millimetre."""

# By PointField datatype. Only the newest distributions have 9 and 10.
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8", 9: "i8", 10: "u8"}
_DATATYPES = {np.dtype(f"<{code}"): datatype for datatype, code in _DTYPES.items()}
_REQUIRED = ("x", "y", "id")
_PAIRS = (("vx", "vy"), ("origin_x", "origin_y"))
_KNOWN = frozenset(_REQUIRED).union(*_PAIRS)
_EXTRAS = {"vz": "<f4", "yaw": "<f4", "length": "<f4", "width": "<f4", "classes": "u1"}
_OPTIONAL = ("z", *_EXTRAS)

_Field = tuple[str, int, int, int]
"""A PointField's name, offset, datatype and count."""


def read_cloud(message: Any, topic: str) -> TrackBatch:
    """Read a cloud in any legal layout. An empty one has no point to carry an origin."""
    stamp_ns, frame_id = read_header(message)
    if message.width * message.height == 0:
        if len(message.data):
            raise InputError("a cloud has data but no points; set its width and height")
        nothing = np.zeros((0, 2))
        return TrackBatch(stamp_ns, np.zeros(0, dtype=str), nothing, nothing, frame_id=frame_id, topic=topic)

    points = _points_of(message)
    names = points.dtype.names or ()
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is counted later
        positions, origin = _pair(points, "x", "y"), (0.0, 0.0)
        velocities = _pair(points, "vx", "vy") if "vx" in names else None
        if "origin_x" in names:
            origins = _pair(points, "origin_x", "origin_y")
            positions += origins
            origin = next(((x, y) for x, y in origins.tolist() if math.isfinite(x + y)), origin)
        if points["id"].dtype.kind == "f":
            positions[~np.isfinite(points["id"])] = np.nan
    ids = _id_texts(points["id"])
    optional: dict[str, Any] = {name: points[name] for name in _OPTIONAL if name in names}
    if "classes" in optional:  # as in a table, an unfamiliar class is a vehicle
        classes = optional["classes"]
        is_familiar = (classes >= 0) & (classes < len(RoadUserClass))
        optional["classes"] = np.where(is_familiar, classes, RoadUserClass.VEHICLE.value)
    return TrackBatch(
        stamp_ns, ids, positions, velocities, frame_id=frame_id, origin=origin, topic=topic, **optional
    )


def make_cloud(make: MessageFactory, batch: TrackBatch, numbers: Ints | None = None) -> Any:
    """Make a cloud that `read_cloud` reads back. `numbers` are the `id_numbers`, if already known."""
    local = batch.positions - batch.origin
    numbers = id_numbers(batch.ids) if numbers is None else numbers
    extent = np.abs(local).max(initial=0.0)
    optional = {name: column for name in _OPTIONAL if (column := getattr(batch, name)) is not None}
    dtype = _cloud_dtype(
        coordinate="<f4" if extent <= _FLOAT32_RANGE else "<f8",
        track="<f8" if np.count_nonzero(numbers >> 32) else "<u4",
        has_velocity=batch.velocities is not None,
        optional=tuple(optional),
        has_origin=any(batch.origin),
    )
    points = np.zeros(len(numbers), dtype)
    points["x"], points["y"] = local[:, 0], local[:, 1]
    points["id"] = numbers
    if batch.velocities is not None:
        points["vx"], points["vy"] = batch.velocities[:, 0], batch.velocities[:, 1]
    for name, column in optional.items():
        points[name] = column
    if any(batch.origin):
        points["origin_x"], points["origin_y"] = batch.origin
    return make(
        CLOUD_TYPE,
        header=make_header(make, batch.stamp_ns, batch.frame_id),
        height=1,
        width=len(points),
        fields=_point_fields(make, dtype),
        is_bigendian=False,
        point_step=dtype.itemsize,
        row_step=points.nbytes,
        data=points.view(np.uint8),
        is_dense=math.isfinite(extent + points["z"].sum()),
    )


def id_numbers(ids: Strings) -> Ints:
    """Return the (n,) ids as a cloud stores them. An id that is not an integer is hashed."""
    return np.fromiter(map(_id_number, ids.tolist()), np.int64, len(ids))


def cloud_holds_id(text: str) -> bool:
    """Whether this id is unchanged by a round trip through a cloud."""
    return str(_id_number(text)) == text


def _points_of(message: Any) -> NDArray[np.void]:
    """View the data as (n,) records, after checking that the message's sizes agree."""
    fields = tuple((field.name, field.offset, field.datatype, field.count) for field in message.fields)
    height, width, point_step = message.height, message.width, message.point_step
    dtype = _record_dtype(fields, point_step, message.is_bigendian)
    if height * width > MAX_TRACKS:
        raise InputError(f"a cloud holds {height * width:,} points; send at most {MAX_TRACKS:,} tracks")
    row_size = width * point_step
    row_step = message.row_step or row_size  # some drivers leave it 0
    if height == 1:
        row_step = max(row_step, row_size)
    size = len(message.data)
    if row_step < row_size or not (height - 1) * row_step + row_size <= size <= height * row_step:
        raise InputError(
            f"a cloud's {size} bytes of data do not match its height {height}, width {width}, "
            f"point_step {point_step} and row_step {message.row_step}; correct its publisher"
        )
    return np.ndarray((height, width), dtype, message.data, strides=(row_step, point_step)).reshape(-1)


@lru_cache(maxsize=32)
def _record_dtype(fields: tuple[_Field, ...], point_step: int, is_bigendian: bool) -> np.dtype[np.void]:
    known = [field for field in fields if field[0] in _KNOWN]
    # An optional field that cannot be read is ignored.
    known += {
        field[0]: field for field in fields if field[0] in _OPTIONAL and _fits(field, point_step)
    }.values()
    names = [name for name, *_ in known]
    wanted = [*_REQUIRED, *(name for pair in _PAIRS if set(pair) & set(names) for name in pair)]
    if wrong := [name for name in wanted if names.count(name) != 1]:
        present = ", ".join(name for name, *_ in fields[:20]) or "none"
        raise InputError(f"a cloud of tracks needs one field named {wrong[0]}; this one has: {present}")

    formats = []
    for name, offset, datatype, count in known:
        if datatype not in _DTYPES or count > 1:
            raise InputError(f"a cloud's field {name} must be one number, not {count} of datatype {datatype}")
        formats.append(np.dtype((">" if is_bigendian else "<") + _DTYPES[datatype]))
        if not offset + formats[-1].itemsize <= point_step < 2**31:
            raise InputError(f"a cloud's field {name} does not fit its point_step of {point_step}")
    offsets = [offset for _, offset, *_ in known]
    return np.dtype({"names": names, "formats": formats, "offsets": offsets, "itemsize": point_step})


def _fits(field: _Field, point_step: int) -> bool:
    _, offset, datatype, count = field
    return datatype in _DTYPES and count <= 1 and offset + np.dtype(_DTYPES[datatype]).itemsize <= point_step


def _pair(points: NDArray[np.void], first: str, second: str) -> Floats:
    pair = np.empty((len(points), 2))
    pair[:, 0], pair[:, 1] = points[first], points[second]
    return pair


def _id_texts(numbers: NDArray[Any]) -> Strings:
    """Convert ids to text, in the same way for every field type: 7.0 becomes "7"."""
    texts = map(str, numbers.tolist())
    return np.array([text.removesuffix(".0") for text in texts] if numbers.dtype.kind == "f" else list(texts))


@lru_cache(maxsize=2 * MAX_TRACKS)
def _id_number(text: str) -> int:
    """Return a whole number that float64 holds exactly."""
    if text.removeprefix("-").isdecimal() and len(text) < 18:
        number = int(text)
        if str(number) == text and abs(number) <= 2**53:
            return number
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=6).digest(), "big")


@lru_cache
def _cloud_dtype(
    *, coordinate: str, track: str, has_velocity: bool, optional: tuple[str, ...], has_origin: bool
) -> np.dtype[np.void]:
    fields = [(name, coordinate) for name in "xyz"]
    fields += [("vx", "<f4"), ("vy", "<f4")] if has_velocity else []
    fields += [(name, kind) for name, kind in _EXTRAS.items() if name in optional]
    fields += [("id", track)]
    fields += [("origin_x", "<f8"), ("origin_y", "<f8")] if has_origin else []
    return np.dtype(fields, align=True)


@lru_cache(maxsize=8)
def _point_fields(make: Any, dtype: np.dtype[np.void]) -> list[Any]:
    return [
        make("sensor_msgs/msg/PointField", name=name, offset=offset, datatype=_DATATYPES[kind], count=1)
        for name, (kind, offset, *_) in (dtype.fields or {}).items()
    ]
