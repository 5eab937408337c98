"""The node, a thin driver that feeds the pipeline from topics and publishes its results, and its process."""

import gc
import heapq
import itertools
import logging
import signal
import time
import traceback
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import rclpy
from rcl_interfaces.msg import SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.logging import get_logger
from rclpy.node import Node
from rclpy.qos import QoSProfile
from rclpy.signals import SignalHandlerOptions

from ihmmgp_ros.errors import IhmmgpError, InputError, ParameterError
from ihmmgp_ros.formats.messages.autoware import TrackedObjects
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.plans import PLAN_TYPE
from ihmmgp_ros.formats.messages.track_types import read_tracks
from ihmmgp_ros.formats.messages.transforms import STATIC_TF_TOPIC, read_transforms
from ihmmgp_ros.publishing.topics import (
    ANSWER_TOPICS,
    LATCHED_TOPICS,
    NODE_NAME,
    PATH_TOPICS,
    OutputTopics,
    PendingAnswer,
)
from ihmmgp_ros.publishing.verdicts import OLDEST_ANSWER
from ihmmgp_ros.resources import version
from ihmmgp_ros.ros.node import declarations
from ihmmgp_ros.ros.node.backlog import Arrival, Backlog
from ihmmgp_ros.ros.node.health import Health
from ihmmgp_ros.ros.node.model_manager import ModelManager
from ihmmgp_ros.ros.node.publishers import Publishers, open_traffic_lights
from ihmmgp_ros.ros.node.subscriptions import Inbox, SilenceTimer, TfTopics, TrackSubscription
from ihmmgp_ros.ros.rclpy_messages import make_message
from ihmmgp_ros.ros.standalone import wait_for_acknowledgements
from ihmmgp_ros.srv import GetField
from ihmmgp_ros.traffic.parameters import run_parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import NO_PATTERN, FrameResult, LatestPaths
from ihmmgp_ros.traffic.tracks import TrackBatch, Transform

TICK = 0.1
"""Wall seconds between checks of the ROS graph, the input timeout and the saver."""
_REPORT_PERIOD = 1.0
_DELIVERY_WAIT = 1.0
"""Seconds for the last messages to arrive. Fast DDS may take 3 s to confirm them, too long for an exit."""
_LARGEST_ANSWER = 2**24  # bytes


@dataclass
class _Request:
    """A tracker's message that awaits its answer. `held_since` is when it began to wait for tf."""

    arrival: Arrival
    answer: PendingAnswer
    held_since: float | None = None


class IhmmgpNode(Node):  # type: ignore[misc]
    """Learns traffic patterns from tracks. Its owner spins it, and calls `work` in between.

    When it falls behind it sheds messages. With `keep_backlog` it answers late, until its queue is full.
    """

    def __init__(self, *, keep_backlog: bool = False) -> None:
        super().__init__(NODE_NAME)
        self.get_logger().info(f"ihmmgp {version()}")
        overrides = declarations.read_overrides(self)
        lanelet_map = run_parameters(overrides).lanelet_map
        self._lights = open_traffic_lights(self, lanelet_map) if lanelet_map else None
        self._manager = ModelManager(self, overrides, self._on_reset)
        self._use_pipeline(self._manager.pipeline)
        parameters = self._pipeline.parameters
        declarations.declare(self, parameters)
        self.add_on_set_parameters_callback(self._on_parameters)

        self._health = Health(self)
        self._outputs = Publishers(self, with_lights=self._lights is not None)
        self.create_service(GetField, "~/get_field", self._on_get_field)
        dropped = self._health.dropped_messages
        self._backlog = Backlog(
            dropped, lambda arrival: self._pass_on(self._request(arrival)), sheds_late=not keep_backlog
        )
        self._inputs = [
            TrackSubscription(self, name, parameters.input_type, dropped) for name in parameters.input_topics
        ]
        self._tf = TfTopics(self, [each.topic for each in self._inputs], self._on_static_transforms, dropped)
        self._wanted = self._outputs.wanted()
        self._silence = SilenceTimer(self, tick=TICK, patience=parameters.patience)
        self._plans = Inbox(self, "~/plan", PLAN_TYPE, QoSProfile(depth=1), Counter())
        self._unanswered = SilenceTimer(self, tick=TICK, patience=OLDEST_ANSWER)
        self._unstamped_topics: set[str] = set()

        wall_clock = Clock(clock_type=ClockType.STEADY_TIME)  # simulated time may stand still, or jump
        self.create_timer(TICK, self._on_tick, clock=wall_clock)
        self.create_timer(_REPORT_PERIOD, self._on_report, clock=wall_clock)

    def work(self) -> bool:
        """Process queued messages for at most one tick. Return whether any are left."""
        deadline = time.monotonic() + TICK
        self._gather()
        while self._backlog and (started := time.monotonic()) < deadline:
            arrival = self._backlog.pop(started)
            with self._catching_errors(arrival.topic):
                results = self._push(arrival)
                self._publish(results)
                self._health.count_work(received=arrival.received, started=started, frames=len(results))
            self._gather()
        return bool(self._backlog)

    def close(self) -> None:
        """Close the last frame, count what is left unread, save the model, and let subscribers catch up."""
        try:
            self._gather()
            self._backlog.abandon()
            self._flush()
            self._on_report()
            self._health.log_drops(self._pipeline)
        finally:
            deadline = time.monotonic() + _DELIVERY_WAIT
            self._manager.close()  # first, since the power may be about to go
            wait_for_acknowledgements(self.publishers, deadline)

    def destroy_node(self) -> Any:
        """Release the model file's lock too, even if the node was not closed."""
        # From Kilted on, rclpy's shutdown also destroys a node whose constructor has failed.
        if hasattr(self, "_manager") and self._manager.saver:
            self._manager.saver.store.release()
        return super().destroy_node()

    def _use_pipeline(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._topics = OutputTopics(make_message, pipeline, self._lights)
        self._unpublished_field: FrameResult | None = None

    def _gather(self) -> None:
        """Queue the received messages in the order of sending, so that tf and tracks stay in sequence."""
        for plan in self._plans.take()[-1:]:
            self._topics.plans.take_plan(plan.data)
        topics = [subscription.take() for subscription in self._inputs]
        for arrival in itertools.chain(*topics):
            self._silence.reset()
            self._health.count_arrival(arrival)
        self._backlog.extend(heapq.merge(self._tf.take(), *topics, key=lambda arrival: arrival.sent_ns))

    def _push(self, arrival: Arrival) -> list[FrameResult]:
        if not arrival.has_tracks:
            return self._pipeline.push_transforms(read_transforms(arrival.decode(), is_static=False))
        request, parameters = self._request(arrival), self._pipeline.parameters
        try:
            message = arrival.decode()
            batch = self._stamped(
                read_tracks(arrival.type_name, message, arrival.topic, parameters.vehicle_classes)
            )
            request.answer.tracked = message if isinstance(message, TrackedObjects) else None
            self._health.count_stamp(batch.stamp_ns)
            self._follow_subscribers()
            if not parameters.path_horizon:
                self._pass_on(request)
            is_wanted = self._wanted & ANSWER_TOPICS or self._topics.plans.has_plan
            reply = partial(self._answer, request) if is_wanted else None
            return self._pipeline.push(batch, reply)
        finally:
            self._pass_on(request)  # whatever went wrong, and without waiting for tf
            request.held_since = time.monotonic()

    def _follow_subscribers(self) -> None:
        self._wanted = self._outputs.wanted()
        self._pipeline.with_paths = bool(self._wanted & PATH_TOPICS)

    def _request(self, arrival: Arrival) -> _Request:
        return _Request(arrival, self._topics.pending_answer(Serialised(arrival.type_name, arrival.data)))

    def _answer(self, request: _Request, latest: LatestPaths) -> None:
        self._send(request, self._topics.answers(latest, request.answer, self._wanted))
        if self._topics.plans.has_plan:
            self._outputs.publish([("conflicts", self._topics.plans.check(request.arrival.topic, latest))])
            self._unanswered.reset()
        if request.answer.withheld:
            self._health.note("input", "withheld", request.answer.withheld, is_error=True)

    def _pass_on(self, request: _Request) -> None:
        self._send(request, request.answer.pass_on())

    def _send(self, request: _Request, answers: Iterable[tuple[str, Serialised]]) -> None:
        with self._catching_errors(request.arrival.topic):
            for answer in answers:
                self._outputs.publish([answer])
                self._health.answers.count_answer(request.arrival, held_since=request.held_since)

    def _stamped(self, batch: TrackBatch) -> TrackBatch:
        """Stamp a topic's batches with the node's time if it sends zeros. One zero may be a true start."""
        if batch.stamp_ns:
            self._unstamped_topics.discard(batch.topic)
        elif batch.topic in self._unstamped_topics:
            text = f"{batch.topic} has zero stamps, so the time of arrival is used; set header.stamp"
            self._health.note("input", "unstamped", text)
            return replace(batch, stamp_ns=self.get_clock().now().nanoseconds)
        else:
            self._unstamped_topics.add(batch.topic)
        return batch

    def _publish(self, results: list[FrameResult]) -> None:
        if not results:
            return
        with self._health.answers.saving():
            self._manager.note_learning()
        self._outputs.publish(self._topics.messages(results, self._wanted))
        if "markers" in self._wanted and (view := self._topics.viewpoint(results[-1], self._tf.view_frame)):
            self._tf.publish(view)
        self._unpublished_field = None if self._wanted >= LATCHED_TOPICS else results[-1]

    def _flush(self) -> None:
        with self._catching_errors("the last frame"):
            self._follow_subscribers()
            self._publish(self._pipeline.flush())

    @contextmanager
    def _catching_errors(self, source: str) -> Iterator[None]:
        """Report any exception in the diagnostics, so that no message can crash the node."""
        try:
            yield
        except IhmmgpError as error:
            self._health.dropped_messages["refused"] += 1
            self._health.note("input", f"{source} refused", f"{source}: {error}", is_error=True)
        except Exception:
            self._health.dropped_messages["failed"] += 1
            text = f"{source}: unexpected failure; please report it\n{traceback.format_exc()}"
            self._health.note("processing", "failure", text, is_error=True)

    def _on_static_transforms(self, transforms: list[Transform]) -> None:
        with self._catching_errors(STATIC_TF_TOPIC):
            self._publish(self._pipeline.push_transforms(transforms))

    def _on_tick(self) -> None:
        self._tf.follow_graph()
        for subscription in self._inputs:
            with self._catching_errors(subscription.topic):
                subscription.follow_graph()
                self._outputs.follow_input(subscription.type_name)

        if self._backlog.track_messages:
            self._silence.reset()
        elif self._silence.tick():
            self._flush()
        if self._topics.plans.has_plan and (self._unanswered.tick() or self._unanswered.has_run_out):
            problem = "no tracks are being answered; see /diagnostics, and that path_horizon is not 0"
            refusal = self._topics.plans.refuse(self.get_clock().now().nanoseconds, problem)
            self._outputs.publish([("conflicts", refusal)])
        if self._unpublished_field and self._outputs.wanted() >= LATCHED_TOPICS:
            with self._catching_errors("the latched field"):
                latest, self._unpublished_field = self._unpublished_field, None
                self._outputs.publish(self._topics.field_and_markers(latest, LATCHED_TOPICS))
        with self._health.answers.saving():
            self._manager.poll()

    def _on_get_field(self, request: GetField.Request, response: GetField.Response) -> GetField.Response:
        try:
            response.field, response.success = self._topics.field(request.pattern_id), True
        except InputError as error:
            response.field.pattern_id, response.message = NO_PATTERN, str(error)
        if response.success and response.field.pattern_id != request.pattern_id:
            response.message = f"pattern {request.pattern_id} was merged into {response.field.pattern_id}"
        return response

    def _on_report(self) -> None:
        if self._lights and self._lights.warning:
            self._health.note("input", "lanelet_map", self._lights.warning)
        if self._tf.problem:
            self._health.note("input", "tf", self._tf.problem)
        self._health.report(self._manager, self._inputs, self._backlog.track_messages)

    def _on_parameters(self, changes: list[Any]) -> SetParametersResult:
        if reason := declarations.refusal(changes, self._pipeline.parameters):
            return SetParametersResult(successful=False, reason=reason)
        for change in changes:
            if change.name == "learn":
                try:
                    with self._health.answers.saving():
                        self._manager.set_learn(learn=change.value)
                except IhmmgpError as error:
                    return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    def _on_reset(self) -> None:
        self._use_pipeline(self._manager.pipeline)
        self._on_static_transforms(list(self._tf.static.values()))


class _RosLogHandler(logging.Handler):
    """Hands the warnings of the ROS-free code to ROS's log."""

    def emit(self, record: logging.LogRecord) -> None:
        get_logger(NODE_NAME).warning(record.getMessage())


def _keep_freed_memory() -> None:
    """Stop glibc from returning each answer's memory to the kernel, whose page faults slow the next answer.

    Freeing one large block raises its dynamic thresholds; see mallopt(3).
    """
    np.empty(_LARGEST_ANSWER, np.uint8)


def run_node(args: Sequence[str], *, keep_backlog: bool = False) -> None:
    """Spin the node until SIGINT, SIGTERM or SIGHUP, then close its last frame and save its model."""
    # rclpy's own handlers would shut the context down before that last frame is published.
    signals: list[int] = []
    hangup = [] if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else [signal.SIGHUP]  # as nohup asks
    for number in (signal.SIGINT, signal.SIGTERM, *hangup):
        signal.signal(number, lambda received, _: signals.append(received))
    try:
        rclpy.init(args=list(args), signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise ParameterError(
            f"ROS cannot start with these arguments: {' '.join(str(error).split())}"
        ) from error

    logging.basicConfig(handlers=[_RosLogHandler()], force=True)
    try:
        node = IhmmgpNode(keep_backlog=keep_backlog)
        gc.freeze()  # or a full collection walks every imported module, and holds up a frame
        _keep_freed_memory()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        try:
            while not signals:
                executor.spin_once(timeout_sec=0.0 if node.work() else TICK)
        finally:
            node.close()
        node.destroy_node()
    finally:
        rclpy.shutdown()
