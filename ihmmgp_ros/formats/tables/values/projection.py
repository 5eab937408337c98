"""Latitude and longitude to metres on a map."""

from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats, as_pairs, as_points
from ihmmgp_ros.errors import InputError

_MAX_DISTORTION = 0.02
"""The largest relative error of lengths. UTM stays within it up to 1,200 km from a zone's middle."""


def project(degrees: Floats, vectors: Floats | None, projection: str) -> tuple[Floats, Floats | None, str]:
    """Return positions in metres, vectors along the map's axes, and the projection's name.

    Args:
        degrees: (m, 2) WGS 84 longitudes and latitudes. Invalid ones give NaN.
        vectors: (m, 2) east and north, such as velocities.
        projection: Any that PROJ knows, such as "EPSG:25832", or "" for the positions' own UTM zone.
    """
    import pyproj  # late, since few tables need it

    # A receiver without a fix reports (0, 0).
    is_place = np.asarray((np.abs(degrees) <= (360, 90)).all(axis=1) & degrees.any(axis=1))
    if 2 * is_place.sum() <= np.isfinite(degrees).all(axis=1).sum():
        raise InputError("most positions are not longitude and latitude; check --column and --length-unit")
    longitudes, latitudes = np.where(is_place[:, None], degrees, np.nan).T
    middle = degrees[is_place][np.argsort(longitudes[is_place])[is_place.sum() // 2]].tolist()
    crs = _checked(projection or _utm_zone(*middle), middle)
    to_map = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    positions = np.column_stack(to_map(longitudes, latitudes))
    if vectors is not None:  # grid north differs from true north
        bearings, lengths = np.degrees(np.arctan2(*vectors.T)), np.hypot(*vectors.T)
        ends = pyproj.Geod(ellps="WGS84").fwd(longitudes, latitudes, bearings, lengths)[:2]
        vectors = np.column_stack(to_map(*ends)) - positions
    return positions, vectors, crs.to_string()


def project_yaws(degrees: Floats, yaws: Floats, projection: str) -> Floats:
    """Return (m,) yaws from the map's x axis, given them from east. See `project`."""
    turned = project(degrees, as_pairs(np.exp(1j * yaws)), projection)[1]
    return np.asarray(np.angle(as_points(np.asarray(turned))))


def _utm_zone(longitude: float, latitude: float) -> str:
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)}"


def _checked(projection: str, middle: list[float]) -> Any:
    import pyproj

    try:
        crs = pyproj.CRS(projection)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"there is no projection {projection}; give one such as EPSG:25832") from error
    if not crs.is_projected or crs.axis_info[0].unit_conversion_factor != 1:
        raise InputError(f"the projection {projection} is not in metres; give one such as EPSG:25832")
    factors = pyproj.Proj(crs).get_factors(middle[0], middle[1])
    if not max(abs(factors.meridional_scale - 1), abs(factors.parallel_scale - 1)) <= _MAX_DISTORTION:
        raise InputError(
            f"the projection {projection} distorts lengths at latitude {middle[1]:.2f}, longitude "
            f"{middle[0]:.2f}; use {_utm_zone(*middle)} there, and a model of its own"
        )
    return crs
