"""Finds where each lane's first vehicle waits, by online clustering of the heads of queues."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Records, join, recast, unit
from ihmmgp_ros.state import Stateful, Table
from ihmmgp_ros.traffic.signals.traffic import HALF_LANE, Traffic, is_aligned, is_in_lane, relative_poses

POSE_COLUMNS = [("position", "c16"), ("heading", "c16"), ("z", "f8")]

_PLACE = np.dtype(
    [
        *POSE_COLUMNS,
        ("waited", "f8"),  # seconds for which the head of a queue stood there
        ("crossed", "f8"),  # seconds for which other traffic drove across it
        ("sees_ahead", "?"),  # traffic was seen to go on; else it may be a queue that leads out of view
    ]
)
_LEAST_STOP = 2.0  # s
_QUEUE_GAP = 16.0  # m; a vehicle with another so near ahead is no head
_QUEUE_LENGTH = 50.0  # m
_BEYOND = 16.0  # m ahead of a place, and half that around there
_CLUSTER_RADIUS = 3.5  # m along the lane
_MEMORY = 600.0  # s of waiting, over which a place is averaged
_DRIVING_RADIUS, _DRIVING_SPEED = 2.0, 3.0  # m and m/s
_HEADING_GAIN = 0.4  # 1/s
_CROSSING_COSINE = 0.6
_STRAY_TIME, _STRAY_SHARE = 0.9, 0.04  # s, and of the time waited, for which stray tracks may cross a line
_MOST_PLACES, _MOST_LANES = 256, 48


class WaitingPlaces(Stateful):
    """The places at which heads of queues have stood."""

    STATE = {"": Table("_places", _PLACE)}

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._places: Records = np.zeros(0, _PLACE)

    def update(self, traffic: Traffic) -> None:
        """Take in a frame."""
        places, vehicles = self._places, traffic.vehicles
        offsets, turns = relative_poses(places, vehicles)
        drives_over = (np.abs(offsets) < _DRIVING_RADIUS) & (vehicles["speed"] > _DRIVING_SPEED)
        if drives_over.any():
            places["crossed"] += self._frame_duration * (drives_over & (turns.real < _CROSSING_COSINE)).sum(1)
            # A standing vehicle's heading is the last that it showed, which noise may have turned.
            passing = (drives_over & is_aligned(turns)) @ vehicles["heading"]
            places["heading"] = unit(places["heading"] + _HEADING_GAIN * self._frame_duration * passing)
        places["sees_ahead"] |= (np.abs(offsets - _BEYOND) < _BEYOND / 2) @ (vehicles["speed"] > 0)

        if not len(rows := _heads(traffic)):
            return
        heads, offsets = vehicles.take(rows), offsets[:, rows]
        distances = np.maximum(np.abs(offsets.real) / _CLUSTER_RADIUS, np.abs(offsets.imag) / HALF_LANE)
        distances[~is_aligned(turns[:, rows])] = np.inf
        is_known = (distances < 1).any(axis=0)
        if is_known.any():
            self._add_to(distances.argmin(axis=0)[is_known], heads.compress(is_known))
        if not is_known.all():
            new = recast(heads.compress(~is_known), _PLACE, waited=_LEAST_STOP)
            self._places = join(_most_used(places, _MOST_PLACES), new)

    def one_for_each_lane(self, junction: complex | None) -> Records:
        """Return each lane's most used place, by non-maximum suppression. None is in or past a junction."""
        places = self._places
        is_outside = places["crossed"] < _STRAY_TIME + _STRAY_SHARE * places["waited"]
        if junction is None:
            is_outside &= places["sees_ahead"]
        else:
            ahead = (junction - places["position"]) * places["heading"].conj()
            is_outside &= (ahead.real > 0) & (np.abs(ahead) < _QUEUE_LENGTH)
        places = places.compress(is_outside)
        ranks = places["waited"].argsort(kind="stable").argsort()
        # Noise may have turned a place round, so one in another's queue is its rival whichever way it faces.
        offsets, _ = relative_poses(places, places)
        is_queued = (
            (np.abs(offsets.imag) < HALF_LANE)
            & (offsets.real < _CLUSTER_RADIUS)
            & (offsets.real > -_QUEUE_GAP)
        )
        beats = (share_a_lane(places, places) | is_queued) & (ranks[:, None] > ranks)
        return _most_used(places.compress(~beats.any(axis=0)), _MOST_LANES)

    def _add_to(self, rows: Ints, heads: Records) -> None:
        places = self._places
        places["waited"][rows] += self._frame_duration
        gains = self._frame_duration / np.minimum(places["waited"][rows], _MEMORY)
        for name in ("position", "z"):
            places[name][rows] += gains * (heads[name] - places[name][rows])


def share_a_lane(some: Records, others: Records) -> Bools:
    """Return which (m, n) pairs of poses could be in one queue, as seen from either."""
    offsets, turns = relative_poses(some, others)
    in_lane = is_in_lane(offsets, turns) | is_in_lane(offsets * turns.conj(), turns)
    return np.asarray(in_lane & (np.abs(offsets) < _QUEUE_LENGTH))


def _heads(traffic: Traffic) -> Ints:
    """Return the rows of the vehicles that stand with nobody ahead."""
    vehicles = traffic.vehicles
    stands = (vehicles["speed"] == 0) & (vehicles["stop_duration"] >= _LEAST_STOP)
    rows = np.flatnonzero(stands & (vehicles["heading"] != 0) & vehicles["gives_evidence"])
    offsets, _ = relative_poses(vehicles.take(rows), vehicles)
    is_ahead = (offsets.real > 0) & (offsets.real < _QUEUE_GAP) & (np.abs(offsets.imag) < HALF_LANE)
    return rows[~is_ahead.any(axis=1)]


def _most_used(places: Records, count: int) -> Records:
    return places.take(np.sort(np.argsort(-places["waited"], kind="stable")[:count]))
