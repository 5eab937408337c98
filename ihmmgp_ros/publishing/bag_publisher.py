"""Stores a run as the node would have published it, beside its tracks."""

import logging
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.autoware import TrackedObjects
from ihmmgp_ros.formats.messages.point_cloud import make_cloud
from ihmmgp_ros.publishing.topics import (
    ANSWER_TOPICS,
    LATCHED_TOPICS,
    NODE_NAME,
    TOPIC_TYPES,
    OutputTopics,
    PendingAnswer,
)
from ihmmgp_ros.publishing.traffic_lights import TrafficLights
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult, LatestPaths, Reply
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID, TrackBatch

_EVERY_TOPIC = TOPIC_TYPES.keys() | ANSWER_TOPICS | {"traffic_lights"}

_logger = logging.getLogger(__name__)


class BagPublisher:
    """Writes a pipeline's input and output topics to a bag."""

    def __init__(self, bag: BagWriter, pipeline: Pipeline, lights: TrafficLights | None = None) -> None:
        self._bag = bag
        self._pipeline = pipeline
        self._topics = OutputTopics(bag.make, pipeline, lights)
        self._pending, self._stamp_ns = PendingAnswer(None), 0  # of the latest input
        self._has_warned = False

    def add_input(self, batch: TrackBatch, type_name: str | None, message: Any) -> Reply:
        """Store a batch as its original message, or as a cloud. Return the callback that stores its paths."""
        self.pass_on()
        self._bag.write_transforms(batch.transforms, batch.stamp_ns)
        if type_name is None:
            frame_id = batch.frame_id or self._pipeline.frame_id or DEFAULT_FRAME_ID
            message = make_cloud(self._bag.make, replace(batch, frame_id=frame_id))
        message = self._bag.serialise(message)
        self._bag.write(batch.topic, message, batch.stamp_ns)
        self._pending, self._stamp_ns = self._topics.pending_answer(message), batch.stamp_ns
        self._pending.tracked = message if isinstance(message, TrackedObjects) else None
        return partial(self._answer, self._pending)

    def pass_on(self) -> None:
        """Store the latest input as `predicted_objects`, if it must go out and has had no answer."""
        self._write(self._pending.pass_on(), self._stamp_ns)

    def add(self, result: FrameResult) -> None:
        """Store a frame's messages, at the time of its end."""
        if viewpoint := self._topics.viewpoint(result):
            self._bag.write_transforms([viewpoint], result.frame.end_ns)
        self._write(self._topics.messages([result], _EVERY_TOPIC), result.frame.end_ns)

    def _answer(self, pending: PendingAnswer, latest: LatestPaths) -> None:
        self._write(self._topics.answers(latest, pending, _EVERY_TOPIC), latest.stamp_ns)
        if pending.withheld and not self._has_warned:
            self._has_warned = True
            _logger.warning(pending.withheld)

    def _write(self, messages: Iterable[tuple[str, Any]], stamp_ns: int) -> None:
        for topic, message in messages:
            self._bag.write(f"/{NODE_NAME}/{topic}", message, stamp_ns, latched=topic in LATCHED_TOPICS)


@contextmanager
def open_bag_publisher(
    path: Path, pipeline: Pipeline, *, force: bool, inputs: Collection[Path]
) -> Iterator[BagPublisher]:
    """Record into an mcap bag, which embeds the definitions that a viewer needs."""
    lanelet_map = pipeline.parameters.lanelet_map
    lights = TrafficLights(lanelet_map) if lanelet_map else None
    with BagWriter(path, storage="mcap", force=force, inputs=inputs) as bag:
        bag.note_projection(pipeline.projection)
        publisher = BagPublisher(bag, pipeline, lights)
        yield publisher
        publisher.pass_on()
    if lights and lights.warning:
        _logger.warning(lights.warning)
