"""Corrects each vehicle's most confident path by what was learned at all places together."""

import math

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, NamedArrays, Points, nest, unit, unnest
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.records import Records, from_columns, join, make_records, to_columns
from ihmmgp_ros.traffic.prediction.kinematics import STEPS, TYPICAL_STEP, nearest_feasible
from ihmmgp_ros.traffic.prediction.residual.features import INPUTS, USUAL_ERRORS, Cases
from ihmmgp_ros.traffic.prediction.residual.mlp import Mlp

LESSON_COLUMNS = [
    ("axis", "c8"),
    ("inputs", "f2", (INPUTS,)),
    ("suggested", "c8", (STEPS,)),
    ("rivals", "c8", (3,)),  # where each put the vehicle at TYPICAL_STEP
]
"""What must be kept of a prediction, to learn from its outcome."""

_EXAMPLE = np.dtype([("inputs", "f2", (INPUTS,)), ("targets", "f2", (2 * STEPS,)), ("seen", "i1")])
KEPT_EXAMPLES = 16_384
_BATCH = 64
_REHEARSALS = 8  # of an example, on average
_MOST_STEPS = 12  # at a time
_UNSEEN_IMPORTANCE = np.float32(0.3)  # of where a vehicle would be, had it carried on out of sight
_LARGEST_TARGET = 100.0

_FIRST_SHARES = (0.3, 0.5, 0.2)
_LEAST_SHARE = 0.003  # from which a rival can still come back
_SHARE_RATE = 0.5
_SLIGHT = 20.0  # m; rivals that differ by less, over all of a lesson's vehicles, prove little


class ResidualModel:
    """Blends three rivals: constant velocity, kinematics, and the analogues as a network amends them.

    Their shares follow their errors on paths that were really given. So the network has a say only once it
    has earned one, and a tracker whose accelerations mislead falls back on constant velocity.
    """

    def __init__(self) -> None:
        self._network = Mlp(INPUTS, STEPS)
        self._examples: Records = np.zeros(0, _EXAMPLE)
        self._shares: Floats = np.array(_FIRST_SHARES)

    def correct(self, tracks: Records, firsts: Records, offsets: Points) -> Points:
        """Return better (n, s) offsets for tracks and their most confident modes."""
        cases = Cases.of(tracks, firsts, offsets[:, :STEPS])
        return self._blend(tracks, cases, self._rivals(cases), offsets)

    def set_lessons(self, tracks: Records, firsts: Records) -> tuple[Points, Records]:
        """Return what `correct` does for the modes' own offsets, and the lessons to keep."""
        cases = Cases.of(tracks, firsts, firsts["offsets"])
        rivals = self._rivals(cases)
        lessons = make_records(
            np.dtype(LESSON_COLUMNS),
            axis=cases.axes,
            inputs=cases.inputs,
            suggested=cases.suggested,
            rivals=rivals[:, :, TYPICAL_STEP].T,
        )
        return self._blend(tracks, cases, rivals, firsts["offsets"]), lessons

    def learn(self, lessons: Records, outcomes: Points, is_seen: Bools) -> None:
        """Learn from the (n, STEPS) offsets that vehicles really reached, as far as they were seen."""
        usable = is_seen[:, 1] & (lessons["axis"] != 0)
        if not usable.any():
            return
        lessons, is_seen = lessons.compress(usable), is_seen[usable]
        outcomes = outcomes[usable] * lessons["axis"].conj()[:, None]
        is_judged = is_seen[:, TYPICAL_STEP]
        self._reshare(lessons["rivals"][is_judged], outcomes[is_judged, TYPICAL_STEP])

        targets = ((outcomes - lessons["suggested"]) / USUAL_ERRORS).view(float)
        examples = make_records(
            _EXAMPLE,
            inputs=lessons["inputs"],
            targets=targets.clip(-_LARGEST_TARGET, _LARGEST_TARGET),
            seen=is_seen.sum(axis=1),
        )
        self._examples = join(self._examples, examples)[-KEPT_EXAMPLES:]
        self._rehearse(min(math.ceil(_REHEARSALS * len(examples) / _BATCH), _MOST_STEPS))

    def to_arrays(self) -> NamedArrays:
        """Copy out what was learned."""
        return {
            "shares": self._shares,
            **nest("network", self._network.to_arrays()),
            **nest("examples", to_columns(self._examples)),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._shares = stored(arrays, "shares", (len(_FIRST_SHARES),), least=0)
        self._network.load_arrays(unnest("network", arrays))
        self._examples = from_columns(_EXAMPLE, unnest("examples", arrays))

    def _rivals(self, cases: Cases) -> Points:
        """Return (3, n, STEPS) offsets, in the tracks' own axes."""
        amendments = self._network.predict(cases.inputs.astype(np.float32)) * USUAL_ERRORS
        return np.array([cases.steady, cases.kinematic, cases.suggested + amendments])

    def _blend(self, tracks: Records, cases: Cases, rivals: Points, offsets: Points) -> Points:
        blend = (rivals * self._shares[:, None, None]).sum(axis=0) * cases.axes[:, None]
        wanted = offsets + (blend[:, -1] - offsets[:, STEPS - 1])[:, None]
        wanted[:, :STEPS] = blend
        return nearest_feasible(wanted, tracks["speed"], cases.axes)

    def _reshare(self, rivals: Points, outcomes: Points) -> None:
        """Take an exponentiated gradient step on the blend's mean distance."""
        blends = (rivals @ self._shares)[:, None]
        slopes = ((rivals - blends) * unit(blends - outcomes[:, None]).conj()).real.sum(axis=0)
        shares = self._shares * np.exp(
            -_SHARE_RATE * slopes / (np.abs(rivals - blends).mean(axis=1).sum() + _SLIGHT)
        )
        shares = np.maximum(shares / shares.sum(), _LEAST_SHARE)
        self._shares = shares / shares.sum()

    def _rehearse(self, steps: int) -> None:
        random = np.random.default_rng(self._network.steps)
        for rows in random.integers(len(self._examples), size=(steps, _BATCH)):
            batch = self._examples.take(rows)
            self._network.train(
                batch["inputs"].astype(np.float32),
                batch["targets"].astype(np.float32).view(np.complex64),
                np.maximum(np.arange(STEPS) < batch["seen"][:, None], _UNSEEN_IMPORTANCE),
            )
