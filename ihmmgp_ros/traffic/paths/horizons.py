"""Carries paths on beyond the steps that a snippet holds, along the routes that traffic takes."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Strings, as_pairs
from ihmmgp_ros.traffic.paths.geometry import interpolate_rows, last_nonzero, unit
from ihmmgp_ros.traffic.paths.kinematics import MAX_ACCELERATION, MAX_BRAKING, MIN_RADIUS, STEPS
from ihmmgp_ros.traffic.paths.memory import Memory
from ihmmgp_ros.traffic.paths.moments import Penalties
from ihmmgp_ros.traffic.paths.recall import Recall
from ihmmgp_ros.traffic.paths.uncertainty import POSITION_STD, PathKind
from ihmmgp_ros.traffic.results import PATH_STEP, Paths
from ihmmgp_ros.traffic.structured_arrays import Records

_SAME_LANE = 3.0  # m
_FAR = 1000.0  # m by which a route runs straight on past its end


def horizons_up_to(path_horizon: float) -> Floats:
    """Return the (s,) times of a path's points, from 0."""
    return np.arange(path_horizon // PATH_STEP + 1, dtype=float) * PATH_STEP


def searched_on(tracks: Records, modes: Records, steps: int, memory: Memory, penalties: Penalties) -> Points:
    """Return (r, steps) offsets. From each end, a path goes on as the vehicles that were there then did."""
    starts, offsets = tracks.take(modes["row"]), modes["offsets"]
    rows = np.flatnonzero(modes["kind"] != PathKind.KINEMATIC)
    while offsets.shape[1] < steps and len(rows):
        ends = _situations_at_end(starts, offsets)
        further = Recall.search(memory, ends, rows, penalties.later(PATH_STEP * offsets.shape[1])).modes(ends)
        further = further.take(np.searchsorted(further["row"], np.arange(len(ends))))
        rows = np.flatnonzero(further["kind"] != PathKind.KINEMATIC)
        offsets = straight_on(offsets, offsets.shape[1] + STEPS)
        offsets[rows, -STEPS:] = offsets[rows, -STEPS - 1, None] + further["offsets"][rows]
    return straight_on(offsets, steps)


def straight_on(offsets: Points, steps: int) -> Points:
    """Return (r, steps) offsets: these, cut short or carried on at their last velocity."""
    further = (offsets[:, -1:] - offsets[:, -2:-1]) * np.arange(1, steps - offsets.shape[1] + 1)
    return np.hstack([offsets[:, :steps], offsets[:, -1:] + further])


def along_routes(offsets: Points, routes: Points) -> Points:
    """Carry (r, STEPS) offsets on along (r, s) routes, which were paths a moment ago, if they end on them."""
    ends, steps = offsets[:, -1:], np.diff(routes)
    lengths = np.abs(steps)
    directions = unit(last_nonzero(steps))
    reached = np.hstack([np.zeros((len(routes), 1)), lengths, np.full((len(routes), 1), _FAR)]).cumsum(axis=1)
    joint = slice(STEPS - 1, STEPS)
    start = reached[:, joint] + ((ends - routes[:, joint]) * directions[:, joint].conj()).real

    last, gains = np.abs(ends - offsets[:, -2:-1]), PATH_STEP**2 * np.arange(1, routes.shape[1] - STEPS + 1)
    further = lengths[:, STEPS - 1 :].clip(last - MAX_BRAKING * gains, last + MAX_ACCELERATION * gains)
    wanted = np.hstack([start, further]).cumsum(axis=1)
    points = interpolate_rows(
        wanted, reached, np.hstack([routes, routes[:, -1:] + _FAR * directions[:, -1:]])
    )
    followed = np.hstack([offsets, points[:, 1:] + (ends - points[:, :1])])
    return np.where(
        np.abs(ends - points[:, :1]) < _SAME_LANE, followed, straight_on(offsets, routes.shape[1])
    )


def make_paths(ids: Strings, tracks: Records, modes: Records, offsets: Points, horizons: Floats) -> Paths:
    """Return the paths of (n,) tracks, given their modes and (r, s - 1) offsets."""
    rows, steps = modes["row"], np.arange(len(horizons))
    growth = (steps / STEPS).clip(min=1) ** 3
    covariances = modes["covariances"][:, steps.clip(1, STEPS) - 1] * growth[:, None, None]
    covariances[:, 0] = POSITION_STD**2 * np.eye(2)
    starts = tracks["position"][rows, None]
    return Paths(
        track_ids=ids[rows],
        stamps_ns=tracks["stamp_ns"][rows],
        modes=np.arange(len(rows)) - np.searchsorted(rows, rows),
        confidences=modes["confidence"].copy(),
        horizons=horizons,
        positions=as_pairs(np.hstack([starts, starts + offsets])),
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
