"""Stores a run as the node would have published it, beside its tracks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ihmmgp_ros.formats.bag_writer import BagWriter
from ihmmgp_ros.formats.track_messages import make_cloud
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult
from ihmmgp_ros.traffic.tracks import TrackBatch
from ihmmgp_ros.view.topics import (
    DEFAULT_FRAME_ID,
    LATCHED_TOPICS,
    NODE_NAME,
    PATH_TOPICS,
    TOPIC_TYPES,
    OutputTopics,
)

_EVERY_TOPIC = TOPIC_TYPES.keys() | PATH_TOPICS


class Recorder:
    """Writes a pipeline's input and output topics to a bag."""

    def __init__(self, bag: BagWriter, pipeline: Pipeline) -> None:
        self._bag = bag
        self._pipeline = pipeline
        self._topics = OutputTopics(bag.make, pipeline)

    def add_input(self, batch: TrackBatch, type_name: str | None, message: Any) -> None:
        """Store a batch as the message that it came in or, from a table, as a point cloud."""
        if type_name is None:
            frame_id = batch.frame_id or self._pipeline.frame_id or DEFAULT_FRAME_ID
            message = make_cloud(self._bag.make, replace(batch, frame_id=frame_id))
        else:
            self._topics.remember(batch, type_name, message)
        self._bag.write(batch.topic, message, batch.stamp_ns)

    def add_results(self, results: Sequence[FrameResult]) -> None:
        """Store the results that the pipeline just returned, each at its frame's end."""
        for result in results:
            for topic, message in self._topics.messages([result], _EVERY_TOPIC):
                name = f"/{NODE_NAME}/{topic}"
                self._bag.write(name, message, result.frame.end_ns, latched=topic in LATCHED_TOPICS)
