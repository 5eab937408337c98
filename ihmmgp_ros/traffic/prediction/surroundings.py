"""What the others around a track show: its leader, and the direction of its road."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Records, unit
from ihmmgp_ros.traffic.prediction.geometry import pairs_in_boxes

_NEARBY = np.array([1.0, 100.0, -25.0, 25.0])  # m; the least and the most ahead, and from right to left
_HALF_LANE, _LANE_SPREAD = 1.5, 0.04  # m, and m more per m ahead
_RANGE = 25.0  # m over which another's closeness falls to 1/e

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
        offsets = (others["position"][columns] - tracks["position"][rows]) * to_own_axes[rows]
        headings = others["heading"][columns] * to_own_axes[rows]
        return _Pairs(rows, offsets, headings, others["speed"][columns], others["acceleration"][columns])


def describe_surroundings(tracks: Records, others: Records) -> None:
    """Fill in the tracks' columns about the others, in place."""
    pairs = _Pairs.of(tracks, others)
    _find_leaders(tracks, pairs)
    _find_straight_roads(tracks, pairs)


def _find_leaders(tracks: Records, pairs: _Pairs) -> None:
    """A track with nobody ahead in its lane counts as its own leader, infinitely far away."""
    gaps, across = pairs.offsets.real, np.abs(pairs.offsets.imag)
    ahead = np.flatnonzero((across < _HALF_LANE + _LANE_SPREAD * gaps) & (pairs.headings.real >= 0))
    ahead = ahead[np.argsort(gaps[ahead], kind="stable")]
    rows, firsts = np.unique(pairs.rows[ahead], return_index=True)
    tracks["leader_speed"], tracks["leader_acceleration"] = tracks["speed"], tracks["acceleration"]
    tracks["leader_closeness"][rows] = np.exp(gaps[ahead[firsts]] / -_RANGE)
    tracks["leader_speed"][rows] = pairs.speeds[ahead[firsts]]
    tracks["leader_acceleration"][rows] = pairs.accelerations[ahead[firsts]]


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
