"""Distinguishes a jump of the input's clock from a single outlying stamp."""

from collections import Counter

from ihmmgp_ros.traffic.intake.placement import PlacedBatch

_MIN_CONFIRMATIONS = 3
_MAX_HELD = 100  # a clock may jump and then stand still


class InputClock:
    """Holds back batches whose stamps are far from the latest one, until later batches confirm the jump.

    Args:
        tolerance_ns: A stamp this close to the latest is accepted at once.
        proof_ns: A jump is confirmed when the held batches span this long.
        dropped: Counts the samples of rejected batches.
    """

    def __init__(self, *, tolerance_ns: int, proof_ns: int, dropped: Counter[str]) -> None:
        self._tolerance_ns = tolerance_ns
        self._proof_ns = proof_ns
        self._dropped = dropped
        self._latest_ns: int | None = None
        self._held: list[PlacedBatch] = []

    def push(self, batch: PlacedBatch) -> list[PlacedBatch]:
        """Return the batches that are now accepted, in their order of arrival."""
        if self._latest_ns is None:
            self._latest_ns = batch.stamp_ns
        if abs(batch.stamp_ns - self._latest_ns) <= self._tolerance_ns:
            self._drop_held()
            self._latest_ns = max(self._latest_ns, batch.stamp_ns)
            return [batch]

        self._held.append(batch)
        has_lasted = abs(batch.stamp_ns - self._held[0].stamp_ns) >= self._proof_ns
        if len(self._held) >= (_MIN_CONFIRMATIONS if has_lasted else _MAX_HELD):
            return self._follow_jump()
        return []

    def flush(self) -> list[PlacedBatch]:
        """Accept or drop the held batches, since no more input will come to confirm them."""
        accepted = []
        while self._held and self._latest_ns is not None:
            if len(self._held) == 1 and self._held[0].stamp_ns < self._latest_ns:
                self._drop_held()
                self._latest_ns = None  # otherwise a very slow input could never confirm its jump
            else:
                accepted += self._follow_jump()
        return accepted

    def _follow_jump(self) -> list[PlacedBatch]:
        held, self._held, self._latest_ns = self._held, [], None
        return [accepted for batch in held for accepted in self.push(batch)]

    def _drop_held(self) -> None:
        for batch in self._held:
            if len(batch.ids):
                self._dropped["stamp out of sequence"] += len(batch.ids)
        self._held.clear()
