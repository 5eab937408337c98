"""A table's columns as seconds, metres on a map, radians and ids."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Strings
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.formats.tables.headings import si_factor
from ihmmgp_ros.formats.tables.rows import count_drops
from ihmmgp_ros.formats.tables.table import Columns, Table, keep
from ihmmgp_ros.formats.tables.times import is_written_out, seconds_of

_FLAG_HEADINGS = ("valid", "is_valid", "valid_flag")
_FALSE = re.compile(r"0+([.,]0*)?|f|false|n|no", re.IGNORECASE)
_LONGEST_ID = 256
_MISSING = re.compile(r"|[-+]?(nan|inf)|#?n/a|null", re.IGNORECASE)
_SCIENTIFIC = re.compile(r"\d(?:[.,](\d+))?e\+(\d{1,3})", re.IGNORECASE)
_RESPELLED = re.compile(r"\d[.,' \u00a0\u202f]\d|^\d[eE]\+\d+$|^[\uff10-\uff19]+$")  # or in full-width digits
_MAX_DISTORTION = 0.02
"""The largest relative error of lengths. UTM stays within it up to 1,200 km from a zone's middle."""


def read_columns(
    table: Table,
    headings: Mapping[str, str],
    options: ReadOptions,
    dropped: Counter[str],
    *,
    texts: Collection[str] = (),
    optional: Collection[str] = (),
) -> Columns:
    """Read the valid rows, with any t, x, y, vx, vy and required yaw in SI units. See `Table.read`."""
    if "t" in headings and is_written_out(table.first_cells(headings["t"])):
        texts = [*texts, "t"]
    measured = headings.keys() & {"t", "x", "y", "vx", "vy", "yaw"} - {*texts, *optional}
    factors = {
        name: si_factor(name, heading, options) for name, heading in headings.items() if name in measured
    }
    more = {"day": table.find("date"), "flag": table.find(*_FLAG_HEADINGS)}
    headings = {**headings, **{name: heading for name, heading in more.items() if heading}}
    columns = table.read(headings, dropped, texts=[*texts, *more], optional=optional)
    if "flag" in columns:
        flags = columns.pop("flag")
        is_set = np.array([not _FALSE.fullmatch(text) for text in flags.categories])[flags.codes]
        keep(columns, count_drops(is_set, f"marked false in {headings['flag']}", dropped))
    for name in measured - {"t"}:
        columns[name] *= factors[name]
    if "t" in columns:
        columns["t"] = seconds_of(columns, headings["t"], options)
    return columns


def read_ids(column: Any, table: Table) -> tuple[Strings, Ints]:
    """Return the (k,) sorted ids in a column of text, and (m,) each row's index among them. None is ""."""
    texts = ["" if _MISSING.fullmatch(text) else text for text in column.categories]
    for text in texts:
        if len(text) > _LONGEST_ID:
            raise InputError(f"the id {text[:20]}... has over {_LONGEST_ID} characters; shorten it")
        if (match := _SCIENTIFIC.fullmatch(text)) and int(match[2]) > max(len(match[1] or ""), 8):
            raise InputError(f"the id {text} has lost digits, as in a spreadsheet; export the ids as text")
    # Turn 7.0, 7E+00 and 1,234 back into 7 and 1234, unless fractions are part of the ids, as in 7.1.
    numbers = {text: table.number(text) for text in filter(_RESPELLED.search, texts)}
    if all(number is not None and number.is_integer() and abs(number) < 2**53 for number in numbers.values()):
        texts = [f"{numbers[text]:.0f}" if text in numbers else text for text in texts]
    ids, codes = np.unique(np.array(texts, dtype=str), return_inverse=True)
    return ids, codes[column.codes]


def project(columns: Columns, projection: str) -> str:
    """Turn x and y from WGS 84 degrees into metres, and any vx, vy and yaw from east to the map's x axis.

    `projection` is any that PROJ knows, or "" for the positions' own UTM zone. Its name is returned.
    """
    import pyproj  # late, since few tables need it

    degrees = np.column_stack([columns["x"], columns["y"]])
    # A receiver without a fix reports (0, 0).
    is_place = np.asarray((np.abs(degrees) <= (360, 90)).all(axis=1) & degrees.any(axis=1))
    if 2 * is_place.sum() <= np.isfinite(degrees).all(axis=1).sum():
        raise InputError("most positions are not longitude and latitude; check --column and --length-unit")
    longitudes, latitudes = np.where(is_place[:, None], degrees, np.nan).T
    middle = degrees[is_place][np.argsort(longitudes[is_place])[is_place.sum() // 2]].tolist()
    crs = _checked(projection or _utm_zone(*middle), middle)
    to_map = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    x, y = columns["x"], columns["y"] = to_map(longitudes, latitudes)

    def turned(east: Floats, north: Floats) -> tuple[Floats, Floats]:  # grid north differs from true north
        bearings, lengths = np.degrees(np.arctan2(east, north)), np.hypot(east, north)
        ends = to_map(*pyproj.Geod(ellps="WGS84").fwd(longitudes, latitudes, bearings, lengths)[:2])
        return ends[0] - x, ends[1] - y

    if "vx" in columns:
        columns["vx"], columns["vy"] = turned(columns["vx"], columns["vy"])
    if "yaw" in columns:
        columns["yaw"] = np.arctan2(*turned(np.cos(columns["yaw"]), np.sin(columns["yaw"]))[::-1])
    return str(crs.to_string())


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
