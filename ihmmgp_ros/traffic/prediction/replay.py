"""Trains an MLP online by experience replay."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Records, raw
from ihmmgp_ros.traffic.prediction.mlp import Mlp, Singles

KEPT_EXAMPLES = 16_384
UNSEEN_WEIGHT = 0.3
"""In a loss, that of where a road user would be, had it carried on out of sight."""

_BATCH = 64
MOST_STEPS = 12
"""For one batch of new examples."""


class ReplayLearner(ABC):
    """Keeps the latest examples, and trains on random batches of them.

    Args:
        example: Its type, with a column "inputs".
        outputs: How many the network has.
        replays: How often an example is trained on, on average.
    """

    def __init__(self, example: np.dtype[Any], outputs: int, replays: int) -> None:
        self._replays, self._steps_due = replays, 0
        self._network = Mlp(example["inputs"].shape[0], outputs)
        self._ring: Records = np.zeros(KEPT_EXAMPLES, example)
        self._added = 0

    def train(self, most_steps: int) -> None:
        """Take some of the training steps that the latest examples call for."""
        steps = min(self._steps_due, most_steps)
        if not (steps and self._added):
            return
        self._steps_due -= steps
        random = np.random.default_rng(self._network.steps)
        for rows in random.integers(len(self._kept), size=(steps, _BATCH)):
            batch = self._ring.take((self._kept.start + rows) % KEPT_EXAMPLES)
            self._network.train(batch["inputs"].astype(np.float32), partial(self._loss_gradient, batch))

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

    def _remember(self, new: Records) -> None:
        self._append(new)
        self._steps_due = min(self._steps_due + math.ceil(self._replays * len(new) / _BATCH), MOST_STEPS)

    @abstractmethod
    def _loss_gradient(self, batch: Records, outputs: Singles) -> Singles:
        """Return the gradient of each example's loss in the network's (n, outputs)."""
