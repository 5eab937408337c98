"""Everything that is known about the patterns, and its upkeep: forgetting, merging and retiring."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import replace_values
from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.model.novelty import Novelty, OutlierMemory
from ihmmgp_ros.model.solvers.fields import Fields
from ihmmgp_ros.model.transitions import Transitions
from ihmmgp_ros.model.usage import UsageCounter
from ihmmgp_ros.state import Array, DamagedStateError, Part, Stateful

# Forgetting means factorising a pattern again, so it is done in steps, and not for all patterns at once.
_STEPS_PER_HALF_LIFE = 8
# Weights, in frames. Below the least a pattern is the prior again; far above the most, rounding shows.
_LEAST_WEIGHT, _MOST_WEIGHT = 0.01, 1e6
_MERGE_PERIOD = 32
# Frames without recurring, after which a pattern is retired: an hour at 2 Hz, or if that is more, so many for
# each in which it held. One that holds for three minutes a day thus stays.
_LEAST_IDLE, _IDLE_PER_FRAME = 7200, 500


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


@dataclass(frozen=True)
class Upkeep:
    """Extensions to the paper's algorithm, which only ever adds patterns.

    Attributes:
        max_patterns: Past this many, a rare and stale pattern is retired. So is one that never recurs.
        half_life: Frames in which old evidence loses half its weight. 0 never forgets.
        merge_distance: Two patterns merge when their fields are this many noise_std apart or less (root
            mean square), both where one has seen traffic and where the other has. 0 never merges.
    """

    max_patterns: int = 64
    half_life: float = 0.0
    merge_distance: float = 0.5

    def __post_init__(self) -> None:
        for name, least in (("max_patterns", 1), ("half_life", 0), ("merge_distance", 0)):
            if not least <= getattr(self, name) < math.inf:
                raise ParameterError(f"{name} must be a number from {least} up, not {getattr(self, name)}")


def maintain(patterns: Patterns, upkeep: Upkeep) -> tuple[dict[int, int], tuple[int, ...]]:
    """Do what is due after a frame. Return the merges, as {gone id: kept id}, and the retired ids."""
    forget(patterns, upkeep.half_life)
    merged, retired = {}, []
    if patterns.usage.clock % _MERGE_PERIOD == 0:
        merged = _merge_current(patterns, upkeep.merge_distance)
        for row in np.flatnonzero(patterns.usage.weights > _MOST_WEIGHT).tolist():
            patterns.discount(row, 0.5)
        longest_idle = np.maximum(_IDLE_PER_FRAME * patterns.usage.frames, _LEAST_IDLE)
        if (overdue := patterns.usage.idle_frames - longest_idle).max() > 0:
            retired.append(patterns.remove(int(overdue.argmax())))
    while (retiring := _row_to_retire(patterns, upkeep)) is not None:
        retired.append(patterns.remove(retiring))
    return merged, tuple(retired)


def forget(patterns: Patterns, half_life: float) -> None:
    """Discount the patterns that are due in this frame."""
    if not half_life:
        return
    period = math.ceil(half_life / _STEPS_PER_HALF_LIFE)
    for row, pattern_id in enumerate(patterns.usage.ids):
        if (patterns.usage.clock + pattern_id) % period == 0:
            patterns.discount(row, max(0.5 ** (period / half_life), _LEAST_WEIGHT))


def _merge_current(patterns: Patterns, merge_distance: float) -> dict[int, int]:
    """Merge the current pattern with one that has the same field. No other pattern has changed lately."""
    fields, current = patterns.fields.patterns, patterns.current_row
    assert current is not None
    limit = (merge_distance * patterns.fields.noise_std) ** 2
    field = fields[current]
    for row, other in enumerate(fields):
        if row != current and field.distance_to(other) < limit and other.distance_to(field) < limit:
            return patterns.merge(row, current)
    return {}


def _row_to_retire(patterns: Patterns, upkeep: Upkeep) -> int | None:
    """Return the row of a pattern to retire: one too many, or one that has been forgotten."""
    usage = patterns.usage
    if len(patterns) > upkeep.max_patterns:
        # With the square root, yesterday's rush hour outranks a one-off from a minute ago.
        worth = usage.weights / np.sqrt(1 + usage.idle_frames)
        worth[patterns.current_row] = np.inf
        return int(worth.argmin())
    # The current pattern has just gained a frame, so it cannot be the one.
    if upkeep.half_life and usage.weights.min() < _LEAST_WEIGHT:
        return int(usage.weights.argmin())
    return None
