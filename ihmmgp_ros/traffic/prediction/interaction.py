"""Keeps each first path behind whoever is in its way."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, Records
from ihmmgp_ros.traffic.prediction.geometry import pairs_in_boxes
from ihmmgp_ros.traffic.prediction.kinematics import STEPS
from ihmmgp_ros.traffic.prediction.routes import Routes
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.tracks import RoadUserClass

_OVERLAP = 0.8  # of two road users' half widths, within which one is in the other's way
_CLEARANCE = 0.25  # of their lengths, between them at a stop
_SAME_WAY = 0.7  # the least cosine between a leader's heading and the route
_MOVED_ASIDE = 1.5  # m, after which any other is out of the way
_LONGEST_CHAIN = 3
_TOLERANCE = 0.1  # m
_USUAL_BRAKING = 2.5  # m/s^2


def hindered_progress(scene: Records, progress: Floats, routes: Routes) -> Floats:
    """Return the (n, s) progress that tracks make along their routes, if none drives through another.

    Args:
        scene: The n tracks' situations, and after them any of road users that get no path.
        progress: (n, s) what the tracks would make alone.
        routes: Theirs.
    """
    rows, others, distances, directions = _in_the_way(scene, progress, routes)
    is_leader = (scene["heading"][others] * directions.conj()).real > _SAME_WAY
    is_leader &= scene["class"][others] == RoadUserClass.VEHICLE.value  # the others get overtaken
    lengths = scene["size"][:, 0]
    gaps = np.maximum(distances - (1 + _CLEARANCE) * (lengths[rows] + lengths[others]) / 2, 0)[:, None]

    times = PATH_STEP * np.arange(1, progress.shape[1] + 1)
    hindered = np.vstack([progress, scene["speed"][len(progress) :, None] * times])
    for _ in range(_LONGEST_CHAIN):  # one that brakes hinders the next
        advances = hindered[others]
        limits = gaps + np.where(is_leader[:, None], advances, np.where(advances < _MOVED_ASIDE, 0, np.inf))
        if not len(blocked := np.unique(rows[(hindered[rows] > limits + _TOLERANCE).any(axis=1)])):
            break
        is_own = np.isin(rows, blocked)
        least = np.minimum.reduceat(limits[is_own], np.searchsorted(rows[is_own], blocked))
        hindered[blocked] = _braked(progress[blocked], least, times)
    return hindered[: len(progress)]


def _braked(progress: Floats, limits: Floats, times: Floats) -> Floats:
    """Return (n, s) progress that keeps within the limits, by braking evenly and as late as is usual."""
    excess = np.maximum(progress - limits, 0)
    # A limit beyond the steps of a snippet is left to the next answers, so that the horizon changes nothing.
    near, own = excess[:, :STEPS], times[:STEPS]
    half_rates = np.maximum((near / own**2).max(axis=1, keepdims=True), _USUAL_BRAKING / 2)
    starts = np.where(near > 0, own - np.sqrt(near / half_rates), np.inf)
    braking = progress - half_rates * np.maximum(times - starts.min(axis=1, keepdims=True), 0) ** 2
    has_reached_limit = np.arange(len(times)) >= starts.argmin(axis=1)[:, None]
    braked = np.where(has_reached_limit, progress - excess, braking)
    return np.asarray(np.maximum.accumulate(np.maximum(braked, 0), axis=1))


def _in_the_way(scene: Records, progress: Floats, routes: Routes) -> tuple[Ints, Ints, Floats, Points]:
    """Return pairs of a track, ascending, and one on its route, with the progress and direction there."""
    positions, (lengths, widths) = scene["position"], scene["size"].T
    has_wheels = scene["class"][: len(progress)] != RoadUserClass.PEDESTRIAN.value
    movers = np.flatnonzero(has_wheels & (progress[:, -1] > 0))
    steps = np.diff(progress[movers], prepend=0)
    steps[:, -1] += 2 * lengths[movers]
    directions = routes.take(movers).directions_at(steps)
    ends = (steps * directions).cumsum(axis=1)

    # Only those in the box around a route, which is along its first step, are compared with each step.
    corners, margin = ends * directions[:, :1].conj(), widths.max(initial=0)
    x, y = corners.real, corners.imag
    bounds = np.array(
        [lengths[movers] / 2, x.max(axis=1) + margin, y.min(axis=1) - margin, y.max(axis=1) + margin]
    )
    obstacles = np.flatnonzero(scene["is_obstacle"])
    own, others = pairs_in_boxes(positions[movers], directions[:, 0], positions[obstacles], bounds)

    rows, others = movers[own], obstacles[others]
    to_ends = ((positions[others] - positions[rows])[:, None] - ends[own]) * directions[own].conj()
    reaches = _OVERLAP * (widths[rows] + widths[others])[:, None] / 2
    is_on = (np.abs(to_ends.imag) < reaches) & (to_ends.real < reaches) & (to_ends.real > -steps[own])
    pairs = np.flatnonzero(is_on.any(axis=1))
    own, columns = own[pairs], is_on[pairs].argmax(axis=1)
    distances = steps.cumsum(axis=1)[own, columns] + to_ends.real[pairs, columns]
    return rows[pairs], others[pairs], distances, directions[own, columns]
