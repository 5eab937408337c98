"""Detects jumps of the localisation in tf. The tracker applies them."""

from collections import defaultdict, deque
from dataclasses import replace

import numpy as np

from ihmmgp_ros.arrays import as_points
from ihmmgp_ros.traffic.frames import Jump
from ihmmgp_ros.traffic.intake.links import MissingTransformError
from ihmmgp_ros.traffic.intake.tree import Chain
from ihmmgp_ros.traffic.tracks import TrackBatch


class JumpDetector:
    """Reports a jump in tf unless the tracks contradict it, as they do when a simulator moves the vehicle."""

    def __init__(self) -> None:
        self._checked_ns = 0
        self._latest: defaultdict[str, deque[TrackBatch]] = defaultdict(lambda: deque(maxlen=2))

    def check(self, batch: TrackBatch, to_sensor: Chain, origin: tuple[float, float]) -> Jump | None:
        """Return any jump since the last check, given a batch in the fixed frame."""
        earlier = self._latest[batch.topic]
        if earlier and batch.stamp_ns <= earlier[-1].stamp_ns:  # a bag has looped
            earlier.clear()
            self._checked_ns = batch.stamp_ns
        jump = self._in_tf(to_sensor, batch.stamp_ns, complex(*origin))
        if jump is not None and len(earlier) == 2 and _is_contradicted(jump, earlier[0], earlier[1], batch):
            jump = None
        if jump:
            for batches in self._latest.values():
                for row, each in enumerate(list(batches)):
                    batches[row] = replace(each, positions=jump.move(each.positions))
        earlier.append(batch)
        return jump

    def _in_tf(self, to_sensor: Chain, stamp_ns: int, origin: complex) -> Jump | None:
        if stamp_ns <= self._checked_ns:  # a faster topic has been here
            return None
        since_ns, self._checked_ns = self._checked_ns, stamp_ns
        try:
            step = to_sensor.jump_between(since_ns, stamp_ns)
        except MissingTransformError:
            return None
        if step is None:
            return None
        return Jump(stamp_ns, step.heading, complex(*step.translation[:2]) + origin * (1 - step.heading))


def _is_contradicted(jump: Jump, first: TrackBatch, second: TrackBatch, third: TrackBatch) -> bool:
    """Whether most tracks carried on from the first two batches to the third as if nothing had jumped."""
    common = np.intersect1d(np.intersect1d(first.ids, second.ids), third.ids)
    a, b, c = (
        batch.positions[np.intersect1d(batch.ids, common, return_indices=True)[1]]
        for batch in (first, second, third)
    )
    with np.errstate(invalid="ignore", over="ignore"):  # what is not finite is not counted
        expected = b + (b - a) * (third.stamp_ns - second.stamp_ns) / (second.stamp_ns - first.stamp_ns)
        gain = np.abs(as_points(c - expected)) - np.abs(as_points(c - jump.move(expected)))
    return bool(np.sum(gain < 0) > np.sum(gain > 0))
