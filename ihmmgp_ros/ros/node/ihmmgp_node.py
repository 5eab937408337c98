"""The node: a thin driver that feeds the pipeline from topics, and publishes its results."""

import heapq
import itertools
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.clock import Clock, ClockType
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.formats.messages.tracked_objects import TrackedObjects
from ihmmgp_ros.formats.messages.transforms import STATIC_TF_TOPIC
from ihmmgp_ros.formats.model_file import ModelFileError, load_model
from ihmmgp_ros.publishing.topics import ANSWER_TOPICS, LATCHED_TOPICS, NODE_NAME, PATH_TOPICS, OutputTopics
from ihmmgp_ros.ros.node import declarations
from ihmmgp_ros.ros.node.backlog import Arrival, Backlog
from ihmmgp_ros.ros.node.decoding import decode_tracks, decode_transforms
from ihmmgp_ros.ros.node.health import Health
from ihmmgp_ros.ros.node.publishers import Publishers
from ihmmgp_ros.ros.node.saver import Saver
from ihmmgp_ros.ros.node.subscriptions import TrackSubscription
from ihmmgp_ros.ros.node.tf_topics import TfTopics
from ihmmgp_ros.ros.rclpy_messages import make_message
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult, LatestPaths
from ihmmgp_ros.traffic.tracks import TrackBatch, Transform

TICK = 0.1
"""Wall seconds between looks at the graph, the input's silence and the saver."""
_REPORT_PERIOD = 1.0


class IhmmgpNode(Node):  # type: ignore[misc]
    """Learns traffic patterns from tracks. Its owner spins it, and calls `work` in between."""

    def __init__(self) -> None:
        super().__init__(NODE_NAME)
        self._saver: Saver | None = None
        self._drive(self._first_pipeline(declarations.read_overrides(self)))
        parameters = self._pipeline.parameters
        declarations.declare(self, parameters)
        self.add_on_set_parameters_callback(self._on_parameters)

        self._health = Health(self)
        self._outputs = Publishers(self)
        dropped = self._health.dropped_messages
        self._backlog = Backlog(dropped)
        self._tf = TfTopics(self, self._on_static_transforms, dropped)
        self._inputs = [TrackSubscription(self, name, dropped) for name in parameters.input_topics]
        self._wanted = self._outputs.wanted()
        self._silent_ticks = 0
        self._unstamped_topics: set[str] = set()

        # In a group of its own, so that frames go on while it waits for the disk.
        self.create_service(Trigger, "~/save", self._on_save, callback_group=MutuallyExclusiveCallbackGroup())
        self.create_service(Trigger, "~/reset", self._on_reset)
        wall_clock = Clock(clock_type=ClockType.STEADY_TIME)  # simulated time may stand still, or jump
        self.create_timer(TICK, self._on_tick, clock=wall_clock)
        self.create_timer(_REPORT_PERIOD, self._on_report, clock=wall_clock)

    def work(self) -> bool:
        """Deal with the messages that wait, for a tick at most. Return whether any are left."""
        deadline = time.monotonic() + TICK
        self._gather()
        while self._backlog and (started := time.monotonic()) < deadline:
            arrival = self._backlog.pop(started)
            with self._surviving(arrival.topic):
                results = self._push(arrival)
                self._publish(results)
                self._health.count_work(received=arrival.received, started=started, frames=len(results))
            self._gather()
        return bool(self._backlog)

    def close(self) -> None:
        """Close the last frame, and save the model."""
        self._flush()
        if self._saver:
            self._saver.close(self._pipeline)
            if self._saver.failure:
                raise ModelFileError(self._saver.failure)

    def _first_pipeline(self, overrides: dict[str, Any]) -> Pipeline:
        parameters = Parameters().updated(overrides)
        if parameters.model_path:
            path = Path(parameters.model_path).expanduser()
            self._saver = Saver(path, parameters.save_period)
            if path.exists():
                pipeline = load_model(path, **overrides)
                self.get_logger().info(f"loaded {_pattern_count(pipeline)} patterns from {path}")
                return pipeline
            if not parameters.learn:
                raise ModelFileError(f"learn is false, but there is no model at {path}; check model_path")
            self.get_logger().info(f"starting a new model, to be saved at {path}")
        return Pipeline(parameters)

    def _drive(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._topics = OutputTopics(make_message, pipeline)
        self._unpictured: FrameResult | None = None

    def _gather(self) -> None:
        """Queue what has come in the order of sending, so that tf keeps step with the tracks."""
        topics = [subscription.take() for subscription in self._inputs]
        for arrival in itertools.chain(*topics):
            self._silent_ticks = 0
            self._health.count_arrival(arrival.topic)
        self._backlog.extend(heapq.merge(self._tf.take(), *topics, key=lambda arrival: arrival.sent_ns))

    def _push(self, arrival: Arrival) -> list[FrameResult]:
        if not arrival.has_tracks:
            return self._pipeline.push_transforms(decode_transforms(arrival))
        batch, tracked = decode_tracks(arrival)
        batch = self._stamped(batch)
        self._health.count_stamp(batch.stamp_ns)
        self._wanted = self._outputs.wanted()
        self._pipeline.with_paths = bool(self._wanted & PATH_TOPICS)
        reply = partial(self._answer, arrival, tracked) if self._wanted & ANSWER_TOPICS else None
        return self._pipeline.push(batch, reply)

    def _answer(self, arrival: Arrival, tracked: TrackedObjects | None, latest: LatestPaths) -> None:
        with self._surviving(arrival.topic):
            self._outputs.publish(self._topics.answers(latest, tracked, self._wanted))
            self._health.count_answer(received=arrival.received)

    def _stamped(self, batch: TrackBatch) -> TrackBatch:
        """Give the node's time to a topic that sends none. A single zero may be a recording's true start."""
        if batch.stamp_ns:
            self._unstamped_topics.discard(batch.topic)
        elif batch.topic in self._unstamped_topics:
            text = f"{batch.topic} has zero stamps, so the time of arrival stands in; set header.stamp"
            self._health.diagnostics.note("input", "unstamped", text)
            return replace(batch, stamp_ns=self.get_clock().now().nanoseconds)
        else:
            self._unstamped_topics.add(batch.topic)
        return batch

    def _publish(self, results: list[FrameResult]) -> None:
        if not results:
            return
        self._note_learning()
        self._outputs.publish(self._topics.messages(results, self._wanted))
        if "markers" in self._wanted and (view := self._topics.viewpoint(results[-1], self._tf.view_frame)):
            self._tf.publish(view)
        self._unpictured = None if self._wanted >= LATCHED_TOPICS else results[-1]

    def _note_learning(self) -> None:
        if self._saver and self._pipeline.learn:
            self._saver.is_stale = True

    def _flush(self) -> None:
        with self._surviving("the last frame"):
            self._publish(self._pipeline.flush())

    @contextmanager
    def _surviving(self, source: str) -> Iterator[None]:
        """No message may end the node."""
        try:
            yield
        except IhmmgpError as error:
            self._health.dropped_messages["refused"] += 1
            self._health.diagnostics.note("input", f"{source} refused", f"{source}: {error}", is_error=True)
        except Exception:
            self._health.dropped_messages["failed"] += 1
            text = f"{source}: unexpected failure; please report it\n{traceback.format_exc()}"
            self._health.diagnostics.note("processing", "failure", text, is_error=True)

    def _on_static_transforms(self, transforms: list[Transform]) -> None:
        with self._surviving(STATIC_TF_TOPIC):
            self._publish(self._pipeline.push_transforms(transforms))

    def _on_tick(self) -> None:
        for subscription in self._inputs:
            with self._surviving(subscription.topic):
                subscription.follow_graph()
                self._outputs.follow_input(subscription.type_name)

        # Counting ticks, and not time, keeps a stall of this process from passing for silence.
        self._silent_ticks = 0 if self._backlog.track_messages else self._silent_ticks + 1
        if self._silent_ticks == round(self._pipeline.parameters.patience / TICK):
            self._flush()
        if self._unpictured and self._outputs.wanted() >= LATCHED_TOPICS:
            with self._surviving("the latched field"):
                latest, self._unpictured = self._unpictured, None
                self._outputs.publish(self._topics.pictures(latest, LATCHED_TOPICS))
        if self._saver:
            self._saver.poll(self._pipeline)

    def _on_report(self) -> None:
        self._health.report(self._pipeline, self._inputs, self._saver, self._backlog.track_messages)

    def _on_parameters(self, changes: list[Any]) -> SetParametersResult:
        if reason := declarations.refusal(changes, self._pipeline.parameters):
            return SetParametersResult(successful=False, reason=reason)
        for change in changes:
            if change.name == "learn":
                self._pipeline.learn = change.value
        return SetParametersResult(successful=True)

    async def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self._saver is None:
            response.message = "model_path is not set; restart the node with it"
            return response
        saved = Future(executor=self.executor)
        self._saver.request(saved.set_result)
        failure = await saved
        response.success, response.message = not failure, failure or f"saved to {self._saver.path}"
        return response

    def _on_reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        forgotten = _pattern_count(self._pipeline)
        self._drive(Pipeline(replace(self._pipeline.parameters, learn=self._pipeline.learn)))
        self._on_static_transforms(list(self._tf.static.values()))
        self._note_learning()
        response.success, response.message = True, f"forgot {forgotten} patterns"
        self.get_logger().info(response.message)
        return response


def _pattern_count(pipeline: Pipeline) -> int:
    return sum(len(site.pattern_ids) for site in pipeline.sites)
