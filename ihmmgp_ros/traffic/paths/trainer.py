"""The network that a model holds. It starts from the pretrained weights, and goes on learning online."""

import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg.blas import saxpy

from ihmmgp_ros.arrays import Ints, Records, Singles, raw
from ihmmgp_ros.state import Array, Stateful, Table
from ihmmgp_ros.traffic.paths.loss import EXAMPLE, inputs_of, loss_gradient
from ihmmgp_ros.traffic.paths.network import MODES, WEIGHTS, Inputs, Network, Outputs

PRETRAINED = Path(__file__).with_name("pretrained.npz")
KEPT_EXAMPLES = 8192

_BATCH, _REPLAYS = 64, 4
_LEAST_EXAMPLES = 256  # fewer would be learned by heart
_RATE, _MOMENTUM, _MEMORY = 3e-4, 0.9, 0.995  # of Adam
_ANCHOR = 3e-4  # the share of the way back to the weights that it began with, in each step
_AVERAGING = 0.02
# For each example, up to a batch of them. Any faster, the odds would lag behind a signal's cycle.
_CALIBRATION_RATES = np.array([[0.01], [0.004], [0.002]])
_WIDEST = 1.5  # the log of the most that calibration changes a spread or the odds by


@cache
def pretrained() -> Singles:
    """Return the (WEIGHTS,) that the package ships."""
    with np.load(PRETRAINED) as file:
        return np.asarray(file["weights"], np.float32)


class Trainer(Stateful):
    """Keeps the latest examples, and takes steps of Adam on random batches of them.

    A moving average of the weights predicts. It is too sure of what it has been replayed, so its spreads
    and odds are calibrated on new examples, before it has trained on them.
    """

    STATE = {
        "weights": Array("_saved_weights", np.float16, (WEIGHTS,), shared=True),
        "anchor": Array("_saved_anchor", np.float16, (WEIGHTS,), shared=True),
        "calibration": Array("_calibration", np.float32, (2, 3, MODES)),
        "steps": Array("_steps", np.int64, least=0),
        "optimiser": Array("_saved_state", np.float32, (4, WEIGHTS), transient=True),
        "examples": Table("_examples", EXAMPLE, shared=True, transient=True),
        "replays_due": Array("_replays_due", np.int64, least=0, transient=True),
    }

    def __init__(self) -> None:
        self._state = np.zeros((4, WEIGHTS), np.float32)  # the average, the weights, and Adam's two moments
        self._state[:2] = self._anchor = pretrained()
        # A model holds its own, since a mix of its weights and another pretraining's would be no network.
        self._saved_anchor = self._anchor.astype(np.float16)
        self._average, self._student = Network(self._state[0]), Network(self._state[1])
        # For those that stand and those that move, what is added to the log spreads and to the log odds,
        # and the log of the factor on those odds.
        self._calibration = np.zeros((2, 3, MODES), np.float32)
        self._ring: Records = np.zeros(KEPT_EXAMPLES, EXAMPLE)
        self._steps = self._added = self._replays_due = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)  # in a copy, the networks' layers are no longer views of the weights
        self._average, self._student = Network(self._state[0]), Network(self._state[1])

    def after_decode(self) -> None:
        """See `Stateful`."""
        self._anchor = self._saved_anchor.astype(np.float32)

    def predict(self, inputs: Inputs) -> Outputs:
        """Return the paths."""
        outputs, added = self._average.predict(inputs), self._calibration[_are_moving(inputs)]
        odds = outputs.odds * np.exp(added[:, 2]) + added[:, 1]
        return outputs._replace(spreads=outputs.spreads + added[:, 0, :, None, None], odds=odds)

    def add(self, examples: Records) -> Outputs:
        """Keep new examples, each of which calls for some replays. Return what was predicted for them."""
        outputs = self.predict(inputs := inputs_of(examples))
        gradient = loss_gradient(outputs, examples)
        rates = _CALIBRATION_RATES * min(len(examples), _BATCH)
        in_factor = np.sum(gradient.odds * outputs.odds, axis=1, keepdims=True).repeat(MODES, axis=1)
        steps = rates * np.stack([gradient.spreads.sum(axis=(2, 3)), gradient.odds, in_factor], axis=1)
        np.subtract.at(self._calibration, _are_moving(inputs), steps)
        self._calibration = self._calibration.clip(-_WIDEST, _WIDEST)
        self._append(examples)
        self._replays_due = min(self._replays_due + _REPLAYS * len(examples), _REPLAYS * _BATCH)
        return outputs

    def forget_examples(self) -> None:
        """Keep the weights alone."""
        self._calibration[:] = self._added = self._replays_due = 0

    def step(self, rate_factor: float = 1.0) -> bool:
        """Take one step if one is due, at so many times the usual rate, and say whether it was."""
        if self._replays_due < _BATCH or self._added < _LEAST_EXAMPLES:
            return False
        self._replays_due -= _BATCH
        self._steps += 1
        rows = np.random.default_rng(self._steps).integers(len(self._kept), size=_BATCH)
        batch = self._ring.take((self._kept.start + rows) % KEPT_EXAMPLES)
        outputs, pullback = self._student.differentiate(inputs_of(batch))
        gradient = pullback(loss_gradient(outputs, batch))
        if not math.isfinite(norm := math.sqrt(gradient @ gradient)):  # one such step would spoil the model
            return True
        gradient /= max(norm, 1)

        # In place, since fresh arrays of this size would cost more than the arithmetic.
        average, weights, mean, square = self._state
        if not square[0]:  # Adam starts, and its first steps must not be its largest
            square += 1 / WEIGHTS
        gradient += 1e-12  # or unused weights' moments would decay into subnormal numbers, which are slow
        _move(mean, gradient, 1 - _MOMENTUM)
        gradient *= gradient
        gradient += 1e-14
        _move(square, gradient, 1 - _MEMORY)
        saxpy(np.divide(mean, np.sqrt(square, out=gradient), out=gradient), weights, a=-rate_factor * _RATE)
        _move(weights, self._anchor, _ANCHOR)
        _move(average, weights, _AVERAGING)
        return True

    @property
    def _saved_weights(self) -> Singles:
        """Half precision will do, and a periodic save writes them all."""
        return np.asarray(self._state[0], np.float16)

    @_saved_weights.setter
    def _saved_weights(self, weights: Singles) -> None:
        self._state[:2] = weights

    @property
    def _saved_state(self) -> Singles:
        return self._state

    @_saved_state.setter
    def _saved_state(self, state: Singles) -> None:
        self._state[:] = state

    @property
    def _kept(self) -> range:
        """The numbers of the examples in the ring buffer."""
        return range(self._added)[-KEPT_EXAMPLES:]

    @property
    def _examples(self) -> Records:
        """A copy of them, oldest first."""
        return self._ring.take(np.arange(self._kept.start, self._added) % KEPT_EXAMPLES)

    @_examples.setter
    def _examples(self, examples: Records) -> None:
        self._added = 0
        self._append(examples)

    def _append(self, new: Records) -> None:
        new = new[-KEPT_EXAMPLES:]
        raw(self._ring)[(self._added + np.arange(len(new))) % KEPT_EXAMPLES] = raw(new)
        self._added += len(new)


def _move(values: Singles, target: Singles, share: float) -> None:
    values *= 1 - share
    saxpy(target, values, a=share)


def _are_moving(inputs: Inputs) -> Ints:
    return (inputs.speeds > 0).astype(np.int64)
