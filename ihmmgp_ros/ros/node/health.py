"""Monitors the node's input, latency and model for the diagnostics."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from rclpy.node import Node

from ihmmgp_ros.ros.node.backlog import Arrival
from ihmmgp_ros.ros.node.diagnostics import Diagnostics
from ihmmgp_ros.ros.node.latency import AnswerLatency
from ihmmgp_ros.ros.node.model_manager import ModelManager
from ihmmgp_ros.ros.node.subscriptions import TrackSubscription
from ihmmgp_ros.traffic.intake.plausibility import describe_drops
from ihmmgp_ros.traffic.pipeline import Pipeline

_SILENCE = 3.0  # s without a message before a warning
_START_UP = 15.0  # s for a first message, since a launch starts all its programs at once
_MAX_LATENCY = 1.0  # s that a message may wait
# Among the pipeline's warnings.
_INPUT_SUBJECTS = ("velocity", "region", "transform", "frame", "drift", "ghosts", "lanes", "localisation")


@dataclass
class _Interval:
    """What happened since the last report."""

    started: float = field(default_factory=time.monotonic)
    messages: int = 0
    frames: int = 0
    busy: float = 0.0
    latency: float = 0.0


class Health:
    """Collects message counts and latencies, and reports them with any problems.

    Attributes:
        diagnostics: Where problems are noted.
        answers: Where answers and saves are timed.
        dropped_messages: How many whole messages were not used, by cause.
    """

    def __init__(self, node: Node) -> None:
        self._node = node
        self.diagnostics = Diagnostics(node)
        self.answers = AnswerLatency()
        self.dropped_messages: Counter[str] = Counter()
        self._started = time.monotonic()
        self._interval = _Interval()
        self._frames = 0
        self._last_arrival: dict[str, float] = {}
        self._latest_stamp_ns: int | None = None
        self._stamp_changed = self._started
        self._reported_drops: dict[str, Counter[str]] = {"samples": Counter(), "messages": Counter()}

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
            self.diagnostics.note("input", "paused", text)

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
            self.diagnostics.note("processing", "behind", text)
        slowest_answer, lateness = self.answers.report()
        if lateness:
            self.diagnostics.note("processing", "late", lateness)
        for subject, warning in pipeline.warnings().items():
            self.diagnostics.note("input" if subject in _INPUT_SUBJECTS else "model", subject, warning)
        if saver and saver.failure:
            self.diagnostics.note("model", "save", saver.failure, is_error=True)
        if saver and saver.store.fallback_reason:
            self.diagnostics.note("model", "fallback", saver.store.fallback_reason)

        seconds = self._interval.started - interval.started
        sites = pipeline.learner.site_map.sites.values()  # describing a thousand would hold up an answer
        self.diagnostics.publish(
            {
                "input": {
                    "messages per second": f"{interval.messages / seconds:.1f}",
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
        )

    def _check_silence(self, subscription: TrackSubscription) -> None:
        topic = subscription.topic
        silence = time.monotonic() - self._last_arrival.get(topic, self._started)
        is_awaited = topic not in self._last_arrival and time.monotonic() - subscription.since < _START_UP
        if silence < _SILENCE or is_awaited:
            self.diagnostics.clear("input", topic)
        else:
            cause = subscription.problem or f"{topic} has a publisher that sends nothing; is it paused?"
            self.diagnostics.note("input", topic, f"no input for {silence:.0f} s: {cause}")

    def _check_drops(self, unit: str, dropped: Counter[str]) -> None:
        if recent := dropped - self._reported_drops[unit]:
            self.diagnostics.note("input", unit, f"dropped {unit}: {describe_drops(recent)}")
        self._reported_drops[unit] = dropped.copy()
