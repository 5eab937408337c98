"""Reads a Lanelet2 map as Autoware does, and finds where each lanelet stops for a traffic light."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, as_points, unit
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import xml_parser

_NOT_FOR_VEHICLES = frozenset({"crosswalk", "walkway", "shared_walkway", "stairs", "bicycle_lane", "rail"})
_SAMPLES = 200  # points along a bound or a stop line

_PROJECTOR_FILE = "map_projector_info.yaml"
_WITH_ORIGIN = ("LocalCartesianUTM", "LocalCartesian", "TransverseMercator")
_UTM_SCALE = 0.9996
_MGRS_SQUARE = 100_000.0  # m

_GLOBAL_LIMITS = (84.0, 180.0, 1e5)  # degrees of latitude, as far as UTM goes, and longitude; m of height
_LOCAL_LIMITS = (1e8, 1e8)  # m
_CHUNK_BYTES = 1 << 20

_Coordinates = dict[int, tuple[str, ...]]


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
        projector = _find_projector(path)
        for file in _osm_files(path):
            for stop in _lane_stops(_OsmFile(file, projector)):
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


def _lane_stops(osm: _OsmFile) -> list[LaneStop]:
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


def _bounds(lanelet_id: int, lanelet: _Relation) -> list[int]:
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


@dataclass(frozen=True)
class _Projector:
    """A `projector_type`, with its origin in degrees. Under Local, nothing is projected."""

    name: str
    latitude: float = 0.0
    longitude: float = 0.0
    scale: float = _UTM_SCALE

    def project(self, latitudes: Floats, longitudes: Floats, heights: Floats) -> Points:
        """Return the map coordinates of (n,) places on WGS 84."""
        import pyproj  # late, since the node needs it only for a map

        if self.name == "LocalCartesian":
            x, y, _ = pyproj.Transformer.from_pipeline(
                "+proj=pipeline +ellps=WGS84 +step +proj=cart "
                f"+step +proj=topocentric +lat_0={self.latitude} +lon_0={self.longitude}"
            ).transform(longitudes, latitudes, heights)
            return np.asarray(x + 1j * y)

        mercator = pyproj.Proj(proj="tmerc", ellps="WGS84", k_0=self.scale)
        if self.name == "MGRS":
            x, y = mercator(longitudes - np.vectorize(_utm_meridian)(latitudes, longitudes), latitudes)
            return np.asarray(x % _MGRS_SQUARE + 1j * (y % _MGRS_SQUARE))
        is_utm = self.name == "LocalCartesianUTM"
        meridian = _utm_meridian(self.latitude, self.longitude) if is_utm else self.longitude
        x, y = mercator(longitudes - meridian, latitudes)
        if not np.isfinite(x).all():
            raise InputError(
                f"it is too far from its map_origin to be projected; correct that in {_PROJECTOR_FILE}"
            )
        return np.asarray(x + 1j * y - complex(*mercator(self.longitude - meridian, self.latitude)))


def _find_projector(map_path: Path) -> _Projector | None:
    """Read the projector file inside a map's folder, or else beside the map. Return None if there is none."""
    import yaml  # late, as pyproj is

    files = [
        file
        for file in (map_path / _PROJECTOR_FILE, map_path.absolute().parent / _PROJECTOR_FILE)
        if file.exists()
    ]
    if not files:
        return None
    try:
        info = yaml.safe_load(files[0].read_text(encoding="utf-8-sig", errors="replace"))
        name = info["projector_type"]
        if name in ("MGRS", "Local", "local"):  # older Autoware has the last
            return _Projector("MGRS" if name == "MGRS" else "Local")
        latitude, longitude = (float(info["map_origin"][key]) for key in ("latitude", "longitude"))
        scale = float(info.get("scale_factor", _UTM_SCALE)) if name == "TransverseMercator" else _UTM_SCALE
        if name in _WITH_ORIGIN and abs(latitude) <= 90 and abs(longitude) <= 180 and 0 < scale < math.inf:
            return _Projector(name, latitude, longitude, scale)
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{files[0]} is not YAML ({' '.join(str(error).split())}); repair it") from error
    except (LookupError, TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"{files[0]} needs the projector_type MGRS or Local, or else one of {', '.join(_WITH_ORIGIN)} "
        "with map_origin's latitude and longitude in degrees, and any scale_factor above 0"
    )


def _utm_meridian(latitude: float, longitude: float) -> float:
    """Return the central meridian of a place's UTM zone."""
    if 56 <= latitude < 64 and 3 <= longitude < 6:  # Norway's zone is wider
        return 9.0
    if latitude >= 72 and 0 <= longitude < 42:  # and so are Svalbard's
        return 12 * ((longitude + 3) // 12) + 3
    return 6 * (longitude // 6) + 3


@dataclass(frozen=True)
class _Relation:
    """An OSM relation: its tags, and the ids of its members by role."""

    tags: dict[str, str]
    members: dict[str, list[int]]


class _OsmFile:
    """The elements of a file, without those that an editor has marked as deleted.

    Attributes:
        relations: By id.
    """

    def __init__(self, path: Path, projector: _Projector | None) -> None:
        self.relations: dict[int, _Relation] = {}
        self._ways: dict[int, list[int]] = {}
        self._degrees: _Coordinates = {}
        self._metres: _Coordinates = {}
        builder, parser = ElementTree.TreeBuilder(), xml_parser()
        parser.StartElementHandler = builder.start
        parser.EndElementHandler = lambda tag: self._add(builder.end(tag))
        try:
            with path.open("rb") as file:
                while chunk := file.read(_CHUNK_BYTES):
                    parser.Parse(chunk)
            parser.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:  # the last two are encodings
            raise InputError(f"it is not XML that can be read ({error}); give an .osm file") from error
        # With no projector file, Autoware takes MGRS unless every latitude and longitude is empty or zero.
        has_degrees = any(re.search("[1-9]", lat + lon) for lat, lon, _ in self._degrees.values())
        self._projector = projector or _Projector("MGRS" if has_degrees else "Local")

    def polylines(self, way_ids: Iterable[int]) -> dict[int, Points]:
        """Return the points of some ways, in map coordinates."""
        ways = {way_id: self._ways.get(way_id, []) for way_id in way_ids}
        for way_id, nodes in ways.items():
            if len(nodes) < 2:
                raise InputError(f"way {way_id} is missing, or has fewer than two nodes; repair the map")
            if missing := [node for node in nodes if node not in self._degrees]:
                raise InputError(f"node {missing[0]} of way {way_id} is missing; repair the map")
        used = sorted({node for nodes in ways.values() for node in nodes})
        points = dict(zip(used, self._positions(used), strict=True))
        return {way_id: np.array([points[node] for node in nodes]) for way_id, nodes in ways.items()}

    def _add(self, element: ElementTree.Element) -> None:
        if element.tag not in ("node", "way", "relation") or element.get("action") == "delete":
            return
        own_id = _id(element, "id")
        tags = {tag.get("k", ""): tag.get("v", "") for tag in element.iter("tag")}
        if element.tag == "node":
            self._degrees[own_id] = element.get("lat", ""), element.get("lon", ""), tags.get("ele") or "0"
            self._metres[own_id] = tags.get("local_x", ""), tags.get("local_y", "")
        elif element.tag == "way":
            self._ways[own_id] = [_id(node, "ref") for node in element.iter("nd")]
        else:
            self.relations[own_id] = relation = _Relation(tags, {})
            for member in element.iter("member"):
                relation.members.setdefault(member.get("role", ""), []).append(_id(member, "ref"))
        element.clear()  # a city's map has millions

    def _positions(self, nodes: list[int]) -> Points:
        if self._projector.name == "Local":
            return as_points(self._numbers(self._metres, nodes, "local_x and local_y", _LOCAL_LIMITS))
        places = self._numbers(self._degrees, nodes, "lat, lon and ele", _GLOBAL_LIMITS)
        return self._projector.project(*places.T)

    def _numbers(
        self, texts: _Coordinates, nodes: list[int], names: str, limits: tuple[float, ...]
    ) -> Floats:
        """Return a row of coordinates for each of some nodes."""
        numbers = np.full((len(nodes), len(limits)), np.nan)
        for row, node in zip(numbers, nodes, strict=True):
            with suppress(ValueError):
                row[:] = [float(text) for text in texts[node]]
            if not (np.abs(row) <= limits).all():
                raise InputError(
                    f"node {node} has the {names} {texts[node]}, which are no position under the projector "
                    f"{self._projector.name}; repair the map, or name another in map_projector_info.yaml"
                )
        return numbers


def _id(element: ElementTree.Element, attribute: str) -> int:
    text = element.get(attribute, "").strip()
    if not (re.fullmatch(r"[-+]?\d{1,19}", text) and abs(int(text)) < 2**63):
        raise InputError(f"a <{element.tag}> has the {attribute} {text[:40]!r}, which is no 64-bit integer")
    return int(text)
