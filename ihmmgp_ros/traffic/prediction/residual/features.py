"""The MLP's inputs, which leave the place out. In a vehicle's own axes, real is ahead and imaginary left."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Records, unit
from ihmmgp_ros.traffic.prediction.kinematics import (
    STEPS,
    TIMES,
    TYPICAL_STEP,
    kinematic_offsets,
    steady_offsets,
)
from ihmmgp_ros.traffic.prediction.lights import LIGHT_INPUTS
from ihmmgp_ros.traffic.tracks import RoadUserClass

INPUTS = 40 + LIGHT_INPUTS
LARGEST_INPUT = 8.0

USUAL_ERRORS = 0.3 * TIMES**2 / (1 + TIMES / 10)
"""m. About how far a kinematic path is off at each step, so that all steps weigh alike in the loss."""

_SIMILARITY = (0.2, 0.7)  # over which neighbours take over from kinematics, before anything is learned
_SAMPLED_STEPS = [3, TYPICAL_STEP, STEPS - 1]
_OTHER_CLASSES = np.array([RoadUserClass.CYCLIST, RoadUserClass.PEDESTRIAN])


@dataclass(frozen=True)
class Features:
    """The features of n tracks.

    Attributes:
        axes: (n,) each one's heading, or failing that, where its neighbours went; 0 if nowhere.
        inputs: (n, INPUTS) of about unit size.
        steady: (n, STEPS) offsets at constant velocity.
        kinematic: Those as the acceleration and the turn fade.
        baseline: Those of the neighbours, as far as they are alike, and otherwise the kinematic ones.
        gates: (n, 1) how far that is, from 0 to 1.
    """

    axes: Points
    inputs: Floats
    steady: Points
    kinematic: Points
    baseline: Points
    gates: Floats

    @staticmethod
    def of(tracks: Records, summaries: Records) -> Features:
        """Describe tracks, given their k-NN summaries."""
        offsets = summaries["offsets"][:, 0, :STEPS]
        axes = np.where(tracks["heading"] == 0, unit(offsets[:, -1]), tracks["heading"])
        kinematic = kinematic_offsets(tracks)
        gate = np.interp(summaries["similarity"], _SIMILARITY, (0.0, 1.0))[:, None]
        departures = (offsets * axes.conj()[:, None] - kinematic) * (summaries["similarity"] > 0)[:, None]
        sampled = departures[:, _SAMPLED_STEPS] / USUAL_ERRORS[_SAMPLED_STEPS]
        points = np.hstack([sampled, gate * sampled, tracks["trends"] / 2, tracks["residual"][:, None]])
        classes = 2.0 * (tracks["class"][:, None] == _OTHER_CLASSES)
        own, neighbours = _own_inputs(tracks).T, _neighbour_inputs(summaries).T
        inputs = np.hstack([points.view(float), own, neighbours, gate, classes, tracks["light"]])
        return Features(
            axes,
            inputs.clip(-LARGEST_INPUT, LARGEST_INPUT),
            steady_offsets(tracks),
            kinematic,
            kinematic + gate * departures,
            gate,
        )


def _own_inputs(tracks: Records) -> Floats:
    speeds, closeness = tracks["speed"], tracks["leader_closeness"]
    return np.array(
        [
            speeds / 5 - 1,
            2 * np.exp(-speeds),
            (tracks["top_speed"] - speeds) / 4,
            tracks["acceleration"],
            2 * np.tanh(tracks["acceleration"]),
            tracks["jerk"],
            tracks["curvature"] * (speeds**2 + 4),
            10 * tracks["curvature"],
            tracks["side_jerk"],
            2 * closeness,
            np.sqrt(closeness) * (tracks["leader_speed"] - speeds) / 3,
            2 * closeness * tracks["leader_acceleration"],
            np.tanh(tracks["waited"] / 30),
            np.exp(-tracks["age"] / 2),
            tracks["heading"] == 0,
        ]
    )


def _neighbour_inputs(summaries: Records) -> Floats:
    return np.array(
        [
            2 * summaries["similarity"],
            summaries["shares"][:, 0],
            summaries["skew"] / 3,
            summaries["spread"] / 4,
        ]
    )
