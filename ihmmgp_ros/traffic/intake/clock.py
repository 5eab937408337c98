"""Places batches in time: in which episode and frame each falls, and when a frame is complete."""

from collections import Counter, defaultdict, deque
from dataclasses import dataclass, field

import numpy as np

from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.frames import Ego, Jump
from ihmmgp_ros.traffic.intake.placement import PlacedBatch
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracks import to_nanoseconds

MAX_SAMPLES = 50 * MAX_TRACKS
"""In one frame. Without it, a paused clock would fill the memory."""

_MIN_CONFIRMATIONS = 3
_MAX_HELD = 100  # a clock may jump and then stand still
_KEPT_CORRECTIONS = 1000  # a slow topic's batch needs the one that held at its stamp


@dataclass(eq=False)
class Span:
    """The time of one frame. It counts the batches with tracks, and the rest is as in `Frame`."""

    end_ns: int = 0
    starts_episode: bool = False
    batch_count: int = 0
    sample_count: int = 0
    has_message: bool = False
    ego: Ego | None = None
    jumps: list[Jump] = field(default_factory=list)
    correction: Jump = field(default_factory=Jump)


@dataclass(frozen=True)
class Tick:
    """A batch, and what its stamp means.

    Attributes:
        correction: All jumps of the localisation in the episode, up to the batch.
        span: That which it falls into. None if it is only answered: it is empty, dropped or held back.
        starts_episode: Whether it is the first after a gap or a jump of the clock.
        closed: The spans that are now complete.
    """

    batch: PlacedBatch
    correction: Jump
    span: Span | None
    starts_episode: bool = False
    closed: list[Span] = field(default_factory=list)


class Clock(Stateful):
    """Closes each span once every topic has passed its end, or the fastest is `max_wait` beyond it."""

    STATE = {"clock": Array("_position", np.int64, ("n",), transient=True)}

    def __init__(self, parameters: Parameters, dropped: Counter[str]) -> None:
        self._topic_count = len(parameters.input_topics)
        self._duration_ns = to_nanoseconds(parameters.frame_duration)
        self._max_gap_ns = to_nanoseconds(parameters.max_gap)
        self._max_wait_ns = to_nanoseconds(parameters.max_wait)
        self._patience_ns = to_nanoseconds(parameters.patience)
        self._dropped = dropped
        self._guard = _JumpGuard(tolerance_ns=self._patience_ns, proof_ns=self._duration_ns, dropped=dropped)
        self._corrections = deque([Jump()], maxlen=_KEPT_CORRECTIONS)
        self._open: defaultdict[int, Span] = defaultdict(Span)
        self._next_index = 0
        self._starts_episode = True
        self._episode_start_ns = 0
        self._latest_ns: int | None = None
        self._latest_by_topic: dict[str, int] = {}

    def push(self, batch: PlacedBatch) -> list[Tick]:
        """Return the batch's tick, and after it those of any batches that were held back until now."""
        accepted, ticks = self._guard.push(batch), []
        if not accepted or accepted[0] is not batch:
            correction = self._correction_at(batch.stamp_ns)
            ticks.append(Tick(batch, correction.then(batch.jump) if batch.jump else correction, None))
        return ticks + list(map(self._tick, accepted))

    def release(self) -> list[Tick]:
        """Return the ticks of the batches that are held back, since input has stopped."""
        return list(map(self._tick, self._guard.flush()))

    def close_all(self) -> list[Span]:
        """Close every open span."""
        if not self._latest_by_topic:
            return []
        return self._close_before(max(self._latest_by_topic.values()) // self._duration_ns + 1)

    def start_from(self, correction: Jump) -> None:
        """Take the localisation's jumps so far."""
        self._corrections = deque([correction], maxlen=_KEPT_CORRECTIONS)

    @property
    def _position(self) -> list[int]:
        """The latest stamp and the next frame's index, if an episode is under way, so that it can go on."""
        return [] if self._latest_ns is None or self._starts_episode else [self._latest_ns, self._next_index]

    @_position.setter
    def _position(self, position: list[int]) -> None:
        if position:
            self._episode_start_ns, self._next_index = position
            self._latest_ns, self._starts_episode = self._episode_start_ns, False

    def _tick(self, batch: PlacedBatch) -> Tick:
        stamp_ns, index, closed = batch.stamp_ns, batch.stamp_ns // self._duration_ns, []
        latest_ns = stamp_ns if self._latest_ns is None else self._latest_ns
        is_unbroken = -self._patience_ns <= stamp_ns - latest_ns <= self._max_gap_ns
        if starts_episode := self._latest_ns is None or not is_unbroken:
            closed = self.close_all()
            self._open.clear()
            self.start_from(Jump())
            self._starts_episode, self._next_index = True, index
            latest_ns = self._episode_start_ns = stamp_ns
            self._latest_by_topic.clear()
        if self._starts_episode:  # nothing has closed yet, so a slower topic may still add earlier frames
            self._next_index = min(self._next_index, index)

        self._latest_ns = max(latest_ns, stamp_ns)
        self._latest_by_topic[batch.topic] = max(self._latest_by_topic.get(batch.topic, stamp_ns), stamp_ns)
        span = self._add(batch, index)
        closed += self._close_before(self._complete_until(self._latest_ns) // self._duration_ns)
        return Tick(batch, self._correction_at(stamp_ns), span, starts_episode, closed)

    def _add(self, batch: PlacedBatch, index: int) -> Span | None:
        count = len(batch.ids)
        if index >= self._next_index:
            self._open[index].has_message = True
            self._open[index].ego = batch.ego or self._open[index].ego
        if batch.jump:
            self._open[max(index, self._next_index)].jumps.append(batch.jump)
            self._corrections.append(self._corrections[-1].then(batch.jump))
        if not count:
            return None
        if index < self._next_index:
            self._dropped["late"] += count
            return None
        span = self._open[index]
        if span.sample_count + count > MAX_SAMPLES:
            self._dropped["frame overfull"] += count
            return None
        span.batch_count, span.sample_count = span.batch_count + 1, span.sample_count + count
        return span

    def _correction_at(self, stamp_ns: int) -> Jump:
        for correction in reversed(self._corrections):
            if correction.stamp_ns <= stamp_ns:
                break
        return correction

    def _complete_until(self, latest_ns: int) -> int:
        """Return the time before which no more input is awaited."""
        progress = list(self._latest_by_topic.values())
        if len(progress) < self._topic_count:
            progress.append(self._episode_start_ns - self._max_wait_ns)
        # A topic that has fallen silent must not delay every frame from then on.
        awaited = [ns for ns in progress if latest_ns - ns <= self._max_gap_ns + self._max_wait_ns]
        return max(min(awaited, default=latest_ns), latest_ns - self._max_wait_ns)

    def _close_before(self, stop_index: int) -> list[Span]:
        closed = []
        while self._next_index < stop_index:
            span = self._open.pop(self._next_index, None) or Span()
            self._next_index += 1
            span.end_ns = self._next_index * self._duration_ns
            span.starts_episode, self._starts_episode = self._starts_episode, False
            span.correction = self._correction_at(span.end_ns - 1)
            closed.append(span)
        return closed


class _JumpGuard:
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
