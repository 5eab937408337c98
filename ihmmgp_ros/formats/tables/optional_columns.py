"""A table's z, yaw, length and width. A column that is unusable or unclear is left out, with a warning."""

import logging
from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, as_points
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.options import METRES, ReadOptions
from ihmmgp_ros.formats.tables.columns import find_column
from ihmmgp_ros.formats.tables.datasets.forms import Form
from ihmmgp_ros.formats.tables.header import Header, split_unit
from ihmmgp_ros.formats.tables.rows import TrackRows
from ihmmgp_ros.formats.tables.values.units import optional_factor, split_heading
from ihmmgp_ros.traffic.intake.plausibility import MAX_COORDINATE
from ihmmgp_ros.traffic.intake.velocities import velocities_from_positions

OPTIONAL_HEADINGS = {
    "z": ("z",),
    "yaw": ("yaw", "psi_rad", "utm_angle"),
    "length": ("length",),
    "width": ("width",),
}

_LEAST_SPEED = 0.5  # m/s; below it, or below a third of the fast samples' speed, jitter hides the direction
_LEAST_ALIGNMENT = 0.9  # the cosine between a yaw and the direction of travel
_TOLERATED_SHARE = 0.3  # a mirrored yaw shows in about half of the traffic
_STEEPEST_SLOPE = 0.5
# Metres, of the median. A car is 15 by 6 in feet, so only its width tells it from a bus.
_SHORTEST, _LONGEST, _LONGEST_WITHOUT_WIDTH, _WIDEST = 0.15, 30.0, 12.0, 4.0

_logger = logging.getLogger(__name__)


def find_optional_columns(
    header: Header, form: Form, places: dict[str, int], options: ReadOptions
) -> dict[str, tuple[int, float]]:
    """Return each one's column and its factor to SI units, given the places that `find_columns` found."""
    found = {}
    for name, usual in OPTIONAL_HEADINGS.items():
        own = form.headings.get(name, usual[0])
        try:
            column = places[name] if name in places else find_column(header, name, (own, *usual))
            if column is None or (name not in places and column in places.values()):
                continue
            heading = header.headings[column]
            if split_heading(name, heading) == split_heading(name, split_unit(own)[0]):
                heading = own  # which may add the dataset's unit
            found[name] = column, optional_factor(name, heading, header.headings[places["x"]], options)
        except InputError as error:
            _logger.warning("leaving out %s: %s", name, error)
    return found


def possible_values(name: str, values: Floats | None) -> Floats | None:
    """Return a column with NaN in place of impossible values, or None if it has no other."""
    if values is None:
        return None
    is_possible = (np.abs(values) <= MAX_COORDINATE) & ((values > 0) | (name in ("z", "yaw")))
    return np.where(is_possible, values, np.nan) if is_possible.any() else None


def with_optional_checked(rows: TrackRows, options: ReadOptions) -> TrackRows:
    """Leave out the columns that do not fit road traffic. The rows are ordered by track and then time."""
    some = rows.some_tracks()
    if problem := _size_problem(some):
        _refuse_feet(some, options)
        _logger.warning("leaving out length and width: %s", problem)
        rows = replace(rows, length=None, width=None)
    if problem := _yaw_problem(some, options):
        _logger.warning("leaving out yaw: %s", problem)
        rows = replace(rows, yaw=None)
    if problem := _z_problem(some, options):
        _logger.warning("leaving out z: %s", problem)
        rows = replace(rows, z=None)
    return rows


def _refuse_feet(rows: TrackRows, options: ReadOptions) -> None:
    """Sizes that are a car's only in feet suggest that positions without a unit are in feet too."""
    if rows.length is None or rows.width is None or rows.projection or options.length_unit:
        return
    is_unstated = "x" in rows.headings and not split_heading("x", rows.headings["x"])[1]
    length, width = _median(rows.length), _median(rows.width)
    if is_unstated and _WIDEST < width < _WIDEST / METRES["ft"]:
        raise InputError(
            f"the median road user would be {length:.3g} by {width:.3g} m, so the positions may not be "
            "in metres either; give --length-unit ft or m"
        )


def _size_problem(rows: TrackRows) -> str:
    if rows.length is None:
        return "" if rows.width is None else "a width without a length may be that of a box in an image"
    length, width = _median(rows.length), np.nan if rows.width is None else _median(rows.width)
    if length < _SHORTEST or length > (_LONGEST if width > 0 else _LONGEST_WITHOUT_WIDTH) or width > _WIDEST:
        size = f"{length:.3g} by {width:.3g} m" if width > 0 else f"{length:.3g} m long"
        return f"the median road user would be {size}; write the unit as in 'length (ft)'"
    return ""


def _yaw_problem(rows: TrackRows, options: ReadOptions) -> str:
    if rows.yaw is None:
        return ""
    # Seen from a vehicle, the positions need not move in the direction of travel.
    is_stated = options.ego and rows.velocities is not None
    samples = rows.as_samples()
    velocities = as_points(samples.velocities if is_stated else velocities_from_positions(samples))
    errors = (np.angle(velocities) - rows.yaw)[_is_moving(np.abs(velocities)) & np.isfinite(rows.yaw)]
    if np.sum(np.cos(errors) < _LEAST_ALIGNMENT) <= _TOLERATED_SHARE * len(errors):
        return ""
    return (
        "it does not point where the road users go; give it anticlockwise from x, "
        "in radians or under the heading 'yaw (deg)'"
    )


def _z_problem(rows: TrackRows, options: ReadOptions) -> str:
    if rows.z is None:
        return ""
    if options.ego:
        return "the poses of --ego have no height to match it"
    samples = rows.as_samples()
    speeds = np.abs(as_points(velocities_from_positions(samples)))
    climbs = velocities_from_positions(replace(samples, positions=rows.z[:, None]))[:, 0]
    if _median(np.abs(climbs / speeds)[_is_moving(speeds)]) > _STEEPEST_SLOPE:
        return "it changes too fast for the height of a road; write its unit as in 'z (cm)'"
    return ""


def _is_moving(speeds: Floats) -> Bools:
    fast = speeds[speeds > _LEAST_SPEED]
    return speeds > max(_LEAST_SPEED, np.percentile(fast, 95) / 3 if len(fast) else 0.0)


def _median(values: Floats) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan
