"""Carries paths on beyond the network's steps, as the traffic did that was where each path ends."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, Records, Singles, join
from ihmmgp_ros.traffic.paths.index import SnippetIndex
from ihmmgp_ros.traffic.paths.kinematics import RADII, STEPS, differences, directions_of
from ihmmgp_ros.traffic.paths.modes import Modes
from ihmmgp_ros.traffic.paths.network import MODES
from ihmmgp_ros.traffic.paths.penalties import Penalties
from ihmmgp_ros.traffic.paths.snippets import angles_of
from ihmmgp_ros.traffic.results import PATH_STEP

_CANDIDATES = 8  # snippets, of which the medoid is followed
_LEAST_CONFIDENCE = 0.04  # a path with less runs straight on


def onward_changes(
    index: SnippetIndex, modes: Modes, chosen: Ints, penalties: Penalties, steps: int
) -> Singles:
    """Return (c, MODES, 2, 1 + steps) changes of length and angle, for (c,) of the tracks."""
    changes = np.zeros((len(chosen), MODES, 2, steps + STEPS), np.float32)
    rows, columns = np.nonzero((modes.confidences[chosen] > _LEAST_CONFIDENCE) & modes.is_known[chosen, None])
    ends, paths = modes.tracks.take(chosen[rows]), (chosen[rows], columns)
    lengths, angles = modes.lengths[paths], modes.angles[paths]
    for first in range(0, steps, STEPS):
        ends, penalties = _situations_after(ends, lengths, angles), penalties.later
        is_found, snippets = _medoids(index, ends, penalties)
        rows, columns, last = rows[is_found], columns[is_found], lengths[is_found, -1:]
        ends = ends.compress(is_found)
        lengths, angles = differences(snippets["progress"]), angles_of(snippets, ends["heading"])
        changes[rows, columns, :, first : first + STEPS] = differences(
            np.stack([lengths - last, angles], axis=1)
        )
    return changes[..., : 1 + steps]


def _situations_after(starts: Records, lengths: Singles, angles: Singles) -> Records:
    """What is ahead of a road user after (r, STEPS) steps is unknown, so it keeps its gap to its leader."""
    ends, (before, last) = join(starts), lengths[:, -2:].T
    ends["position"] += starts["heading"] * (lengths * directions_of(angles)).sum(axis=1)
    ends["heading"] *= directions_of(angles[:, -1])
    ends["speed"] = ends["leader_speed"] = last / PATH_STEP
    ends["acceleration"], ends["jerk"] = (last - before) / PATH_STEP**2, 0
    ends["curvature"] = (angles[:, -1] - angles[:, -2]) / np.maximum(last, RADII[0])
    stood = PATH_STEP * (lengths[:, ::-1].cumsum(axis=1) == 0).sum(axis=1)
    ends["waited"] = stood + starts["waited"] * ~lengths.any(axis=1)
    return ends


def _medoids(index: SnippetIndex, situations: Records, penalties: Penalties) -> tuple[Bools, Records]:
    """Return which situations have snippets, and of each one's, that which ends nearest to all the others."""
    rows, ranks, found, _ = index.search(situations, penalties, _CANDIDATES)
    ends = np.full((len(situations), _CANDIDATES), np.nan, np.complex64)
    ends[rows, ranks] = (differences(found["progress"]) * found["directions"]).sum(axis=1)
    costs = np.where(np.isnan(ends), np.inf, np.nansum(np.abs(ends[..., None] - ends[:, None]), axis=2))
    return ~np.isnan(ends[:, 0]), found.compress(costs.argmin(axis=1)[rows] == ranks)
