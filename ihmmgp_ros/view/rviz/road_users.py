"""The shapes of a frame's road users and their paths."""

from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Points, as_pairs, as_points
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.results import LIKELY, Paths
from ihmmgp_ros.view.colours import EGO, OTHER_ROAD_USER, PATH, VEHICLE
from ihmmgp_ros.view.shapes import Shapes

# Lengths are in units of the field's spacing, which by default makes a car 4.3 m by 1.8 m.
VEHICLE_WIDTH, PATH_WIDTH = 0.55, 0.1
_VEHICLE_LENGTH = 1.3
_SHORTEST_PATH, _PATH_TOLERANCE = 0.5, 0.15
_MAX_SEGMENTS, _MAX_BENDS = 160, 4
_FIRST_OPACITY, _LEAST_OPACITY = 0.9, 0.15


class VehicleBodies:
    """Draws each track as a box. A standing vehicle keeps the heading in which it last moved.

    Args:
        least_speed: Below it, the direction of a velocity is noise.
    """

    def __init__(self, least_speed: float) -> None:
        self._least_speed = least_speed
        self._headings: dict[str, complex] = {}

    def of(self, frame: Frame, spacing: float, heights: Floats) -> Shapes:
        """Return a segment from tail to nose for each track, and the ego. One with no heading is a square."""
        latest = frame.latest
        velocities = (latest.velocities @ (1, 1j)).tolist()
        self._headings = {
            track_id: velocity / abs(velocity)
            if abs(velocity) > self._least_speed
            else self._headings.get(track_id, 0j)
            for track_id, velocity in zip(latest.ids.tolist(), velocities, strict=True)
        }
        headings = np.array(list(self._headings.values()), complex)
        lengths = np.where(latest.is_vehicle, _VEHICLE_LENGTH, VEHICLE_WIDTH)
        halves = np.where(headings != 0, headings * lengths, VEHICLE_WIDTH) * spacing / 2
        centres = latest.positions @ (1, 1j)
        colours = np.where(frame.observed[:, None], (*VEHICLE, 1.0), (*OTHER_ROAD_USER, 1.0))
        if ego := frame.ego:
            centres = np.append(centres, ego.position)
            halves = np.append(halves, ego.heading * _VEHICLE_LENGTH * spacing / 2)
            colours, heights = np.vstack([colours, (*EGO, 1.0)]), np.append(heights, ego.height)
        return Shapes(
            as_pairs(np.column_stack([centres - halves, centres + halves])), colours, heights[:, None]
        )


def path_segments(
    paths: Paths | None, spacing: float, heights: Floats, floors: Floats | float = -np.inf
) -> Shapes:
    """Return the paths as a few segments, given each track's z and the least z at which its paths show.

    A track's first path is clear. The others are fainter by confidence. Over the limit, the likeliest stay.
    """
    if paths is None:
        return Shapes.tinted(np.empty((0, 2, 2)), PATH)
    points, tracks = as_points(paths.positions) / spacing, np.cumsum(paths.modes == 0) - 1
    is_likely = (paths.modes == 0) | (paths.confidences >= LIKELY)
    is_wanted = is_likely & (np.abs(points[:, -1] - points[:, 0]) > _SHORTEST_PATH)
    rows = np.lexsort((-paths.confidences, paths.modes))
    rows = rows[is_wanted[rows]][:_MAX_SEGMENTS]
    climbs = np.zeros(points.shape) if paths.heights is None else paths.heights - paths.heights[:, :1]
    z = np.maximum(heights[tracks, None] + climbs, np.broadcast_to(floors, len(heights))[tracks, None])

    owners, columns = np.nonzero(_corners(points[rows], z[rows] / spacing))
    starts = np.flatnonzero(owners[:-1] == owners[1:])
    starts = starts[np.searchsorted(owners[starts], owners[starts], side="right") <= _MAX_SEGMENTS]
    drawn = rows[owners[starts]]
    ends = drawn[:, None], np.column_stack([columns[starts], columns[starts + 1]])
    opacities = np.where(paths.modes == 0, _FIRST_OPACITY, _LEAST_OPACITY + 0.8 * paths.confidences)
    return replace(Shapes.tinted(paths.positions[ends], PATH, opacities[drawn]), heights=z[ends])


def _corners(points: Points, z: Floats) -> Bools:
    """Return which of (r, s) points at heights z to draw, by Douglas and Peucker's method."""
    rows, columns = np.arange(len(points)), np.arange(points.shape[1])
    is_corner = np.zeros(points.shape, dtype=bool)
    is_corner[:, [0, -1]] = True
    for _ in range(_MAX_BENDS):
        before = np.maximum.accumulate(is_corner * columns, axis=1)
        after = columns[-1] - np.maximum.accumulate(is_corner[:, ::-1] * columns, axis=1)[:, ::-1]
        starts = points[rows[:, None], before]
        chords = points[rows[:, None], after] - starts
        # Along the chord and across it, in units of its length.
        lengths = np.abs(chords)
        offsets = (points - starts) * chords.conj() / (lengths**2 + 1e-12)
        low, high = z[rows[:, None], before], z[rows[:, None], after]
        deviations = np.hypot(offsets.imag * lengths, z - low - offsets.real * (high - low))
        worst = deviations.argmax(axis=1)
        is_bent = deviations[rows, worst] > _PATH_TOLERANCE
        if not is_bent.any():
            break
        is_corner[rows, worst] |= is_bent
    return is_corner
