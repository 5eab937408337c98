"""Autoware's map projectors, which its map_projector_info.yaml chooses between."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Floats, Points
from ihmmgp_ros.errors import InputError

_FILE = "map_projector_info.yaml"
_WITH_ORIGIN = ("LocalCartesianUTM", "LocalCartesian", "TransverseMercator")
_UTM_SCALE = 0.9996
_MGRS_SQUARE = 100_000.0  # m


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
            raise InputError(f"it is too far from its map_origin to be projected; correct that in {_FILE}")
        return np.asarray(x + 1j * y - complex(*mercator(self.longitude - meridian, self.latitude)))


def find_projector(map_path: Path) -> Projector | None:
    """Read the projector file inside a map's folder, or else beside the map. Return None if there is none."""
    import yaml  # late, as pyproj is

    files = [file for file in (map_path / _FILE, map_path.absolute().parent / _FILE) if file.exists()]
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
