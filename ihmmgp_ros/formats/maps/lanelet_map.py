"""Finds where each lanelet of a Lanelet2 map stops for a traffic light."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Points, unit
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.maps.osm import OsmFile, Relation, find_projector

_NOT_FOR_VEHICLES = frozenset({"crosswalk", "walkway", "shared_walkway", "stairs", "bicycle_lane", "rail"})
_SAMPLES = 200  # points along a bound or a stop line


@dataclass(frozen=True)
class LaneStop:
    """Where one lanelet meets the stop line of a traffic light.

    Attributes:
        light_id: The regulatory element's id.
        lanelet_id: The lanelet's.
        turn: Its `turn_direction`, or "".
        position: The middle of the lane at the painted line, in map coordinates.
        direction: The unit direction of travel there.
        width: The lane's, in metres.
    """

    light_id: int
    lanelet_id: int
    turn: str
    position: complex
    direction: complex
    width: float


def read_lane_stops(path: Path) -> list[LaneStop]:
    """Return a stop for each lanelet for vehicles, and each traffic light that it refers to.

    The map is one file, or a folder of .osm files. Those may overlap, and the first by name wins.

    Raises:
        InputError: If the map cannot be read, or has no such stop.
    """
    stops: dict[tuple[int, int], LaneStop] = {}
    file = path
    try:
        projector = find_projector(path)
        for file in _osm_files(path):
            for stop in _lane_stops(OsmFile(file, projector)):
                stops.setdefault((stop.lanelet_id, stop.light_id), stop)
    except (InputError, OSError) as error:
        raise InputError(f"cannot use the lanelet_map {file}: {error}") from error
    if not stops:
        raise InputError(
            f"cannot use the lanelet_map {path}: no road lanelet in it refers to a traffic_light; "
            "give a Lanelet2 map with signals, as an .osm file or a folder of them"
        )
    return list(stops.values())


def _osm_files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(file for file in path.iterdir() if file.suffix in (".osm", ".OSM") and not file.is_dir())


def _lane_stops(osm: OsmFile) -> list[LaneStop]:
    relations = osm.relations
    pairs = [
        (lanelet_id, light_id)
        for lanelet_id, lanelet in relations.items()
        if lanelet.tags.get("type") == "lanelet" and lanelet.tags.get("subtype") not in _NOT_FOR_VEHICLES
        for light_id in lanelet.members.get("regulatory_element", [])
        if light_id in relations and relations[light_id].tags.get("subtype") == "traffic_light"
    ]
    if not pairs:
        return []
    ways = {
        (lanelet_id, light_id): _bounds(lanelet_id, relations[lanelet_id])
        + relations[light_id].members.get("ref_line", [])
        for lanelet_id, light_id in pairs
    }
    polylines = osm.polylines(way for own in ways.values() for way in own)
    evenly = {way: _resampled(points) for way, points in polylines.items()}
    return [
        LaneStop(
            light_id,
            lanelet_id,
            relations[lanelet_id].tags.get("turn_direction", ""),
            *_stop(*(evenly[way] for way in own)),
        )
        for (lanelet_id, light_id), own in ways.items()
    ]


def _bounds(lanelet_id: int, lanelet: Relation) -> list[int]:
    left, right = lanelet.members.get("left", []), lanelet.members.get("right", [])
    if not len(left) == len(right) == 1:
        raise InputError(f"lanelet {lanelet_id} needs one left and one right bound; repair the map")
    return left + right


def _stop(left: Points, right: Points, *ref_lines: Points) -> tuple[complex, complex, float]:
    """Return the lane's middle, direction and width at its stop line or, without one, at its end."""
    left, right = _aligned(left, right)
    centre = (left + right) / 2
    painted = np.concatenate(ref_lines) if ref_lines else centre[-1:]
    gaps = painted - centre[:, None]
    row, column = np.unravel_index(np.abs(gaps).argmin(), gaps.shape)
    direction = complex(unit(np.gradient(centre))[row])
    # The stop line may lie before the lanelet, or beyond it.
    along = (gaps[row, column] * direction.conjugate()).real
    width = abs(((left[row] - right[row]) * direction.conjugate()).imag)
    return complex(centre[row] + along * direction), direction, float(width)


def _aligned(left: Points, right: Points) -> tuple[Points, Points]:
    """Order the bounds in the direction of travel. A file may hold either backwards."""
    if np.abs(left - right[::-1]).sum() < np.abs(left - right).sum():
        right = right[::-1]
    leftwards = ((left - right) * np.gradient(left + right).conj()).imag.sum()
    return (left, right) if leftwards > 0 else (left[::-1], right[::-1])


def _resampled(points: Points) -> Points:
    lengths = np.append(0.0, np.abs(np.diff(points)).cumsum())
    return np.asarray(np.interp(np.linspace(0.0, lengths[-1], _SAMPLES), lengths, points), complex)
