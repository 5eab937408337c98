"""The tests' own messages, for either factory: `support.bags.make` or `support.live.make`."""

import struct
from zlib import crc32

import numpy as np

CLOUD, TF = "sensor_msgs/msg/PointCloud2", "tf2_msgs/msg/TFMessage"
AUTOWARE = ["autoware_perception_msgs", "autoware_auto_perception_msgs"]


def stamp(make, stamp_ns):
    return make("builtin_interfaces/msg/Time", sec=int(stamp_ns // 10**9), nanosec=int(stamp_ns % 10**9))


def header(make, stamp_ns, frame_id):
    return make("std_msgs/msg/Header", stamp=stamp(make, stamp_ns), frame_id=frame_id)


def ns_of(time):
    return time.sec * 10**9 + time.nanosec


def ns_in(data):
    """Return the stamp of a serialised message that begins with a header."""
    seconds, nanoseconds = struct.unpack_from("<iI", data, 4)
    return seconds * 10**9 + nanoseconds


def cloud(make, batch):
    """As docs/inputs.md describes it, with every field a float64."""
    columns = dict(zip("xy", (batch.positions - batch.origin).T, strict=True))
    columns["z"] = 0 if batch.z is None else batch.z
    columns["id"] = [
        int(name) if name.lstrip("-").isdecimal() else crc32(name.encode()) for name in batch.ids
    ]
    if batch.velocities is not None:
        columns["vx"], columns["vy"] = batch.velocities.T
    if any(batch.origin):
        columns["origin_x"], columns["origin_y"] = batch.origin
    columns |= {
        name: each for name in ("yaw", "length", "width") if (each := getattr(batch, name)) is not None
    }
    points = np.column_stack(np.broadcast_arrays(*columns.values())).astype("<f8")
    fields = [
        make("sensor_msgs/msg/PointField", name=name, offset=8 * place, datatype=8, count=1)
        for place, name in enumerate(columns)
    ]
    sizes = {"height": 1, "width": len(points), "point_step": 8 * len(fields), "row_step": points.nbytes}
    data = np.frombuffer(bytearray(points.tobytes()), np.uint8)
    return make(CLOUD, header=header(make, batch.stamp_ns, batch.frame_id), fields=fields, data=data, **sizes)


def tf(make, transforms):
    def vector(name, values):
        return make(f"geometry_msgs/msg/{name}", **dict(zip("xyzw", map(float, values), strict=False)))

    stamped = [
        make(
            "geometry_msgs/msg/TransformStamped",
            header=header(make, each.stamp_ns, each.parent),
            child_frame_id=each.child,
            transform=make(
                "geometry_msgs/msg/Transform",
                translation=vector("Vector3", each.translation),
                rotation=vector("Quaternion", each.rotation),
            ),
        )
        for each in transforms
    ]
    return make(TF, transforms=stamped)


def plan(make, seconds, frame_id, times, positions):
    """A planner's Path, whose poses are stamped with their arrival times."""
    poses = [
        make(
            "geometry_msgs/msg/PoseStamped",
            header=header(make, round(time * 1e9), frame_id),
            pose=make(
                "geometry_msgs/msg/Pose", position=make("geometry_msgs/msg/Point", x=float(x), y=float(y))
            ),
        )
        for time, (x, y) in zip(times, positions, strict=True)
    ]
    return make("nav_msgs/msg/Path", header=header(make, round(seconds * 1e9), frame_id), poses=poses)
