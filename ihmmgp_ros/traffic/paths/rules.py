"""The two rules that follow the network. It mostly keeps to them by itself, and planners rely on them."""

import numpy as np

from ihmmgp_ros.arrays import Records, Singles
from ihmmgp_ros.traffic.paths.kinematics import BRAKINGS, STEPS, SUMS, TIMES, differences, running_sums
from ihmmgp_ros.traffic.paths.recall import DISTANCE, REACH, ROUTE
from ihmmgp_ros.traffic.results import PATH_STEP

_POINTS = np.arange(STEPS)
_ASTRAY, _ENDED = 1.5, 2.0  # m from a snippet's route; and m more for each metre that goes on past its end
_SIDESTEP, _NEW_ROAD = 0.08, 1.0  # rad from it: a lane change has less, and a turn that nobody has made more
_FAMILIAR = 0.1  # the snippets' mean likeness

_HALF_WIDTH = 1.4  # m from a path
_MOVED_ASIDE = 1.5  # m, after which one that does not lead is out of the way
_LONGEST_CHAIN = 3  # one that brakes blocks the next
_TOLERANCE = 0.1  # m
_BRAKED = TIMES**2 / 2  # m that a deceleration of 1 takes off the progress


def keep_to_known_roads(
    tracks: Records, snippets: Singles, spacings: Singles, lengths: Singles, turns: Singles
) -> None:
    """A route in doubt runs between two roads. On familiar ground, give it the nearest snippet's turns.

    A route and a snippet are compared at the last point that both reach.
    """
    count, modes, neighbours = *lengths.shape[:2], snippets.shape[2]
    rows, spacings = np.arange(count)[:, None], spacings[:, None]
    angles, their_angles = running_sums(turns), snippets[:, ROUTE]
    driven = np.minimum(lengths @ SUMS[:, -1] / spacings, STEPS).astype(np.intp)
    known = (STEPS * snippets[:, REACH]).astype(np.intp)
    shared = np.maximum(np.minimum(driven[..., None], known[:, None]), 1)
    own = shared + np.arange(-1, turns.size - 1, STEPS).reshape(count, modes, 1)
    theirs = neighbours * shared + (neighbours * (STEPS * rows - 1) + np.arange(neighbours))[:, None]
    asides = np.abs(running_sums(angles).take(own) - (SUMS.T @ their_angles).take(theirs))  # in spacings
    nearest = (asides + np.float32(_ENDED) * (STEPS - shared) - 1e6 * snippets[:, :1]).argmin(axis=2)

    pairs = nearest + np.arange(0, asides.size, neighbours).reshape(count, modes)
    turned = np.abs(angles.take(own.take(pairs)) - their_angles.take(theirs.take(pairs)))
    likeness = (snippets[:, 0] * np.exp(snippets[:, DISTANCE] / -3)).sum(axis=1) * (tracks["class"] == 0)
    is_astray = (asides.take(pairs) * spacings > _ASTRAY) & (turned > _SIDESTEP) & (turned < _NEW_ROAD)
    astray = (is_astray & (likeness > _FAMILIAR * neighbours)[:, None]).nonzero()
    followed = astray[0], nearest[astray]
    turns[astray] = np.where(
        known[followed][:, None] > _POINTS, differences(their_angles.swapaxes(1, 2)[followed]), turns[astray]
    )


def keep_behind(tracks: Records, spacings: Singles, lengths: Singles, turns: Singles) -> None:
    """Brake the (n, STEPS) first paths evenly, in place, where they would run into their blockers."""
    offsets, clearances = tracks["blocker_offset"], tracks["blocker_clearance"]
    levers = np.maximum(offsets.real[:, None] - spacings[:, None] * (_POINTS + 0.5), 0)
    is_blocked = (np.abs(offsets.imag - (turns * levers).sum(axis=1)) < _HALF_WIDTH) & (clearances > 0)
    progress, rooms = running_sums(lengths), np.maximum(offsets.real - clearances, 0)
    rows = (is_blocked & (progress[:, -1] > rooms)).nonzero()[0]
    own = tracks.take(rows)
    others, leads = own["blocker_row"], own["blocker_leads"][:, None]
    for _ in range(_LONGEST_CHAIN):
        advances = np.where(others[:, None] < 0, own["leader_speed"][:, None] * TIMES, progress[others])
        excess = (progress[rows] - rooms[rows, None] - advances * leads) * (leads | (advances < _MOVED_ASIDE))
        if not (is_late := excess.max(axis=1) > _TOLERANCE).any():
            break
        late = rows[is_late]
        changes = differences(lengths[late] - PATH_STEP * tracks["speed"][late, None]) / PATH_STEP**2
        spare = np.maximum(0.99 * BRAKINGS[tracks["class"][late]] + changes.min(axis=1), 0)
        brakings = np.minimum((excess[is_late] / _BRAKED).max(axis=1), spare)[:, None]
        braked = differences(progress[late] - brakings * _BRAKED)
        lengths[late] = braked * np.minimum.accumulate(braked > 0, axis=1)  # once it has stopped, it stays
        progress = running_sums(lengths)
