"""The traffic signal: four stages in turn, on a fixed plan or actuated by the traffic."""

from collections.abc import Collection

STAGE_NAMES = ("east-west through", "east-west left", "north-south through", "north-south left")
"""A stage lasts from the start of its green to the start of the next stage's."""

_PLANNED_GREENS = (25.0, 11.0, 20.0, 11.0)
_CLEARANCE = 6.0  # Amber and all-red: long enough for the last car to leave the crossing.
_SHORTEST_GREEN = 6.0
_LONGEST_EXTENSION = 1.5  # Times the planned green.

CYCLE = sum(_PLANNED_GREENS) + len(_PLANNED_GREENS) * _CLEARANCE
"""Seconds, of the fixed plan."""


class Signal:
    """Says which stage has green. Times are in seconds."""

    def __init__(self, *, actuated: bool) -> None:
        self.stage = 0
        self.is_green = True
        self._actuated = actuated
        self._elapsed = 0.0

    def advance(self, step: float, calls: Collection[int]) -> None:
        """Let time pass. `calls` are the stages with a vehicle near a stop line."""
        self._elapsed += step
        if self.is_green and self._green_is_over(calls):
            self.is_green, self._elapsed = False, 0.0
        elif not self.is_green and self._elapsed >= _CLEARANCE:
            self.stage, self.is_green, self._elapsed = self._next_stage(calls), True, 0.0

    def _green_is_over(self, calls: Collection[int]) -> bool:
        planned = _PLANNED_GREENS[self.stage]
        if not self._actuated:
            return self._elapsed >= planned
        others_wait = any(stage != self.stage for stage in calls)
        due = planned * _LONGEST_EXTENSION if self.stage in calls else _SHORTEST_GREEN
        return others_wait and self._elapsed >= due

    def _next_stage(self, calls: Collection[int]) -> int:
        count = len(STAGE_NAMES)
        following = [(self.stage + ahead) % count for ahead in range(1, count)]
        return next((stage for stage in following if self._actuated and stage in calls), following[0])
