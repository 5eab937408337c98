"""A multilayer perceptron that learns online. Its user supplies the loss."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.state import Array, Stateful

Singles = NDArray[np.float32]

_HIDDEN = (64, 64)
_RATE, _DECAY = 3e-3, 0.1
_MOMENTUM_RATE, _POWER_RATE, _AVERAGE_RATE = 0.1, 0.01, 0.02
_CLOSE = 0.1  # an error below it counts as its square


class Mlp(Stateful):
    """ReLU layers, trained by AdamW. Untrained, it outputs 0.

    It predicts with the moving average of its weights, which is steadier than the latest ones.

    Attributes:
        steps: How many it has taken in training.
    """

    STATE = {
        "average": Array("_average", np.float32, (...,)),
        "state": Array("_state", np.float32, (...,), transient=True),
        "steps": Array("steps", np.int64, least=0),
    }

    def __init__(self, inputs: int, outputs: int) -> None:
        self.steps = 0
        self._shapes = [(before + 1, after) for before, after in pairwise([inputs, *_HIDDEN, outputs])]
        # The rows are the weights, their moving average, and AdamW's two moments.
        self._state = np.zeros((4, sum(rows * columns for rows, columns in self._shapes)), np.float32)
        self.after_decode()
        random = np.random.default_rng(0)
        for latest, averaged in zip(self._latest[:-1], self._averaged[:-1], strict=True):
            latest[:-1] = averaged[:-1] = random.normal(0, len(latest) ** -0.5, latest[:-1].shape)

    def predict(self, inputs: Singles) -> Singles:
        """Return (n, outputs) for (n, inputs)."""
        return _activations(self._averaged, inputs)[-1]

    def train(self, inputs: Singles, loss_gradient: Callable[[Singles], Singles]) -> None:
        """Take one step, given a function from the (n, outputs) to the gradient of each one's loss."""
        *activations, outputs = _activations(self._latest, inputs)
        slopes = loss_gradient(outputs) / np.float32(len(inputs))
        parts: list[Singles] = []
        for layer, before in zip(self._latest[::-1], activations[::-1], strict=True):
            parts = [(before.T @ slopes).ravel(), slopes.sum(axis=0), *parts]
            slopes = slopes @ layer[:-1].T * (before > 0)
        gradient = np.concatenate(parts)

        self.steps += 1
        weights, average, momentum, power = self._state
        momentum += _MOMENTUM_RATE * (gradient - momentum)
        power += max(_POWER_RATE, 1 / self.steps) * (gradient**2 - power)
        weights -= _RATE * (momentum / (np.sqrt(power) + 1e-6) + _DECAY * weights)
        average += _AVERAGE_RATE * (weights - average)
        self._state[np.abs(self._state) < 1e-15] = 0  # an idle unit would fade into slow subnormal numbers

    def after_decode(self) -> None:
        """Point the layers at the rows of the state."""
        ends = np.cumsum([rows * columns for rows, columns in self._shapes])[:-1]
        self._latest, self._averaged = (
            [part.reshape(shape) for part, shape in zip(np.split(row, ends), self._shapes, strict=True)]
            for row in self._state[:2]
        )

    @property
    def _average(self) -> Singles:
        """The weights that it predicts with. Without the transient state, training goes on from them."""
        return np.asarray(self._state[1])

    @_average.setter
    def _average(self, weights: Singles) -> None:
        self._state[:2] = weights


def distance_gradient(errors: NDArray[np.complex64], weights: Singles) -> Singles:
    """Return the gradient of the weighted lengths of (..., m) errors, as (..., 2 m) numbers."""
    return np.asarray(errors * (weights / np.maximum(np.abs(errors), _CLOSE)), np.complex64).view(np.float32)


def _activations(layers: list[Singles], inputs: Singles) -> list[Singles]:
    """Return each layer's input, and then the output. A layer's last row is its bias."""
    activations = [inputs]
    for layer in layers[:-1]:
        activations.append(np.maximum(activations[-1] @ layer[:-1] + layer[-1], 0))
    return [*activations, activations[-1] @ layers[-1][:-1] + layers[-1][-1]]
