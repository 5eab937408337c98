"""Sorts batches into frames, on the input's own clock."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from ihmmgp_ros.state import Array, Stateful
from ihmmgp_ros.traffic.frames import Ego, Jump
from ihmmgp_ros.traffic.intake.clock import InputClock
from ihmmgp_ros.traffic.intake.placement import PlacedBatch
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.tracking.tracker import TrackedBatch, Tracker
from ihmmgp_ros.traffic.tracks import to_nanoseconds

MAX_SAMPLES = 50 * MAX_TRACKS
"""In one frame. Without it, a paused clock would fill the memory."""


@dataclass
class FrameInput:
    """What fell into one frame. `batches` holds those with tracks, and the rest is as in `Frame`."""

    end_ns: int = 0
    starts_episode: bool = False
    batches: list[TrackedBatch] = field(default_factory=list)
    sample_count: int = 0
    has_message: bool = False
    ego: Ego | None = None
    jumps: list[Jump] = field(default_factory=list)
    correction: Jump = field(default_factory=Jump)


class Framer(Stateful):
    """Closes each frame once every topic has passed its end, or the fastest is `max_wait` beyond it."""

    STATE = {"clock": Array("_position", np.int64, ("n",), transient=True)}

    def __init__(self, parameters: Parameters, dropped: Counter[str], tracker: Tracker) -> None:
        self._tracker = tracker
        self._topic_count = len(parameters.input_topics)
        self._duration_ns = to_nanoseconds(parameters.frame_duration)
        self._max_gap_ns = to_nanoseconds(parameters.max_gap)
        self._max_wait_ns = to_nanoseconds(parameters.max_wait)
        self._patience_ns = to_nanoseconds(parameters.patience)
        self._dropped = dropped
        self._clock = InputClock(tolerance_ns=self._patience_ns, proof_ns=self._duration_ns, dropped=dropped)
        self._open: defaultdict[int, FrameInput] = defaultdict(FrameInput)
        self._next_index = 0
        self._starts_episode = True
        self._episode_start_ns = 0
        self._latest_ns: int | None = None
        self._latest_by_topic: dict[str, int] = {}

    def push(self, batch: PlacedBatch) -> list[FrameInput]:
        """Take a batch, and return the frames that it closes."""
        return [closed for accepted in self._clock.push(batch) for closed in self._assign(accepted)]

    def flush(self) -> list[FrameInput]:
        """Close every open frame."""
        closed = [frame for accepted in self._clock.flush() for frame in self._assign(accepted)]
        return closed + self._close_all()

    @property
    def _position(self) -> list[int]:
        """The latest stamp and the next frame's index, if an episode is under way, so that it can go on."""
        return [] if self._latest_ns is None or self._starts_episode else [self._latest_ns, self._next_index]

    @_position.setter
    def _position(self, position: list[int]) -> None:
        if position:
            self._episode_start_ns, self._next_index = position
            self._latest_ns, self._starts_episode = self._episode_start_ns, False

    def _assign(self, batch: PlacedBatch) -> list[FrameInput]:
        closed = []
        stamp_ns, index = batch.stamp_ns, batch.stamp_ns // self._duration_ns
        if (
            self._latest_ns is None
            or not -self._patience_ns <= stamp_ns - self._latest_ns <= self._max_gap_ns
        ):
            closed = self._close_all()
            self._open.clear()
            self._tracker.start_episode()
            self._starts_episode, self._next_index = True, index
            self._latest_ns = self._episode_start_ns = stamp_ns
            self._latest_by_topic.clear()
        if self._starts_episode:  # nothing has closed yet, so a slower topic may still add earlier frames
            self._next_index = min(self._next_index, index)

        self._latest_ns = max(self._latest_ns, stamp_ns)
        self._latest_by_topic[batch.topic] = max(self._latest_by_topic.get(batch.topic, stamp_ns), stamp_ns)
        self._add(batch, index)
        return closed + self._close_before(self._complete_until(self._latest_ns) // self._duration_ns)

    def _add(self, batch: PlacedBatch, index: int) -> None:
        count = len(batch.ids)
        if index >= self._next_index:
            self._open[index].has_message = True
            self._open[index].ego = batch.ego or self._open[index].ego
        if batch.jump:
            self._open[max(index, self._next_index)].jumps.append(batch.jump)
            self._tracker.apply(batch.jump)
        if not count:
            return
        if index < self._next_index:
            self._dropped["late"] += count
        elif self._open[index].sample_count + count > MAX_SAMPLES:
            self._dropped["frame overfull"] += count
        else:
            self._open[index].batches.append(self._tracker.update(batch))
            self._open[index].sample_count += count

    def _complete_until(self, latest_ns: int) -> int:
        """Return the time before which no more input is awaited."""
        progress = list(self._latest_by_topic.values())
        if len(progress) < self._topic_count:
            progress.append(self._episode_start_ns - self._max_wait_ns)
        # A topic that has fallen silent must not delay every frame from then on.
        awaited = [ns for ns in progress if latest_ns - ns <= self._max_gap_ns + self._max_wait_ns]
        return max(min(awaited, default=latest_ns), latest_ns - self._max_wait_ns)

    def _close_all(self) -> list[FrameInput]:
        if not self._latest_by_topic:
            return []
        return self._close_before(max(self._latest_by_topic.values()) // self._duration_ns + 1)

    def _close_before(self, stop_index: int) -> list[FrameInput]:
        closed = []
        while self._next_index < stop_index:
            frame = self._open.pop(self._next_index, None) or FrameInput()
            self._next_index += 1
            frame.end_ns = self._next_index * self._duration_ns
            frame.starts_episode, self._starts_episode = self._starts_episode, False
            frame.correction = self._tracker.correction_at(frame.end_ns - 1)
            closed.append(frame)
        return closed
