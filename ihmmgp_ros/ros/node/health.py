"""Watches the node's input, latency and model, and says what is wrong, on /diagnostics and in the log."""

import statistics
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from ihmmgp_ros.formats.messages.cdr import stamp_of
from ihmmgp_ros.ros.node.backlog import Arrival
from ihmmgp_ros.ros.node.model_manager import ModelManager
from ihmmgp_ros.ros.node.publishers import advertise
from ihmmgp_ros.ros.node.subscriptions import TrackSubscription
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_LOG_PERIOD = 30.0  # s between lines on one subject
_EXPIRY = 5.0  # s for which a problem is still published after it was last noted

_PERIOD_WINDOW = 20  # messages
_KEPT_SAVES = 100  # calls into the saver, which is polled ten times a second
_ADVICE = {
    "late tf": "check the localisation, or lower max_wait",
    "saving": "raise save_period",
    "load": "slow the input, set region, or close RViz",
}

_SILENCE = 3.0  # s without a message before a warning
_START_UP = 15.0  # s for a first message, since a launch starts all its programs at once
_MAX_LATENCY = 1.0  # s that a message may wait
# Among the pipeline's warnings.
_INPUT_SUBJECTS = ("velocity", "region", "transform", "frame", "drift", "ghosts", "lanes", "localisation")


@dataclass(frozen=True)
class _Problem:
    text: str
    is_error: bool
    noted: float


class AnswerLatency:
    """Times each answer from its message's arrival, and finds why one took longer than the tracker's period.

    Times are monotonic.
    """

    def __init__(self) -> None:
        self._arrivals: defaultdict[str, deque[tuple[float, float]]] = defaultdict(
            lambda: deque(maxlen=_PERIOD_WINDOW)
        )
        self._saves: deque[tuple[float, float]] = deque(maxlen=_KEPT_SAVES)
        self._slowest: dict[str, tuple[float, str]] = {}

    @contextmanager
    def saving(self) -> Iterator[None]:
        """Time a call into the saver."""
        started = time.monotonic()
        yield
        self._saves.append((started, time.monotonic()))

    def count_arrival(self, arrival: Arrival) -> None:
        """Note a tracker's message, even one that will be shed."""
        self._arrivals[arrival.topic].append(
            (stamp_of(arrival.data) / NANOSECONDS, arrival.received - arrival.queued)
        )

    def count_answer(self, arrival: Arrival, *, held_since: float | None = None) -> None:
        """Note that a message has just been answered, and since when it had been held for tf."""
        now, arrived = time.monotonic(), arrival.received - arrival.queued
        ready = now if held_since is None else held_since
        saving = sum(max(min(end, ready) - max(start, arrived), 0.0) for start, end in self._saves)
        shares = {"late tf": now - ready, "saving": saving, "load": ready - arrived - saving}
        slowest = now - arrived, max(shares, key=shares.__getitem__)
        self._slowest[arrival.topic] = max(slowest, self._slowest.get(arrival.topic, slowest))

    def report(self) -> tuple[float, str]:
        """Return the seconds of the slowest answer since the last call, and a warning if one was late."""
        slowest, self._slowest = self._slowest, {}
        warnings = [
            f"answers to {topic} take up to {1e3 * seconds:.0f} ms, "
            f"over its period of {1e3 * period:.0f} ms, because of {cause}; {_ADVICE[cause]}"
            for topic, (seconds, cause) in slowest.items()
            if seconds > (period := self._period(topic))
        ]
        return max(slowest.values(), default=(0.0, ""))[0], " | ".join(warnings)

    def _period(self, topic: str) -> float:
        """By the stamps or by the arrivals, whichever is longer, since a replay may be fast or slow."""
        steps = [max(b[0] - a[0], b[1] - a[1]) for a, b in pairwise(self._arrivals[topic])]
        return statistics.median(steps) if steps else float("inf")


@dataclass
class _Interval:
    """What happened since the last report."""

    started: float = field(default_factory=time.monotonic)
    messages: int = 0
    frames: int = 0
    busy: float = 0.0
    latency: float = 0.0


class Health:
    """Collects counts, latencies and problems, and reports them by part: "input", "processing" or "model".

    Attributes:
        answers: Where answers and saves are timed.
        dropped_messages: How many whole messages were not used, by cause.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self._publisher = advertise(node, "/diagnostics", "diagnostic_msgs/msg/DiagnosticArray", 10)
        self._problems: dict[tuple[str, str], _Problem] = {}  # by part and subject
        self._logged: dict[tuple[str, str], float] = {}
        self.answers = AnswerLatency()
        self.dropped_messages: Counter[str] = Counter()
        self._started = time.monotonic()
        self._interval = _Interval()
        self._frames = 0
        self._last_arrival: dict[str, float] = {}
        self._latest_stamp_ns: int | None = None
        self._stamp_changed = self._started
        self._reported_drops: dict[str, Counter[str]] = {"samples": Counter(), "messages": Counter()}

    def note(self, part: str, subject: str, text: str, *, is_error: bool = False) -> None:
        """Report a problem. It expires unless it is noted again."""
        now, key = time.monotonic(), (part, subject)
        self._problems[key] = _Problem(text, is_error, now)
        if key not in self._logged or now - self._logged[key] >= _LOG_PERIOD:
            self._logged[key] = now
            # rclpy ties a severity to each line of code that logs.
            if is_error:
                self._node.get_logger().error(text)
            else:
                self._node.get_logger().warning(text)

    def count_arrival(self, arrival: Arrival) -> None:
        """Note a message from the middleware."""
        self._interval.messages += 1
        self._last_arrival[arrival.topic] = time.monotonic()
        self.answers.count_arrival(arrival)

    def count_stamp(self, stamp_ns: int) -> None:
        """Note the time that a message gave."""
        if stamp_ns != self._latest_stamp_ns:
            self._latest_stamp_ns, self._stamp_changed = stamp_ns, time.monotonic()
        elif time.monotonic() - self._stamp_changed > _SILENCE:
            text = f"stamps have been stuck at {stamp_ns / 1e9:.3f} s for a while; is the clock paused?"
            self.note("input", "paused", text)

    def count_work(self, *, received: float, started: float, frames: int) -> None:
        """Note that a message has just been dealt with. The times are monotonic."""
        now, interval = time.monotonic(), self._interval
        interval.frames += frames
        interval.busy += now - started
        interval.latency = max(interval.latency, now - received)
        self._frames += frames

    def log_drops(self, pipeline: Pipeline) -> None:
        """Log the run's total drops, which the throttled log lines may have left out."""
        for unit, dropped in (("samples", pipeline.dropped), ("messages", self.dropped_messages)):
            if +dropped:
                self._node.get_logger().warning(f"dropped {unit} in all: {describe_drops(+dropped)}")

    def report(self, manager: ModelManager, subscriptions: Sequence[TrackSubscription], waiting: int) -> None:
        """Look for problems, and publish the diagnostics."""
        pipeline, saver = manager.pipeline, manager.saver
        interval, self._interval = self._interval, _Interval()
        for subscription in subscriptions:
            self._check_silence(subscription)
        self._check_drops("samples", pipeline.dropped)
        self._check_drops("messages", self.dropped_messages)
        if interval.latency > _MAX_LATENCY:
            text = (
                f"falling behind: messages wait {interval.latency:.1f} s; "
                "slow the input, set region, or close RViz"
            )
            self.note("processing", "behind", text)
        slowest_answer, lateness = self.answers.report()
        if lateness:
            self.note("processing", "late", lateness)
        for subject, warning in pipeline.warnings().items():
            self.note("input" if subject in _INPUT_SUBJECTS else "model", subject, warning)
        if saver and saver.failure:
            self.note("model", "save", saver.failure, is_error=True)
        if saver and saver.store.fallback_reason:
            self.note("model", "fallback", saver.store.fallback_reason)

        now = self._interval.started
        sites = pipeline.learner.site_map.sites.values()  # describing a thousand would hold up an answer
        figures: dict[str, dict[str, Any]] = {
            "input": {
                "messages per second": f"{interval.messages / (now - interval.started):.1f}",
                **{f"dropped samples: {cause}": n for cause, n in pipeline.dropped.items()},
                **{f"dropped messages: {cause}": n for cause, n in self.dropped_messages.items()},
                **{f"set aside: {what}": n for what, n in pipeline.set_aside.items()},
            },
            "processing": {
                "frames": self._frames,
                "ms per frame": f"{1e3 * interval.busy / interval.frames if interval.frames else 0:.2f}",
                "longest latency in ms": f"{1e3 * interval.latency:.1f}",
                "slowest answer in ms": f"{1e3 * slowest_answer:.1f}",
                "messages waiting": waiting,
            },
            "model": {
                "sites": len(sites),
                "patterns": sum(len(site.pattern_ids) for site in sites),
                "basis points": getattr(pipeline.filter.fields, "basis_size", 0),
                "learning": pipeline.learn,
                "frame_id": pipeline.frame_id,
                "file": manager.destination,
            },
        }
        self._problems = {key: found for key, found in self._problems.items() if now - found.noted < _EXPIRY}
        array = DiagnosticArray(status=[self._status(part, values) for part, values in figures.items()])
        array.header.stamp = self._node.get_clock().now().to_msg()
        self._publisher.publish(array)

    def _status(self, part: str, figures: Mapping[str, Any]) -> DiagnosticStatus:
        problems = [problem for (its_part, _), problem in self._problems.items() if its_part == part]
        level = DiagnosticStatus.WARN if problems else DiagnosticStatus.OK
        name = self._node.get_fully_qualified_name()
        return DiagnosticStatus(
            level=DiagnosticStatus.ERROR if any(problem.is_error for problem in problems) else level,
            name=f"{name.lstrip('/')}: {part}",
            hardware_id=name,
            message=" | ".join(problem.text for problem in problems) or "OK",
            values=[KeyValue(key=key, value=str(value)) for key, value in figures.items()],
        )

    def _check_silence(self, subscription: TrackSubscription) -> None:
        topic = subscription.topic
        silence = time.monotonic() - self._last_arrival.get(topic, self._started)
        is_awaited = topic not in self._last_arrival and time.monotonic() - subscription.since < _START_UP
        if silence < _SILENCE or is_awaited:
            self._problems.pop(("input", topic), None)
        else:
            cause = subscription.problem or f"{topic} has a publisher that sends nothing; is it paused?"
            self.note("input", topic, f"no input for {silence:.0f} s: {cause}")

    def _check_drops(self, unit: str, dropped: Counter[str]) -> None:
        if recent := dropped - self._reported_drops[unit]:
            self.note("input", unit, f"dropped {unit}: {describe_drops(recent)}")
        self._reported_drops[unit] = dropped.copy()
