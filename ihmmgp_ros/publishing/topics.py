"""What goes out on each output topic, whether the node publishes it or `fit --record` stores it."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.factory import MessageFactory, make_header
from ihmmgp_ros.formats.messages.predicted_objects import PREDICTED_TYPES, PredictedObjects, TrackedObjects
from ihmmgp_ros.formats.messages.transforms import VIEW_FRAME
from ihmmgp_ros.publishing import own_messages
from ihmmgp_ros.publishing.path_messages import (
    PATHS_TYPE,
    predicted_objects,
    predicted_paths,
    with_added_paths,
)
from ihmmgp_ros.publishing.traffic_lights import TrafficLights
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult, LatestPaths, Paths, VelocityField
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID, Transform
from ihmmgp_ros.view.rviz.markers import MarkerBuilder
from ihmmgp_ros.view.rviz.viewpoint import Viewpoint

NODE_NAME = "ihmmgp"

TOPIC_TYPES = {
    "state": "ihmmgp_ros/msg/PatternState",
    "next_state": "ihmmgp_ros/msg/PatternDistribution",
    "forecast": "ihmmgp_ros/msg/PatternForecast",
    "sites": "ihmmgp_ros/msg/Sites",
    "signals": "ihmmgp_ros/msg/Signals",
    "field": "ihmmgp_ros/msg/VelocityField",
    "paths": PATHS_TYPE,
    "latest_paths": PATHS_TYPE,
    "markers": "visualization_msgs/msg/MarkerArray",
}
"""By name under the node's. Autoware's input adds `predicted_objects`, and a map `traffic_lights`."""

LATCHED_TOPICS = frozenset({"field"})
PATH_TOPICS = frozenset({"paths", "markers"})
"""The topics that need each frame's paths."""
ANSWER_TOPICS = frozenset({"latest_paths", "predicted_objects"})
"""The topics that publish one message for each tracker message."""

_WORLD_FRAMES = ("map", "odom", "earth", "world")  # by convention, none of these moves with a sensor
_WITHHELD = (
    "predicted_objects is withheld, since Autoware would take frame_id '{}' for map; "
    "publish tf, and set fixed_frame to the frame that the planner works in"
)


@dataclass
class PendingAnswer:
    """What `predicted_objects` still owes to one input message.

    Attributes:
        fallback: The message itself, if it must go out whether or not we can add paths.
        tracked: Its objects, if they are Autoware's.
        withheld: Why they were not published, or "".
    """

    fallback: Serialised | None
    tracked: TrackedObjects | None = None
    withheld: str = ""

    def pass_on(self) -> list[tuple[str, Serialised]]:
        """Return (topic, message) for a fallback that has not gone out. No later answer then repeats it."""
        if not (message := self.fallback):
            return []
        self.fallback = self.tracked = None
        return [("predicted_objects", message)]


class OutputTopics:
    """Turns a pipeline's results into messages."""

    def __init__(self, make: MessageFactory, pipeline: Pipeline, lights: TrafficLights | None = None) -> None:
        self._make = make
        self._pipeline = pipeline
        self._lights = lights
        self._markers = MarkerBuilder(make, pipeline.parameters)
        self._viewpoint = Viewpoint(pipeline.parameters.ego_frame)
        self._paths: Paths | None = None
        self._latest: FrameResult | None = None

    def pending_answer(self, message: Serialised) -> PendingAnswer:
        """Begin the answer to an input message. The caller must end it with `pass_on`, whatever happens."""
        is_kept = message.type_name in PREDICTED_TYPES and self._pipeline.parameters.keep_input_paths
        return PendingAnswer(message if is_kept else None)

    def answers(
        self, latest: LatestPaths, pending: PendingAnswer, wanted: Container[str]
    ) -> Iterator[tuple[str, Serialised]]:
        """Yield (topic, message) for one input message."""
        frame_id = latest.frame_id or DEFAULT_FRAME_ID
        if pending.tracked and "predicted_objects" in wanted:
            if not pending.fallback:
                if self._is_in(latest, DEFAULT_FRAME_ID):
                    yield "predicted_objects", predicted_objects(pending.tracked, latest, frame_id)
                else:
                    pending.withheld = _WITHHELD.format(frame_id)
            elif isinstance(pending.tracked, PredictedObjects) and (
                latest.placement or self._is_in(latest, *_WORLD_FRAMES)
            ):
                yield "predicted_objects", with_added_paths(pending.tracked, latest)
                pending.fallback = None
        yield from pending.pass_on()
        if "latest_paths" in wanted:
            yield "latest_paths", predicted_paths(latest.paths, latest.stamp_ns, frame_id, latest.origin)

    def messages(self, results: Sequence[FrameResult], wanted: Container[str]) -> Iterator[tuple[str, Any]]:
        """Yield (topic, message) for the wanted topics, given the results that the pipeline just returned."""
        for result in results:
            yield from self._of_frame(result, wanted)
        if results:
            self._latest = results[-1]
            yield from self.field_and_markers(results[-1], wanted)

    def field_and_markers(self, latest: FrameResult, wanted: Container[str]) -> Iterator[tuple[str, Any]]:
        """Yield the field and the markers, which are made only for the latest frame."""
        if "field" not in wanted and "markers" not in wanted:
            return
        pipeline, pattern_id = self._pipeline, latest.state.pattern_id
        field = pipeline.field(pattern_id if pattern_id in pipeline.filter.pattern_ids else None, quick=True)
        header, origin = self._header(latest), pipeline.origin
        if "field" in wanted:
            yield "field", own_messages.make_field(self._make, header, field, origin)
        if "markers" in wanted:
            fields = self._other_fields(latest) | {latest.site_id: field}
            yield (
                "markers",
                self._markers.build(header, latest, fields, origin, name_sites=pipeline.is_divided),
            )

    def field(self, pattern_id: int) -> Any:
        """Return the VelocityField of any site's pattern, or of the one that it was merged into.

        Raises:
            InputError: If there is no such pattern.
        """
        pipeline, latest = self._pipeline, self._latest
        field = pipeline.field(latest.merged.get(pattern_id, pattern_id) if latest else pattern_id)
        return own_messages.make_field(self._make, self._header(latest), field, pipeline.origin)

    def viewpoint(self, latest: FrameResult, child: str = VIEW_FRAME) -> Transform | None:
        """Return the static transform that RViz's camera follows, if it has changed."""
        pipeline = self._pipeline
        return self._viewpoint.update(latest, pipeline.frame_id or DEFAULT_FRAME_ID, pipeline.origin, child)

    def _is_in(self, latest: LatestPaths, *frame_ids: str) -> bool:
        """Whether an answer is in the model's frame, and that is one of these or the user's `fixed_frame`."""
        pipeline, name = self._pipeline, latest.frame_id.lstrip("/")
        trusted = ("", *frame_ids, pipeline.parameters.fixed_frame.lstrip("/"))
        return pipeline.frame_id in ("", name) and name in trusted

    def _other_fields(self, latest: FrameResult) -> dict[int, VelocityField]:
        fields = {}
        for seen in latest.sites:
            if seen.site.site_id != latest.site_id:
                with suppress(InputError):  # it has no pattern yet, or a later frame has merged it away
                    fields[seen.site.site_id] = self._pipeline.field(seen.state.pattern_id, quick=True)
        return fields

    def _of_frame(self, result: FrameResult, wanted: Container[str]) -> Iterator[tuple[str, Any]]:
        make, header = self._make, self._header(result)
        if "state" in wanted:
            yield "state", own_messages.make_state(make, header, result.state, result.merged)
        if "next_state" in wanted:
            yield "next_state", own_messages.make_distribution(make, header, **vars(result.next_state))
        if "forecast" in wanted:
            yield "forecast", own_messages.make_forecast(make, header, result.forecast)
        if "sites" in wanted:
            yield "sites", own_messages.make_sites(make, header, result, self._pipeline.origin)
        if "signals" in wanted:
            yield "signals", own_messages.make_signals(make, header, result.signals, self._pipeline.origin)
        if self._lights:
            states = self._lights.states(result.signals)  # even if unwanted, to notice a wrong map
            if "traffic_lights" in wanted:
                yield "traffic_lights", self._lights.message(make, result.frame.end_ns, states)
        # A frame without messages must not look like an empty road, so it repeats the last paths.
        if not result.frame.is_blind or result.frame.starts_episode or self._paths is None:
            self._paths = result.paths
        if "paths" in wanted and self._paths is not None:
            yield (
                "paths",
                predicted_paths(self._paths, result.frame.end_ns, header.frame_id, self._pipeline.origin),
            )

    def _header(self, result: FrameResult | None) -> Any:
        stamp_ns = result.frame.end_ns if result else 0
        return make_header(self._make, stamp_ns, self._pipeline.frame_id or DEFAULT_FRAME_ID)
