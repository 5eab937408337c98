"""Reads the nodes, ways and relations of an OSM file, and places them as Autoware's map projectors do."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, as_points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.safe_xml import xml_parser

_PROJECTOR_FILE = "map_projector_info.yaml"
_WITH_ORIGIN = ("LocalCartesianUTM", "LocalCartesian", "TransverseMercator")
_UTM_SCALE = 0.9996
_MGRS_SQUARE = 100_000.0  # m

_GLOBAL_LIMITS = (84.0, 180.0, 1e5)  # degrees of latitude, as far as UTM goes, and longitude; m of height
_LOCAL_LIMITS = (1e8, 1e8)  # m
_CHUNK_BYTES = 1 << 20

_Coordinates = dict[int, tuple[str, ...]]


@dataclass(frozen=True)
class Projector:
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


def find_projector(map_path: Path) -> Projector | None:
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
            return Projector("MGRS" if name == "MGRS" else "Local")
        latitude, longitude = (float(info["map_origin"][key]) for key in ("latitude", "longitude"))
        scale = float(info.get("scale_factor", _UTM_SCALE)) if name == "TransverseMercator" else _UTM_SCALE
        if name in _WITH_ORIGIN and abs(latitude) <= 90 and abs(longitude) <= 180 and 0 < scale < math.inf:
            return Projector(name, latitude, longitude, scale)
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
class Relation:
    """An OSM relation: its tags, and the ids of its members by role."""

    tags: dict[str, str]
    members: dict[str, list[int]]


class OsmFile:
    """The elements of a file, without those that an editor has marked as deleted.

    Attributes:
        relations: By id.
    """

    def __init__(self, path: Path, projector: Projector | None) -> None:
        self.relations: dict[int, Relation] = {}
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
        self._projector = projector or Projector("MGRS" if has_degrees else "Local")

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
            self.relations[own_id] = relation = Relation(tags, {})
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
