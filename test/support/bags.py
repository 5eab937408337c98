"""Writes and reads bags as other tools do, with rosbags alone."""

from functools import cache

import numpy as np
from rosbags import rosbag1
from rosbags.highlevel import AnyReader
from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import CompressionFormat, CompressionMode, StoragePlugin, Writer
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from support.manual import definitions
from support.messages import cloud, tf
from support.reading import two_cars

from ihmmgp_ros.traffic import Transform

_NEVER = QosTime(0, 0)
_LATCHED = Qos(
    *(QosHistory.KEEP_LAST, 1, QosReliability.RELIABLE, QosDurability.TRANSIENT_LOCAL),
    *(_NEVER, _NEVER, QosLiveliness.AUTOMATIC, _NEVER, False),
)


@cache
def known_types(distribution=Stores.ROS2_HUMBLE):
    """The standard messages, and every one that the project defines."""
    types, found = get_typestore(distribution), {}
    for package, folder in definitions().items():
        for file in folder.glob("*.msg"):
            found |= get_types_from_msg(file.read_text(), f"{package}/msg/{file.stem}")
    types.register(found)
    return types


def factory(types):
    """Return a function of a type's name and any of its fields. The others are as in rclpy."""

    def value_of(node, details, given=None):
        if node.name == "NAME":
            return given or make(details)
        if node.name == "BASE":
            return {"string": "", "bool": False}.get(details[0], 0) if given is None else given
        (item_node, item), length = details
        count = length * (node.name == "ARRAY")
        if item_node.name == "BASE" and item[0] != "string":
            return np.ascontiguousarray(np.zeros(count) if given is None else given, item[0])
        return [value_of(item_node, item) for _ in range(count)] if given is None else given

    def make(type_name, /, **fields):
        if type_name == "geometry_msgs/msg/Quaternion":
            fields.setdefault("w", 1.0)
        values = {
            name: value_of(*kind, fields.pop(name, None)) for name, kind in types.fielddefs[type_name][1]
        }
        return types.types[type_name](**values, **fields)

    return make


make = factory(known_types())


def encoded(message):
    return bytes(known_types().serialize_cdr(message, message.__msgtype__))


def write_bag(path, messages, storage="sqlite3", compression="none", *, types=None, little_endian=True):
    """Write (topic, message, time of recording in ns). A topic whose name ends in "static" is latched."""
    types, connections = types or known_types(), {}
    writer = Writer(path, version=8, storage_plugin=StoragePlugin[storage.upper()])
    writer.set_compression(CompressionMode[compression.upper()], CompressionFormat.ZSTD)
    with writer:
        for topic, message, stamp_ns in messages:
            if topic not in connections:
                profiles = [_LATCHED] * topic.endswith("static")
                connections[topic] = writer.add_connection(
                    topic, message.__msgtype__, typestore=types, offered_qos_profiles=profiles
                )
            data = types.serialize_cdr(message, message.__msgtype__, little_endian=little_endian)
            writer.write(connections[topic], stamp_ns, data)
    return path


def write_ros1_bag(path, compression=None):
    """Clouds in base_link, whose pose comes in the message of ROS 1's first tf, and one broken cloud."""
    types = get_typestore(Stores.ROS1_NOETIC)
    types.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf/msg/tfMessage"))
    make_any = factory(types)

    def make_old(name, /, **fields):
        return make_any("tf/msg/tfMessage" if name.startswith("tf2") else name, **fields)

    writer = rosbag1.Writer(path)
    if compression:
        writer.set_compression(compression)
    with writer:
        poses = writer.add_connection("/tf", "tf/msg/tfMessage", typestore=types)
        tracks = writer.add_connection("/tracks", "sensor_msgs/msg/PointCloud2", typestore=types, latching=1)
        for step in range(10):
            batch = two_cars(step, frame_id="/base_link")
            pose = Transform.level(batch.stamp_ns, "/map", "/base_link", 0.2 * step, 0.0, 0.0)
            for topic, message in (
                (poses, tf(make_old, [pose])),
                (tracks, cloud(make_old, batch)),
            ):
                writer.write(topic, batch.stamp_ns, types.serialize_ros1(message, topic.msgtype))
        writer.write(tracks, batch.stamp_ns + 1, b"broken")
    return path


def tf_messages(transforms, stamp_ns):
    for topic, is_static in (("/tf", False), ("/tf_static", True)):
        if chosen := [each for each in transforms if each.is_static == is_static]:
            yield topic, tf(make, chosen), stamp_ns


def track_messages(batches, topic="/tracks"):
    """Yield each batch's transforms, and then its cloud."""
    for batch in batches:
        yield from tf_messages(batch.transforms, batch.stamp_ns)
        yield topic, cloud(make, batch), batch.stamp_ns


def write_split_bag(folder, storage):
    """Return three files. A lidar is 3 m ahead of base_link, which drives along x at 2 m/s."""

    def batch_at(step):
        mount = [Transform(0, "base_link", "lidar", (3.0, 0.0, 2.0), is_static=True)] * (step == 0)
        pose = Transform.level(two_cars(step).stamp_ns, "map", "base_link", 0.2 * step, 0.0, 0.0)
        return two_cars(step, frame_id="lidar", transforms=[*mount, pose])

    files = []
    for number in range(3):
        messages = track_messages(map(batch_at, range(10 * number, 10 * number + 10)))
        (file,) = write_bag(folder / f"part{number}", messages, storage).glob("part*")
        files.append(file.rename(folder / f"drive_{number}{file.suffix}"))
    return files


def recorded(bag, *wanted, raw=False):
    """Return the messages of these topics or of all, read with nothing but the definitions in the bag."""
    topics = {}
    with AnyReader([bag]) as reader:
        for connection, _, data in reader.messages():
            if wanted and connection.topic not in wanted:
                continue
            message = bytes(data) if raw else reader.deserialize(data, connection.msgtype)
            topics.setdefault(connection.topic, []).append(message)
    return topics
