"""The residual model: it gives each road user's first path, and is shared by all places."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Points, Records, make_records, unit
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.prediction.kinematics import STEPS, TYPICAL_STEP, nearest_feasible, steps_of
from ihmmgp_ros.traffic.prediction.mlp import Singles, distance_gradient
from ihmmgp_ros.traffic.prediction.replay import UNSEEN_WEIGHT, ReplayLearner
from ihmmgp_ros.traffic.prediction.residual.features import INPUTS, USUAL_ERRORS, Features
from ihmmgp_ros.traffic.prediction.routes import Routes
from ihmmgp_ros.traffic.tracks import RoadUserClass

FEATURE_COLUMNS = [
    ("axis", "c8"),
    ("inputs", "f2", (INPUTS,)),
    ("baseline", "c8", (STEPS,)),
    ("experts", "c8", (3,)),  # where each put the road user at TYPICAL_STEP
]
"""What must be kept of a prediction, to learn from its outcome."""

_EXAMPLE = np.dtype([("inputs", "f2", (INPUTS,)), ("targets", "f2", (2 * STEPS,)), ("seen", "i1")])
_LARGEST_TARGET = 100.0
_REPLAYS = 8

# By class. Constant velocity is the safest start, and for pedestrians it is hard to beat.
_FIRST_WEIGHTS = ((0.7, 0.2, 0.1), (0.7, 0.2, 0.1), (0.98, 0.015, 0.005))
_WEIGHT_RATES = (0.7, 0.7, 0.2)
_LEAST_WEIGHT = 0.003  # from which an expert can still come back
_SLIGHT = 20.0  # m; experts that differ by less, over all of a batch's road users, prove little


@dataclass(frozen=True)
class FirstPaths:
    """The paths of n tracks that have the least expected error.

    Attributes:
        features: What they follow from.
        experts: (3, n, STEPS) the offsets that were blended, in the tracks' own axes.
        lengths: (n, s) of their steps.
        routes: Their shapes.
    """

    features: Features
    experts: Points
    lengths: Floats
    routes: Routes

    def columns(self) -> dict[str, Points | Floats]:
        """Return their FEATURE_COLUMNS."""
        features, experts = self.features, self.experts[:, :, TYPICAL_STEP].T
        return {
            "axis": features.axes,
            "inputs": features.inputs,
            "baseline": features.baseline,
            "experts": experts,
        }


class ResidualModel(ReplayLearner, Stateful):
    """Blends three experts: constant velocity, kinematics, and the k-NN path plus an MLP's residual.

    Their weights, for each class, follow their errors on paths that were really given. So an untrained MLP
    does no harm, and a tracker whose accelerations mislead falls back on constant velocity.
    """

    STATE = {
        "weights": Array("_weights", float, (...,), least=0),
        "network": Part("_network"),
        "examples": Table("_examples", _EXAMPLE, shared=True, transient=True),
        "steps_due": Array("_steps_due", np.int64, least=0, transient=True),
    }

    def __init__(self) -> None:
        super().__init__(_EXAMPLE, 2 * STEPS, _REPLAYS)
        self._weights: Floats = np.array(_FIRST_WEIGHTS)

    def predict(self, tracks: Records, summaries: Records) -> FirstPaths:
        """Return the tracks' first paths. After STEPS, those follow the k-NN summaries' alone."""
        features = Features.of(tracks, summaries)
        residuals = self._network.predict(features.inputs.astype(np.float32)).view(np.complex64)
        learned = features.baseline + residuals * USUAL_ERRORS
        experts = np.array([*_along_known_routes(tracks, features), learned])
        blend = (experts * self._weights[tracks["class"]].T[..., None]).sum(axis=0)
        steps = steps_of(summaries["offsets"][:, 0])
        steps[:, :STEPS] = steps_of(blend * (features.axes * ~tracks["is_parked"])[:, None])
        steps = nearest_feasible(steps, tracks["speed"], features.axes, tracks["class"])
        return FirstPaths(features, experts, np.abs(steps), Routes.of(steps, features.axes))

    def learn(self, samples: Records, outcomes: Points, is_seen: Bools) -> None:
        """Learn from the (n, STEPS) offsets that road users really reached, as far as they were seen."""
        usable = is_seen[:, 1] & (samples["axis"] != 0)
        if not usable.any():
            return
        samples, is_seen = samples.compress(usable), is_seen[usable]
        outcomes = outcomes[usable] * samples["axis"].conj()[:, None]
        for own_class in set(samples["class"].tolist()):
            is_scored = is_seen[:, TYPICAL_STEP] & (samples["class"] == own_class)
            experts, ends = samples["experts"][is_scored], outcomes[is_scored, TYPICAL_STEP]
            weights, rate = self._weights[own_class], _WEIGHT_RATES[own_class]
            self._weights[own_class] = _reweighted(weights, experts, ends, rate)

        targets = ((outcomes - samples["baseline"]) / USUAL_ERRORS).view(float)
        targets = targets.clip(-_LARGEST_TARGET, _LARGEST_TARGET)
        seen = is_seen.sum(axis=1)
        self._remember(make_records(_EXAMPLE, inputs=samples["inputs"], targets=targets, seen=seen))

    def _loss_gradient(self, batch: Records, outputs: Singles) -> Singles:
        errors = (outputs - batch["targets"]).view(np.complex64)
        is_seen = np.arange(STEPS) < batch["seen"][:, None]
        return distance_gradient(errors, np.maximum(is_seen, np.float32(UNSEEN_WEIGHT)))


def _along_known_routes(tracks: Records, features: Features) -> Points:
    """Return the (2, n, STEPS) steady and kinematic offsets, bent onto the routes of similar neighbours.

    Otherwise a blend would cut the corners. Pedestrians keep to no routes.
    """
    offsets = np.array([features.steady, features.kinematic])
    lengths = np.abs(steps_of(offsets))
    routes = Routes.of(steps_of(features.baseline), np.ones(len(tracks), complex))
    directions = np.array([routes.directions_at(each) for each in lengths])
    gates = features.gates * (tracks["class"] != RoadUserClass.PEDESTRIAN.value)[:, None]
    return np.asarray(offsets + gates * ((lengths * directions).cumsum(axis=2) - offsets))


def _reweighted(weights: Floats, experts: Points, outcomes: Points, rate: float) -> Floats:
    """Take an exponentiated gradient step on the blend's mean distance."""
    blends = (experts @ weights)[:, None]
    slopes = ((experts - blends) * unit(blends - outcomes[:, None]).conj()).real.sum(axis=0)
    weights = weights * np.exp(-rate * slopes / (np.abs(experts - blends).mean(axis=1).sum() + _SLIGHT))
    weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
    return np.asarray(weights / weights.sum())
