"""Decides from a class name whether a road user is a motor vehicle."""

import re
from functools import lru_cache

_VEHICLES = {
    *("auto", "automobile", "bus", "car", "coach", "lorry", "moped", "motorbike", "motorcycle"),
    *("passenger", "suv", "taxi", "trailer", "truck", "van", "vehicle"),
    *("taxitype", "vehtype"),  # SUMO's DEFAULT_VEHTYPE and so on
}
_OTHERS = {
    *("animal", "barrier", "bicycle", "bicyclist", "bike", "cone", "cycle", "cyclist", "ped", "pedestrian"),
    *("person", "scooter", "train", "tram", "tricycle", "unknown", "walker"),
    *("biketype", "containertype", "pedtype", "railtype"),
}


@lru_cache(maxsize=1024)
def is_motor_vehicle(name: str, vehicle_classes: tuple[str, ...] = ()) -> bool | None:
    """Decide by `vehicle_classes` if given, or else by the words in the name. None if they are unknown."""
    if vehicle_classes:
        return _plain(name) in map(_plain, vehicle_classes)
    words = re.findall(r"[a-z]+", name.casefold())
    if "".join(words) in _VEHICLES:  # "motor bike" must not match "bike"
        return True
    if _OTHERS.intersection(words):
        return False
    return True if _VEHICLES.intersection(words) else None


def _plain(name: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name.strip().casefold())
