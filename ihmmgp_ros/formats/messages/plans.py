"""Reads a planner's nav_msgs/Path from its bytes, since rclpy would take longer than a whole answer."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.cdr import Reader
from ihmmgp_ros.traffic.poses import Pose

PLAN_TYPE = "nav_msgs/msg/Path"
MAX_POSES = 10_000


@dataclass(frozen=True)
class Plan:
    """Where the vehicle's centre is to be.

    Attributes:
        stamp_ns: When it was made, or 0.
        frame_id: Of its poses.
        stamps_ns: (s,) when the vehicle reaches each.
        positions: (s, 3).
        start: The first pose.
    """

    stamp_ns: int
    frame_id: str
    stamps_ns: Ints
    positions: Floats
    start: Pose


def read_plan(data: bytes) -> Plan:
    """Return the plan in a serialised message.

    Raises:
        InputError: If it has too few poses or too many, or they are not in one named frame.
    """
    reader = Reader(data)
    (stamp_ns, frame_id), count = reader.header(), reader.count()
    if not 2 <= count <= MAX_POSES:
        raise InputError(f"the plan has {count:,} poses; it needs from 2 to {MAX_POSES:,}")
    rows = [(*reader.header(), reader.take(7 * 8, 8)) for _ in range(count)]
    stamps_ns, frame_ids, poses = zip(*rows, strict=True)
    if len(named := {each.lstrip("/") for each in (frame_id, *frame_ids) if each}) != 1:
        raise InputError(f"the plan must name one frame_id, not {sorted(named)}")
    values = np.frombuffer(b"".join(poses), "<f8").reshape(count, 7)
    x, y, z, *rotation = values[0].tolist()
    return Plan(stamp_ns, named.pop(), np.array(stamps_ns), values[:, :3], Pose((x, y, z), tuple(rotation)))
