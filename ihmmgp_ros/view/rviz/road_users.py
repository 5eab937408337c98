"""The shapes of a frame's road users and their paths."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, as_pairs
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.results import Paths
from ihmmgp_ros.view.colours import EGO, OTHER_ROAD_USER, PATH, VEHICLE
from ihmmgp_ros.view.shapes import Shapes

# Lengths are in units of the field's spacing, which by default makes a car 4.3 m by 1.8 m.
VEHICLE_WIDTH, PATH_WIDTH = 0.55, 0.1
_VEHICLE_LENGTH = 1.3
_SHORTEST_PATH, _PATH_TOLERANCE = 0.5, 0.15
_MAX_SEGMENTS, _MAX_BENDS = 160, 4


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
        return Shapes(as_pairs(np.column_stack([centres - halves, centres + halves])), colours, heights)


def path_segments(paths: Paths | None, spacing: float, heights: Floats) -> Shapes:
    """Return the paths as a few segments, with confidence as opacity. Over the limit, the likeliest stay."""
    if paths is None:
        return Shapes.tinted(np.empty((0, 2, 2)), PATH)
    points = (paths.positions[..., 0] + 1j * paths.positions[..., 1]) / spacing
    rows = np.lexsort((-paths.confidences, paths.modes))
    rows = rows[np.abs(points[rows, -1] - points[rows, 0]) > _SHORTEST_PATH][:_MAX_SEGMENTS]
    is_corner = _corners(points[rows])
    fits = np.cumsum(is_corner.sum(axis=1) - 1) <= _MAX_SEGMENTS

    owners, columns = np.nonzero(is_corner[fits])
    corners = paths.positions[rows[owners], columns]
    joined = owners[:-1] == owners[1:]
    opacities = 0.2 + 0.6 * paths.confidences[rows[owners[1:][joined]]]
    segments = Shapes.tinted(np.stack([corners[:-1], corners[1:]], axis=1)[joined], PATH, opacities)
    tracks = np.cumsum(paths.modes == 0) - 1
    return replace(segments, heights=heights[tracks[rows[owners[1:][joined]]]])


def _corners(points: NDArray[Any]) -> Bools:
    """Return which of r paths' (r, s) complex points to draw, by Douglas and Peucker's method."""
    rows, columns = np.arange(len(points)), np.arange(points.shape[1])
    is_corner = np.zeros(points.shape, dtype=bool)
    is_corner[:, [0, -1]] = True
    for _ in range(_MAX_BENDS):
        before = np.maximum.accumulate(is_corner * columns, axis=1)
        after = columns[-1] - np.maximum.accumulate(is_corner[:, ::-1] * columns, axis=1)[:, ::-1]
        starts = points[rows[:, None], before]
        chords = points[rows[:, None], after] - starts
        deviations = np.abs(((points - starts) * chords.conj()).imag) / (np.abs(chords) + 1e-9)
        worst = deviations.argmax(axis=1)
        is_bent = deviations[rows, worst] > _PATH_TOLERANCE
        if not is_bent.any():
            break
        is_corner[rows, worst] |= is_bent
    return is_corner
