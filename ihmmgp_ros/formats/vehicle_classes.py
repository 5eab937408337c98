"""Decides from a class name what kind of road user it is."""

import re
from collections.abc import Sequence
from functools import lru_cache

from ihmmgp_ros.traffic.tracks import RoadUserClass

_VEHICLES = {
    *("auto", "automobile", "bus", "car", "coach", "lorry", "moped", "motorbike", "motorcycle"),
    *("passenger", "suv", "taxi", "trailer", "truck", "van", "vehicle"),
    *("taxitype", "vehtype"),  # SUMO's DEFAULT_VEHTYPE and so on
}
_CYCLISTS = {"bicycle", "bicyclist", "bike", "biketype", "cycle", "cyclist", "scooter", "tricycle"}
_PEDESTRIANS = {"ped", "pedestrian", "pedtype", "person", "walker"}
_OTHERS = {
    *("animal", "barrier", "cone", "containertype", "railtype", "train", "tram", "unknown"),
    *_CYCLISTS,
    *_PEDESTRIANS,
}


@lru_cache(maxsize=1024)
def is_motor_vehicle(name: str, vehicle_classes: tuple[str, ...] = ()) -> bool | None:
    """Decide by `vehicle_classes` if given, or else by the words in the name. None if they are unknown."""
    if vehicle_classes:
        return _plain(name) in map(_plain, vehicle_classes)
    words = _words(name)
    if "".join(words) in _VEHICLES:  # "motor bike" must not match "bike"
        return True
    if _OTHERS.intersection(words):
        return False
    return True if _VEHICLES.intersection(words) else None


@lru_cache(maxsize=1024)
def class_named(name: str, vehicle_classes: tuple[str, ...] = ()) -> int:
    """Return the `RoadUserClass`. An unknown name is a vehicle, and "pedestrian/bicycle" is OTHER."""
    if is_motor_vehicle(name, vehicle_classes) is not False:
        return RoadUserClass.VEHICLE.value
    rides, walks = (not names.isdisjoint(_words(name)) for names in (_CYCLISTS, _PEDESTRIANS))
    if rides == walks:
        return RoadUserClass.OTHER.value
    return (RoadUserClass.CYCLIST if rides else RoadUserClass.PEDESTRIAN).value


def class_problem(present: Sequence[str], vehicle_classes: tuple[str, ...]) -> str:
    """Say if a recording has none of `vehicle_classes` or, without those, unfamiliar classes."""
    verdicts = {name: is_motor_vehicle(name, vehicle_classes) for name in present}
    if vehicle_classes and not any(verdicts.values()):
        return f"no sample has such a --vehicle-class; choose from {str(present[:20])[1:-1]}"
    if unfamiliar := [name for name in present if verdicts[name] is None]:
        listing = str(unfamiliar[:10])[1:-1]
        return (
            f"counting unfamiliar classes as motor vehicles: {listing}; --vehicle-class names those that are"
        )
    return ""


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", name.casefold())


def _plain(name: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name.strip().casefold())
