"""Carries paths on beyond the steps that a snippet holds, along the routes that traffic takes."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Records, unit
from ihmmgp_ros.traffic.prediction.geometry import last_nonzero
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.kinematics import MIN_RADIUS, STEPS
from ihmmgp_ros.traffic.prediction.knn.clusters import first_clusters
from ihmmgp_ros.traffic.prediction.knn.neighbours import Neighbours
from ihmmgp_ros.traffic.results import PATH_STEP


def horizons_up_to(path_horizon: float) -> Floats:
    """Return the (s,) times of a path's points, from 0."""
    return np.arange(path_horizon // PATH_STEP + 1, dtype=float) * PATH_STEP


def searched_on(
    tracks: Records, clusters: Records, steps: int, index: SnippetIndex, penalties: Penalties
) -> Points:
    """Return (r, steps) offsets. From each end, a path goes on as the vehicles that were there then did."""
    starts, offsets = tracks.take(clusters["row"]), clusters["offsets"]
    rows = np.flatnonzero(clusters["similarity"])
    while offsets.shape[1] < steps and len(rows):
        ends = _situations_at_end(starts, offsets)
        later = penalties.later(PATH_STEP * offsets.shape[1])
        further = first_clusters(
            Neighbours.search(index, ends, rows, later).clusters(ends), np.arange(len(ends))
        )
        rows = np.flatnonzero(further["similarity"])
        offsets = straight_on(offsets, offsets.shape[1] + STEPS)
        offsets[rows, -STEPS:] = offsets[rows, -STEPS - 1, None] + further["offsets"][rows]
    return straight_on(offsets, steps)


def straight_on(offsets: Points, steps: int) -> Points:
    """Return (r, steps) offsets: these, cut short or carried on at their last velocity."""
    further = (offsets[:, -1:] - offsets[:, -2:-1]) * np.arange(1, steps - offsets.shape[1] + 1)
    return np.hstack([offsets[:, :steps], offsets[:, -1:] + further])


def _situations_at_end(starts: Records, offsets: Points) -> Records:
    """What is ahead of a vehicle by then is unknown, so it keeps its gap to a leader as fast as itself."""
    ends, steps = starts.copy(), np.diff(offsets)
    before, last = np.abs(steps[:, -2:]).T
    ends["position"] += offsets[:, -1]
    ends["heading"] = unit(last_nonzero(np.column_stack([starts["heading"], steps]))[:, -1])
    ends["speed"] = ends["leader_speed"] = last / PATH_STEP
    ends["acceleration"] = ends["leader_acceleration"] = (last - before) / PATH_STEP**2
    ends["jerk"] = ends["road_angle"] = ends["is_on_straight"] = 0
    ends["curvature"] = np.angle(steps[:, -1] * steps[:, -2].conj() + 0j) / np.maximum(last, MIN_RADIUS)
    stood = PATH_STEP * (np.cumsum(steps[:, ::-1] != 0, axis=1) == 0).sum(axis=1)
    ends["waited"] = stood + starts["waited"] * (offsets[:, -1] == 0)
    return ends
