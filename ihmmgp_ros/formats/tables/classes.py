"""Which rows of a table are motor vehicles."""

import logging
import re
from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats
from ihmmgp_ros.formats.tables.cells import TextColumn

PROBABILITY_PREFIX = "classifications"
"""DLR-UT has a column for each class, such as classifications_car."""

_VEHICLES = {
    *("auto", "automobile", "bus", "car", "lorry", "moped", "motorbike", "motorcycle"),
    *("suv", "taxi", "trailer", "truck", "van", "vehicle"),
}
_OTHERS = {
    *("animal", "bicycle", "bicyclist", "bike", "cyclist", "ped", "pedestrian", "person"),
    *("scooter", "train", "tram", "tricycle", "unknown", "walker"),
}

_logger = logging.getLogger(__name__)


def vehicles_by_name(classes: TextColumn) -> Bools:
    """Return (m,) from names such as "Car" or "pedestrian/bicycle". Unfamiliar names count as vehicles."""
    verdicts = [_is_vehicle(name) for name in classes.texts]
    unfamiliar = [classes.texts[code] for code in np.unique(classes.codes) if verdicts[code] is None]
    if unfamiliar:
        _logger.warning("counting unfamiliar classes as motor vehicles: %s", str(unfamiliar[:10])[1:-1])
    is_vehicle: Bools = np.array([verdict is not False for verdict in verdicts])[classes.codes]
    return is_vehicle


def vehicles_by_probability(probabilities: Mapping[str, Floats]) -> Bools:
    """Return (m,) by each row's likeliest class, given (m,) probabilities by the name of their class."""
    likeliest = np.nan_to_num(np.column_stack(list(probabilities.values()))).argmax(axis=1)
    return vehicles_by_name(TextColumn(list(probabilities), likeliest))


def _is_vehicle(name: str) -> bool | None:
    words = re.findall(r"[a-z]+", name.casefold())
    if "".join(words) in _VEHICLES:  # "motor bike" is no bike
        return True
    if _OTHERS.intersection(words):
        return False
    return True if _VEHICLES.intersection(words) else None
