"""Finds the tracks of a frame that show a road user which another track shows too."""

import numpy as np

from ihmmgp_ros.arrays import Bools
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_GATE = 2.0  # m; two cars' centres are further apart
_VELOCITY_WEIGHT = 0.5  # s, which turns a difference in velocity into metres


def are_renamed(users: Records) -> Bools:
    """Return which rows show a road user that a later row, in time, shows too."""
    order = np.lexsort((users["stamp_ns"], users["key"]))
    keys, is_renamed = users["key"][order], np.zeros(len(users), bool)
    is_renamed[order[:-1]] = keys[1:] == keys[:-1]
    return is_renamed


def are_duplicates(frame: Frame, is_confirmed: Bools) -> Bools:
    """Return which (n,) tracks show a confirmed vehicle that an earlier topic, by name, reports too."""
    is_duplicate = np.zeros(len(is_confirmed), bool)
    rows = np.flatnonzero(is_confirmed & frame.road_users["is_vehicle"])
    # Merged topics' ids are "TOPIC:ID", and a frame's tracks are in order of id.
    topics = np.array([name[: name.find(":") + 1] for name in frame.track_ids[rows].tolist()])
    if len(rows) and topics[0] != topics[-1]:
        users, gate = frame.road_users.take(rows), _GATE * frame.scale
        velocities = users["motion"][:, 0]
        positions = users["position"] + velocities * (frame.end_ns - users["stamp_ns"]) / NANOSECONDS
        earlier, later = np.nonzero(np.triu(np.abs(positions[:, None] - positions) < gate))
        is_same = _VELOCITY_WEIGHT * np.abs(velocities[earlier] - velocities[later]) < gate
        is_duplicate[rows[later[is_same & (topics[earlier] != topics[later])]]] = True
    return is_duplicate
