"""Carries paths on beyond the steps that a snippet holds, along the routes that traffic takes."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Strings, as_pairs, unit
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.prediction.calibration import POSITION_STD, PathKind
from ihmmgp_ros.traffic.prediction.geometry import last_nonzero
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.kinematics import MIN_RADIUS, STEPS
from ihmmgp_ros.traffic.prediction.modes import first_modes
from ihmmgp_ros.traffic.prediction.neighbours import Neighbours
from ihmmgp_ros.traffic.results import PATH_STEP, Paths

_SETTLING_STEPS = 4  # in which a car that stays gets from its measured position to its likelier one


def horizons_up_to(path_horizon: float) -> Floats:
    """Return the (s,) times of a path's points, from 0."""
    return np.arange(path_horizon // PATH_STEP + 1, dtype=float) * PATH_STEP


def searched_on(
    tracks: Records, modes: Records, steps: int, index: SnippetIndex, penalties: Penalties
) -> Points:
    """Return (r, steps) offsets. From each end, a path goes on as the vehicles that were there then did."""
    starts, offsets = tracks.take(modes["row"]), modes["offsets"]
    rows = np.flatnonzero(modes["kind"] != PathKind.KINEMATIC)
    while offsets.shape[1] < steps and len(rows):
        ends = _situations_at_end(starts, offsets)
        further = Neighbours.search(index, ends, rows, penalties.later(PATH_STEP * offsets.shape[1])).modes(
            ends
        )
        further = first_modes(further, np.arange(len(ends)))
        rows = np.flatnonzero(further["kind"] != PathKind.KINEMATIC)
        offsets = straight_on(offsets, offsets.shape[1] + STEPS)
        offsets[rows, -STEPS:] = offsets[rows, -STEPS - 1, None] + further["offsets"][rows]
    return straight_on(offsets, steps)


def straight_on(offsets: Points, steps: int) -> Points:
    """Return (r, steps) offsets: these, cut short or carried on at their last velocity."""
    further = (offsets[:, -1:] - offsets[:, -2:-1]) * np.arange(1, steps - offsets.shape[1] + 1)
    return np.hstack([offsets[:, :steps], offsets[:, -1:] + further])


def make_paths(ids: Strings, tracks: Records, modes: Records, offsets: Points, horizons: Floats) -> Paths:
    """Return the paths of (n,) tracks, given their modes and enough offsets."""
    rows, steps = modes["row"], np.arange(len(horizons))
    covariances = modes["covariances"].take(steps - 1, axis=1, mode="clip")
    covariances[:, STEPS + 1 :] *= (steps[STEPS + 1 :, None, None] / STEPS) ** 3
    covariances[:, 0] = POSITION_STD**2 * np.eye(2)
    starts = tracks["position"][rows, None]
    jitters = tracks["jitter"][rows] * (offsets[:, _SETTLING_STEPS] == 0)
    settling = jitters[:, None] * np.minimum(steps / _SETTLING_STEPS, 1)
    return Paths(
        track_ids=ids[rows],
        stamps_ns=tracks["stamp_ns"][rows],
        modes=np.arange(len(rows)) - np.searchsorted(rows, rows),
        confidences=modes["confidence"].copy(),
        horizons=horizons,
        positions=as_pairs(np.hstack([starts, starts + offsets[:, : len(steps) - 1]]) - settling),
        covariances=covariances,
    )


def _situations_at_end(starts: Records, offsets: Points) -> Records:
    """What is ahead of a vehicle by then is unknown, so it keeps its gap to a leader as fast as itself."""
    ends, steps = starts.copy(), np.diff(offsets)
    before, last = np.abs(steps[:, -2:]).T
    ends["position"] += offsets[:, -1]
    ends["heading"] = unit(last_nonzero(np.column_stack([starts["heading"], steps]))[:, -1])
    ends["speed"] = ends["leader_speed"] = last / PATH_STEP
    ends["acceleration"] = ends["leader_acceleration"] = (last - before) / PATH_STEP**2
    ends["jerk"] = 0.0
    ends["curvature"] = np.angle(steps[:, -1] * steps[:, -2].conj() + 0j) / np.maximum(last, MIN_RADIUS)
    stood = PATH_STEP * (np.cumsum(steps[:, ::-1] != 0, axis=1) == 0).sum(axis=1)
    ends["waited"] = stood + starts["waited"] * (offsets[:, -1] == 0)
    return ends
