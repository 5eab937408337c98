"""The residual model: it corrects each vehicle's most confident path, and is shared by all places."""

import math

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Points, unit
from ihmmgp_ros.records import Records, join, make_records
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.prediction.kinematics import STEPS, TYPICAL_STEP, nearest_feasible
from ihmmgp_ros.traffic.prediction.residual.features import INPUTS, USUAL_ERRORS, Features
from ihmmgp_ros.traffic.prediction.residual.mlp import Mlp

FEATURE_COLUMNS = [
    ("axis", "c8"),
    ("inputs", "f2", (INPUTS,)),
    ("baseline", "c8", (STEPS,)),
    ("experts", "c8", (3,)),  # where each put the vehicle at TYPICAL_STEP
]
"""What must be kept of a prediction, to learn from its outcome."""

_EXAMPLE = np.dtype([("inputs", "f2", (INPUTS,)), ("targets", "f2", (2 * STEPS,)), ("seen", "i1")])
KEPT_EXAMPLES = 16_384
_BATCH = 64
_REPLAYS = 8  # of an example, on average
_MOST_STEPS = 12  # at a time
_UNSEEN_WEIGHT = np.float32(0.3)  # of where a vehicle would be, had it carried on out of sight
_LARGEST_TARGET = 100.0

_FIRST_WEIGHTS = (0.3, 0.5, 0.2)
_LEAST_WEIGHT = 0.003  # from which an expert can still come back
_WEIGHT_RATE = 0.5
_SLIGHT = 20.0  # m; experts that differ by less, over all of a batch's vehicles, prove little


class ResidualModel(Stateful):
    """Blends three experts: constant velocity, kinematics, and the k-NN path plus an MLP's residual.

    Their weights follow their errors on paths that were really given. So an untrained MLP does no harm, and
    a tracker whose accelerations mislead falls back on constant velocity.
    """

    STATE = (Array("_weights", float, (...,), least=0), Part("_network"), Table("_examples", _EXAMPLE))

    def __init__(self) -> None:
        self._network = Mlp(INPUTS, STEPS)
        self._examples: Records = np.zeros(0, _EXAMPLE)
        self._weights: Floats = np.array(_FIRST_WEIGHTS)

    def correct(self, tracks: Records, firsts: Records, offsets: Points) -> Points:
        """Return better (n, s) offsets for tracks and their most confident modes."""
        features = Features.of(tracks, firsts, offsets[:, :STEPS])
        return self._blend(tracks, features, self._experts(features), offsets)

    def annotate(self, samples: Records, firsts: Records) -> None:
        """Fill in training samples' FEATURE_COLUMNS and corrected offsets, given their first modes."""
        features = Features.of(samples, firsts, firsts["offsets"])
        experts = self._experts(features)
        samples["axis"], samples["inputs"], samples["baseline"] = (
            features.axes,
            features.inputs,
            features.baseline,
        )
        samples["experts"] = experts[:, :, TYPICAL_STEP].T
        samples["offsets"] = self._blend(samples, features, experts, firsts["offsets"])

    def learn(self, samples: Records, outcomes: Points, is_seen: Bools) -> None:
        """Learn from the (n, STEPS) offsets that vehicles really reached, as far as they were seen."""
        usable = is_seen[:, 1] & (samples["axis"] != 0)
        if not usable.any():
            return
        samples, is_seen = samples.compress(usable), is_seen[usable]
        outcomes = outcomes[usable] * samples["axis"].conj()[:, None]
        is_scored = is_seen[:, TYPICAL_STEP]
        self._reweight(samples["experts"][is_scored], outcomes[is_scored, TYPICAL_STEP])

        targets = ((outcomes - samples["baseline"]) / USUAL_ERRORS).view(float)
        examples = make_records(
            _EXAMPLE,
            inputs=samples["inputs"],
            targets=targets.clip(-_LARGEST_TARGET, _LARGEST_TARGET),
            seen=is_seen.sum(axis=1),
        )
        self._examples = join(self._examples, examples)[-KEPT_EXAMPLES:]
        self._replay(min(math.ceil(_REPLAYS * len(examples) / _BATCH), _MOST_STEPS))

    def _experts(self, features: Features) -> Points:
        """Return (3, n, STEPS) offsets, in the tracks' own axes."""
        residuals = self._network.predict(features.inputs.astype(np.float32)) * USUAL_ERRORS
        return np.array([features.steady, features.kinematic, features.baseline + residuals])

    def _blend(self, tracks: Records, features: Features, experts: Points, offsets: Points) -> Points:
        blend = (experts * self._weights[:, None, None]).sum(axis=0) * features.axes[:, None]
        wanted = offsets + (blend[:, -1] - offsets[:, STEPS - 1])[:, None]
        wanted[:, :STEPS] = blend
        return nearest_feasible(wanted, tracks["speed"], features.axes)

    def _reweight(self, experts: Points, outcomes: Points) -> None:
        """Take an exponentiated gradient step on the blend's mean distance."""
        blends = (experts @ self._weights)[:, None]
        slopes = ((experts - blends) * unit(blends - outcomes[:, None]).conj()).real.sum(axis=0)
        weights = self._weights * np.exp(
            -_WEIGHT_RATE * slopes / (np.abs(experts - blends).mean(axis=1).sum() + _SLIGHT)
        )
        weights = np.maximum(weights / weights.sum(), _LEAST_WEIGHT)
        self._weights = weights / weights.sum()

    def _replay(self, steps: int) -> None:
        random = np.random.default_rng(self._network.steps)
        for rows in random.integers(len(self._examples), size=(steps, _BATCH)):
            batch = self._examples.take(rows)
            self._network.train(
                batch["inputs"].astype(np.float32),
                batch["targets"].astype(np.float32).view(np.complex64),
                np.maximum(np.arange(STEPS) < batch["seen"][:, None], _UNSEEN_WEIGHT),
            )
