"""Answers lookups with Debian's python3-tf2. It runs under the system's Python, from JSON to JSON."""

import json
import sys

import genpy
import tf2_py
from geometry_msgs.msg import Quaternion, TransformStamped, Vector3


def time(stamp_ns):
    return genpy.Time(*divmod(stamp_ns, 10**9))


def answers(transforms, lookups):
    buffer = tf2_py.BufferCore()
    for stamp_ns, parent, child, translation, rotation, is_static in transforms:
        message = TransformStamped(child_frame_id=child)
        message.header.stamp, message.header.frame_id = time(stamp_ns), parent
        message.transform.translation, message.transform.rotation = (
            Vector3(*translation),
            Quaternion(*rotation),
        )
        (buffer.set_transform_static if is_static else buffer.set_transform)(message, "test")
    return [look_up(buffer, *lookup) for lookup in lookups]


def look_up(buffer, source, target, stamp_ns):
    try:
        found = buffer.lookup_transform_core(target, source, time(stamp_ns)).transform
    except tf2_py.TransformException:
        return None
    shift, turn = found.translation, found.rotation
    return [[shift.x, shift.y, shift.z], [turn.x, turn.y, turn.z, turn.w]]


print(json.dumps([answers(*case) for case in json.load(sys.stdin)]))
