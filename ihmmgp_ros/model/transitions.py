"""The infinite HMM's prior over the next pattern, with its oracle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, NamedArrays
from ihmmgp_ros.model.checks import require_positive, stored


class Transitions:
    """The counts n_ij and m_j of k patterns, by row. Row k is a pattern not seen so far.

    A `previous` of None is no state. It has no counts of its own, so it always asks the oracle.
    """

    def __init__(self, alpha: float, gamma: float) -> None:
        require_positive(alpha=alpha, gamma=gamma)
        self._alpha = alpha
        # Both have a last entry for the unseen pattern: no transitions, and gamma at the oracle.
        self._counts: Floats = np.zeros((1, 1))
        self._set_oracle(np.array([gamma], dtype=np.float64))

    def prior(self, previous: int | None) -> Floats:
        """Return the (k + 1,) probabilities of the next pattern."""
        direct = self._counts[-1 if previous is None else previous]
        probabilities: Floats = (direct + self._via_oracle) / (direct.sum() + self._alpha)
        return probabilities

    def count(self, previous: int | None, row: int) -> None:
        """Count a step to `row`, and a visit to the oracle if that was the likelier route."""
        if row == len(self._oracle) - 1:
            self._counts = np.pad(self._counts, (0, 1))
            self._set_oracle(np.insert(self._oracle, row, 1.0))
        elif previous is not None and self._via_oracle[row] > self._counts[previous, row]:
            self._oracle[row] += 1
            self._set_oracle(self._oracle)
        if previous is not None:
            self._counts[previous, row] += 1

    def matrix(self, steps: int) -> Floats:
        """Return the (k, k + 1) probabilities of each pattern `steps` frames after each."""
        one_step = (self._counts + self._via_oracle) / (self._counts.sum(axis=1, keepdims=True) + self._alpha)
        return np.linalg.matrix_power(one_step, steps)[:-1]

    def absorb(self, kept: int, gone: int) -> None:
        """Add one pattern's counts to another's."""
        self._counts[kept] += self._counts[gone]
        self._counts[:, kept] += self._counts[:, gone]
        self._oracle[kept] += self._oracle[gone]
        self._set_oracle(self._oracle)

    def remove(self, row: int) -> None:
        """Drop a pattern's counts."""
        self._counts = np.delete(np.delete(self._counts, row, axis=0), row, axis=1)
        self._set_oracle(np.delete(self._oracle, row))

    def discount(self, row: int, factor: float) -> None:
        """Multiply the counts out of a pattern. The oracle's stay, so that no pattern becomes unreachable."""
        self._counts[row] *= factor

    def to_arrays(self) -> NamedArrays:
        """Return copies of the counts."""
        return {"counts": self._counts[:-1, :-1].copy(), "oracle_counts": self._oracle[:-1].copy()}

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]], patterns: int) -> None:
        """Take back the counts."""
        self._counts = np.pad(stored(arrays, "counts", (patterns, patterns), least=0), (0, 1))
        self._set_oracle(np.append(stored(arrays, "oracle_counts", (patterns,), least=1), self._oracle[-1]))

    def _set_oracle(self, counts: Floats) -> None:
        self._oracle: Floats = counts
        # alpha m_j / (M + gamma): the oracle's route to j, on the scale on which the direct one is n_ij.
        self._via_oracle: Floats = counts * (self._alpha / counts.sum())
