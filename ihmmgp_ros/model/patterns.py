"""Everything that is known about the patterns, kept in step as they come and go."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import NamedArrays, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.model.novelty import Novelty
from ihmmgp_ros.model.solvers.fields import Fields
from ihmmgp_ros.model.transitions import Transitions
from ihmmgp_ros.model.usage import Ledger


class Patterns:
    """The parts number the k patterns alike, by row, in order of id. Rows shift when one goes; ids never do.

    Attributes:
        current_id: The latest frame's pattern, or -1.
        in_episode: Whether the next frame follows from that one.
    """

    def __init__(self, fields: Fields, transitions: Transitions, ledger: Ledger) -> None:
        self.fields = fields
        self.transitions = transitions
        self.ledger = ledger
        self.novelty = Novelty(fields, self.ledger)
        self.current_id = -1
        self.in_episode = False

    def __len__(self) -> int:
        return len(self.ledger.ids)

    @property
    def current_row(self) -> int | None:
        """The row that the next frame follows from, if any."""
        return self.ledger.ids.index(self.current_id) if self.in_episode else None

    def enter(self, row: int) -> None:
        """Make a pattern the current one."""
        self.current_id, self.in_episode = self.ledger.ids[row], True

    def found(self, pattern_id: int) -> None:
        """Add a pattern that has seen nothing."""
        row = len(self)
        self.ledger.found(pattern_id)
        self.fields.patterns.append(self.fields.new_field())
        self.transitions.count(None, row)

    def merge(self, first: int, second: int) -> dict[int, int]:
        """Add the younger of two patterns to the older. Return {gone id: kept id}."""
        kept, gone = sorted((first, second))
        kept_id, gone_id = self.ledger.ids[kept], self.ledger.ids[gone]
        self.fields.absorb(kept, gone)
        self.transitions.absorb(kept, gone)
        self.ledger.absorb(kept, gone)
        self.novelty.rename(gone_id, kept_id)
        if self.current_id == gone_id:
            self.current_id = kept_id
        self.remove(gone)
        return {gone_id: kept_id}

    def remove(self, row: int) -> int:
        """Drop a pattern other than the current one, and return its id."""
        del self.fields.patterns[row]
        self.transitions.remove(row)
        return self.ledger.remove(row)

    def discount(self, row: int, factor: float) -> None:
        """Multiply the weight of all that a pattern has learned."""
        self.fields.patterns[row].discount(factor)
        self.transitions.discount(row, factor)
        self.ledger.weights[row] *= factor

    def to_arrays(self) -> NamedArrays:
        """Return copies of every part's arrays."""
        return {
            "current_id": np.array(self.current_id, dtype=np.int64),
            "in_episode": np.array(self.in_episode),
            **nest("fields", self.fields.to_arrays()),
            **nest("transitions", self.transitions.to_arrays()),
            **nest("history", self.ledger.to_arrays()),
            **nest("precedents", self.novelty.to_arrays()),
        }

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Take back every part's arrays."""
        self.fields.load_arrays(unnest("fields", arrays))
        self.transitions.load_arrays(unnest("transitions", arrays), len(self.fields.patterns))
        self.ledger.load_arrays(unnest("history", arrays), len(self.fields.patterns))
        self.novelty.load_arrays(unnest("precedents", arrays))
        self.current_id = int(stored(arrays, "current_id", (), np.int64))
        self.in_episode = bool(stored(arrays, "in_episode", (), np.bool_))
        if self.current_id not in (self.ledger.ids or [-1]) or (self.in_episode and not len(self)):
            raise InputError(f"the saved model is damaged: it has no current pattern {self.current_id}")
