"""What the others around a track show: its leader, the flow nearby, and the direction of its road."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, unit
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.prediction.geometry import pairs_in_boxes

FLOW_FEATURES = 8

_NEARBY = np.array([-10.0, 100.0, -25.0, 25.0])  # m; from behind to ahead, and from right to left
_HALF_LANE, _LANE_SPREAD = 1.5, 0.04  # m, and m more per m ahead
_RANGE = 25.0  # m over which another's closeness falls to 1/e
_ROAD_WIDTH = 8.0  # m to either side
_DRIVING_SPEED = 1.0  # m/s
_PARALLEL = 0.7  # the least cosine between two headings on one road

_LANE_CHANGE_SPEED = 10.0  # m/s; no junction's turn is taken so fast
_LANE_CHANGE_ANGLE = 0.25  # rad
_STRAIGHT_ANGLE = 0.08  # rad between two directions on a straight road
_LEAST_HEADWAY, _TWO_LANES = 1.0, 5.5  # s, and m to the side


@dataclass(frozen=True)
class _Pairs:
    """Pairs of a track's row and another road user, with its offset and heading in the track's own axes."""

    rows: Ints
    offsets: Points
    headings: Points
    speeds: Floats
    accelerations: Floats

    @staticmethod
    def of(tracks: Records, others: Records) -> _Pairs:
        to_own_axes = tracks["heading"].conj()
        rows, columns = pairs_in_boxes(tracks["position"], tracks["heading"], others["position"], _NEARBY)
        is_other = (others["key"][columns] != tracks["key"][rows]) & (to_own_axes[rows] != 0)
        rows, columns = rows[is_other], columns[is_other]
        offsets = (others["position"][columns] - tracks["position"][rows]) * to_own_axes[rows]
        headings = others["heading"][columns] * to_own_axes[rows]
        return _Pairs(rows, offsets, headings, others["speed"][columns], others["acceleration"][columns])


def describe_surroundings(tracks: Records, others: Records) -> None:
    """Fill in the tracks' columns about the others, in place."""
    pairs = _Pairs.of(tracks, others)
    along, across = pairs.offsets.real, np.abs(pairs.offsets.imag)
    is_in_lane = (along > 1) & (across < _HALF_LANE + _LANE_SPREAD * along) & (pairs.headings.real >= 0)
    closeness = np.exp(np.abs(along) / -_RANGE)
    _find_leaders(tracks, pairs, is_in_lane, closeness)
    _describe_flow(tracks, pairs, is_in_lane, closeness)
    _find_straight_roads(tracks, pairs)


def _find_leaders(tracks: Records, pairs: _Pairs, is_in_lane: Bools, closeness: Floats) -> None:
    """A track with nobody ahead in its lane counts as its own leader, infinitely far away."""
    ahead = np.flatnonzero(is_in_lane)
    ahead = ahead[np.argsort(-closeness[ahead], kind="stable")]
    rows, firsts = np.unique(pairs.rows[ahead], return_index=True)
    tracks["leader_speed"], tracks["leader_acceleration"] = tracks["speed"], tracks["acceleration"]
    tracks["leader_closeness"][rows] = closeness[ahead[firsts]]
    tracks["leader_speed"][rows] = pairs.speeds[ahead[firsts]]
    tracks["leader_acceleration"][rows] = pairs.accelerations[ahead[firsts]]


def _describe_flow(tracks: Records, pairs: _Pairs, is_in_lane: Bools, closeness: Floats) -> None:
    """Sum up who drives and who stands nearby, which hints at the signal and at a queue's start."""
    is_driving, cosines = pairs.speeds > _DRIVING_SPEED, pairs.headings.real
    is_alongside = (cosines > _PARALLEL) & (np.abs(pairs.offsets.imag) < _ROAD_WIDTH)
    terms: list[Bools | Floats] = [
        is_in_lane & is_driving,
        is_in_lane & ~is_driving,
        is_alongside & is_driving,
        is_alongside & ~is_driving,
        is_alongside * pairs.accelerations,
        is_driving & (np.abs(cosines) < _PARALLEL),
        (np.abs(cosines) < _PARALLEL) * pairs.accelerations,
        (cosines < -_PARALLEL) * is_driving,
    ]
    sums = [np.bincount(pairs.rows, closeness * term, len(tracks)) for term in terms]
    tracks["flow"] = np.arcsinh(2 * np.array(sums).T)


def _find_straight_roads(tracks: Records, pairs: _Pairs) -> None:
    """A fast track's road is straight if one ahead drives in the direction that the track came from."""
    speeds = tracks["speed"][pairs.rows]
    if not len(fast := np.flatnonzero(np.minimum(speeds, pairs.speeds) > _LANE_CHANGE_SPEED)):
        return
    rows, roads = pairs.rows[fast], pairs.headings[fast]
    offsets, earlier = pairs.offsets[fast] * roads.conj(), unit(tracks["trends"][rows, -1] + speeds[fast])
    shows_road = (offsets.real > _LEAST_HEADWAY * speeds[fast]) & (np.abs(offsets.imag) < _TWO_LANES)
    shows_road &= (np.abs(roads - 1) < _LANE_CHANGE_ANGLE) & (np.abs(roads - earlier) < _STRAIGHT_ANGLE)
    rows, angles = rows[shows_road], np.angle(roads[shows_road])
    counts = np.bincount(rows, minlength=len(tracks))
    tracks["is_on_straight"] = counts > 0
    tracks["road_angle"] = np.bincount(rows, angles, len(tracks)) / np.maximum(counts, 1)
