"""The infinite HMM's prior over the next pattern, with its oracle."""

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.checks import require_positive
from ihmmgp_ros.state import Array, Stateful


class Transitions(Stateful):
    """The counts n_ij and m_j of k patterns, by row. Row k is a pattern not seen so far.

    A `previous` of None is no state. It has no counts of its own, so it always asks the oracle.
    """

    STATE = {
        "counts": Array("_counts", float, ("k", "k"), least=0),
        "oracle_counts": Array("_oracle_counts", float, ("k",), least=1),
    }

    def __init__(self, alpha: float, gamma: float) -> None:
        require_positive(alpha=alpha, gamma=gamma)
        self._alpha, self._gamma = alpha, gamma
        self._counts: Floats = np.zeros((0, 0))
        self._set_oracle(np.zeros(0))

    def __len__(self) -> int:
        return len(self._counts)

    def prior(self, previous: int | None) -> Floats:
        """Return the (k + 1,) probabilities of the next pattern."""
        direct = np.zeros(len(self) + 1)
        if previous is not None:
            direct[:-1] = self._counts[previous]
        probabilities: Floats = (direct + self._via_oracle) / (direct.sum() + self._alpha)
        return probabilities

    def count(self, previous: int | None, row: int) -> None:
        """Count a step to `row`, and a visit to the oracle if that was the likelier route."""
        if row == len(self):
            self._counts = np.pad(self._counts, (0, 1))
            self._set_oracle(np.append(self._oracle_counts, 1.0))
        elif previous is not None and self._via_oracle[row] > self._counts[previous, row]:
            self._oracle_counts[row] += 1
            self._set_oracle(self._oracle_counts)
        if previous is not None:
            self._counts[previous, row] += 1

    def matrix(self, steps: int) -> Floats:
        """Return the (k, k + 1) probabilities of each pattern `steps` frames after each.

        All unseen patterns are one state, which leaves by the oracle.
        """
        direct = np.zeros((len(self) + 1,) * 2)
        direct[:-1, :-1] = self._counts
        one_step = (direct + self._via_oracle) / (direct.sum(axis=1, keepdims=True) + self._alpha)
        return np.linalg.matrix_power(one_step, steps)[:-1]

    def absorb(self, kept: int, gone: int) -> None:
        """Add one pattern's counts to another's."""
        self._counts[kept] += self._counts[gone]
        self._counts[:, kept] += self._counts[:, gone]
        self._oracle_counts[kept] += self._oracle_counts[gone]
        self._set_oracle(self._oracle_counts)

    def remove(self, row: int) -> None:
        """Drop a pattern's counts."""
        self._counts = np.delete(np.delete(self._counts, row, axis=0), row, axis=1)
        self._set_oracle(np.delete(self._oracle_counts, row))

    def discount(self, row: int, factor: float) -> None:
        """Multiply the counts out of a pattern. The oracle's stay, so that no pattern becomes unreachable."""
        self._counts[row] *= factor

    def after_decode(self) -> None:
        """See `Stateful`."""
        self._set_oracle(self._oracle_counts)

    def _set_oracle(self, counts: Floats) -> None:
        self._oracle_counts: Floats = counts
        # alpha m_j / (M + gamma): the oracle's route to j, on the scale on which the direct one is n_ij.
        weights = np.append(counts, self._gamma)
        self._via_oracle: Floats = weights * (self._alpha / weights.sum())
