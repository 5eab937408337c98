"""A road user's class and size, and the slope of the road under it."""

import numpy as np

from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracks import RoadUserClass

USUAL_SIZES = np.array([(4.5, 1.8), (1.8, 0.6), (0.5, 0.5)])
"""m. The length and width of each class, where the input gives none."""

_TOP_SPEEDS = (3.0, 10.0)  # m/s, of a pedestrian and of a cyclist
_SLOPE_RANGE = 15.0  # m of travel over which the slope is averaged


def update_attributes(users: Records, measured: Measurements, scale: float) -> None:
    """Take (n,) classes and sizes from a batch, in place. An unknown class follows from the top speed."""
    classes = measured.classes
    if (is_other := classes == RoadUserClass.OTHER.value).any():
        by_speed = RoadUserClass.PEDESTRIAN.value - np.digitize(users["top_speed"] / scale, _TOP_SPEEDS)
        classes = np.where(is_other, by_speed * ~measured.is_vehicle, classes)
    users["class"], users["is_vehicle"] = classes, measured.is_vehicle
    users["size"] = np.where(measured.sizes > 0, measured.sizes, scale * USUAL_SIZES[classes])


def update_slope(users: Records, measured: Measurements) -> None:
    """Add each one's latest step to its fading sums of rise and run. Call it before the position moves on."""
    is_usable = users["is_moving"] & (measured.z != 0) & (users["z"] != 0)  # 0 stands for an unknown height
    runs = np.abs(measured.positions - users["position"]) * is_usable
    kept = np.exp(runs / -_SLOPE_RANGE)
    users["rise"] = kept * users["rise"] + (measured.z - users["z"]) * is_usable
    users["run"], users["z"] = kept * users["run"] + runs, measured.z
