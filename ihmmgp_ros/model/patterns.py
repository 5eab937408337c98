"""Everything that is known about the patterns, kept in step as they come and go."""

from collections.abc import Mapping

import numpy as np

from ihmmgp_ros.arrays import replace_values
from ihmmgp_ros.model.novelty import Novelty, OutlierMemory
from ihmmgp_ros.model.solvers.fields import Fields
from ihmmgp_ros.model.transitions import Transitions
from ihmmgp_ros.model.usage import UsageCounter
from ihmmgp_ros.state import Array, DamagedStateError, Part, Stateful


class Patterns(Stateful):
    """The parts number the k patterns alike, by row, in order of id. Rows shift when one goes; ids never do.

    Attributes:
        current_id: The latest frame's pattern, or -1.
        in_episode: Whether the next frame follows from that one.
    """

    STATE = {
        "current_id": Array("current_id", np.int64, transient=True),
        "in_episode": Array("in_episode", bool, transient=True),
        "fields": Part("fields"),
        "transitions": Part("transitions"),
        "history": Part("usage"),
        "precedents": Part("_outliers"),
    }

    def __init__(self, fields: Fields, transitions: Transitions, usage: UsageCounter) -> None:
        self.fields = fields
        self.transitions = transitions
        self.usage = usage
        self._outliers = OutlierMemory(fields)
        self.novelty = Novelty(fields, usage, self._outliers)
        self.current_id = -1
        self.in_episode = False

    def __len__(self) -> int:
        return len(self.usage.ids)

    @property
    def current_row(self) -> int | None:
        """The row that the next frame follows from, if any."""
        return self.usage.ids.index(self.current_id) if self.in_episode else None

    def enter(self, row: int) -> None:
        """Make a pattern the current one."""
        self.current_id, self.in_episode = self.usage.ids[row], True

    def add(self, pattern_id: int) -> None:
        """Add a pattern that has seen nothing."""
        row = len(self)
        self.usage.add(pattern_id)
        self.fields.patterns.append(self.fields.new_field())
        self.transitions.count(None, row)

    def merge(self, first: int, second: int) -> dict[int, int]:
        """Add the younger of two patterns to the older. Return {gone id: kept id}."""
        kept, gone = sorted((first, second))
        kept_id, gone_id = self.usage.ids[kept], self.usage.ids[gone]
        self.fields.absorb(kept, gone)
        self.transitions.absorb(kept, gone)
        self.usage.absorb(kept, gone)
        self._rename({gone_id: kept_id})
        self.remove(gone)
        return {gone_id: kept_id}

    def remove(self, row: int) -> int:
        """Drop a pattern other than the current one, and return its id."""
        del self.fields.patterns[row]
        self.transitions.remove(row)
        return self.usage.remove(row)

    def discount(self, row: int, factor: float) -> None:
        """Multiply the weight of all that a pattern has learned."""
        self.fields.patterns[row].discount(factor)
        self.transitions.discount(row, factor)
        self.usage.weights[row] *= factor

    def renumber(self, new_ids: Mapping[int, int]) -> None:
        """Replace ids, in a way that keeps their order."""
        self.usage.renumber(new_ids)
        self._rename(new_ids)

    def after_decode(self) -> None:
        """See `Stateful`."""
        if not len(self) == len(self.transitions) == len(self.fields.patterns):
            raise DamagedStateError("its parts have different numbers of patterns")
        if self.current_id not in self.usage.ids and (self.in_episode or self.current_id != -1):
            raise DamagedStateError(f"it has no current pattern {self.current_id}")

    def _rename(self, new_ids: Mapping[int, int]) -> None:
        self._outliers.pattern_ids = replace_values(self._outliers.pattern_ids, new_ids)
        self.current_id = new_ids.get(self.current_id, self.current_id)
