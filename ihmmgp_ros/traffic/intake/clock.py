"""Tells a jump of the clock from a stray stamp."""

from collections import Counter

from ihmmgp_ros.traffic.intake.placement import PlacedBatch

_LEAST_WITNESSES = 3
_MOST_WITNESSES = 100  # a clock may jump and then stand still


class InputClock:
    """Holds back batches whose stamps are far from the present, until later ones bear them out.

    Args:
        tolerance_ns: A stamp this close to the latest is believed at once.
        proof_ns: A jump is believed when the input has stayed away for this long, on its own clock.
        dropped: Where the samples of stray batches are counted.
    """

    def __init__(self, *, tolerance_ns: int, proof_ns: int, dropped: Counter[str]) -> None:
        self._tolerance_ns = tolerance_ns
        self._proof_ns = proof_ns
        self._dropped = dropped
        self._latest_ns: int | None = None
        self._held: list[PlacedBatch] = []

    def push(self, batch: PlacedBatch) -> list[PlacedBatch]:
        """Return the batches that can now be believed, in their order of arrival."""
        if self._latest_ns is None:
            self._latest_ns = batch.stamp_ns
        if abs(batch.stamp_ns - self._latest_ns) <= self._tolerance_ns:
            self._drop_held()
            self._latest_ns = max(self._latest_ns, batch.stamp_ns)
            return [batch]

        self._held.append(batch)
        stayed_away = abs(batch.stamp_ns - self._held[0].stamp_ns) >= self._proof_ns
        if len(self._held) >= (_LEAST_WITNESSES if stayed_away else _MOST_WITNESSES):
            return self._follow_jump()
        return []

    def flush(self) -> list[PlacedBatch]:
        """Settle what is held, as no more input is coming to bear it out."""
        believed = []
        while self._held and self._latest_ns is not None:
            if len(self._held) == 1 and self._held[0].stamp_ns < self._latest_ns:
                self._drop_held()
                self._latest_ns = None  # or an input too slow ever to prove its jump would never be believed
            else:
                believed += self._follow_jump()
        return believed

    def _follow_jump(self) -> list[PlacedBatch]:
        held, self._held, self._latest_ns = self._held, [], None
        return [believed for batch in held for believed in self.push(batch)]

    def _drop_held(self) -> None:
        for batch in self._held:
            if len(batch.ids):
                self._dropped["stamp out of sequence"] += len(batch.ids)
        self._held.clear()
