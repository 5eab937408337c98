"""The light that each vehicle is about to meet, as inputs to both MLPs."""

import numpy as np
from scipy.special import expit

from ihmmgp_ros.arrays import Records
from ihmmgp_ros.traffic.signals.in_view import SignalsInView
from ihmmgp_ros.traffic.tracks import NANOSECONDS, RoadUserClass

LIGHT_INPUTS = 8

_FAR_OFF = 60.0  # s; also an unknown countdown
_AMBER = 2.0  # s after the end of a green, for which drivers go on
_LONGEST_APPROACH = 8.0  # s


def describe_lights(tracks: Records, in_view: SignalsInView) -> None:
    """Fill in the tracks' `light` column, in place. It stays 0 with no known light ahead."""
    rows, lines, distances = in_view.ahead_of(tracks["position"], tracks["heading"])
    signals = in_view.signals
    is_known = (signals.go[lines] >= 0) & (tracks["class"][rows] == RoadUserClass.VEHICLE.value)
    if not is_known.any():
        return
    rows, lines, distances = rows[is_known], lines[is_known], distances[is_known]
    elapsed, speeds = (tracks["stamp_ns"][rows] - in_view.end_ns) / NANOSECONDS, tracks["speed"][rows]
    countdowns = np.array([signals.until_go[lines], signals.until_stop[lines]])
    until_go, until_stop = np.maximum(np.fmin(countdowns - elapsed, _FAR_OFF), 0)
    go, stop = signals.go[lines], 1 - signals.go[lines]
    arrivals = np.minimum(distances / np.maximum(speeds, 1), _LONGEST_APPROACH)
    meets_red = stop * expit(until_go - arrivals) + go * expit((arrivals - until_stop - _AMBER) / 2)
    braking = np.minimum(speeds**2 / (2 * distances + 2), 4)
    inputs = [
        np.exp(distances / -25),
        go,
        go * np.exp(until_stop / -5),
        stop * np.exp(until_go / -2),
        stop * expit(4 - until_go),
        stop * expit((7 - until_go) / 1.5),
        meets_red,
        meets_red * braking / 2,
    ]
    tracks["light"][rows] = 2 * np.array(inputs).T
