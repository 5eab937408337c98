"""What goes out on each output topic, whether the node publishes it or `fit --record` stores it."""

from collections.abc import Container, Iterator, Sequence
from contextlib import suppress
from typing import Any

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.factory import MessageFactory, make_header
from ihmmgp_ros.formats.messages.transforms import VIEW_FRAME
from ihmmgp_ros.publishing import own_messages
from ihmmgp_ros.publishing.predicted_objects import PredictedObjects, predicted_type
from ihmmgp_ros.traffic.intake.assembly import qualified_ids
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult, VelocityField
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID, TrackBatch, Transform
from ihmmgp_ros.view.rviz.markers import MarkerPainter
from ihmmgp_ros.view.rviz.viewpoint import Viewpoint

NODE_NAME = "ihmmgp"

TOPIC_TYPES = {
    "state": "ihmmgp_ros/msg/PatternState",
    "next_state": "ihmmgp_ros/msg/PatternDistribution",
    "forecast": "ihmmgp_ros/msg/PatternForecast",
    "sites": "ihmmgp_ros/msg/Sites",
    "field": "ihmmgp_ros/msg/VelocityField",
    "paths": "ihmmgp_ros/msg/PredictedPaths",
    "markers": "visualization_msgs/msg/MarkerArray",
}
"""Under the node's name. `predicted_objects` joins them once the input turns out to be Autoware's."""

LATCHED_TOPICS = frozenset({"field"})
PATH_TOPICS = frozenset({"paths", "predicted_objects", "markers"})


class OutputTopics:
    """Turns a pipeline's results into messages."""

    def __init__(self, make: MessageFactory, pipeline: Pipeline) -> None:
        self._make = make
        self._pipeline = pipeline
        self._painter = MarkerPainter(make, pipeline.parameters)
        self._viewpoint = Viewpoint(pipeline.parameters.ego_frame)
        self._predicted_objects: PredictedObjects | None = None

    def remember(self, batch: TrackBatch, type_name: str, message: Any) -> None:
        """Note an input message before its batch is pushed: Autoware's objects go out again, with paths."""
        output_type = predicted_type(type_name)
        if output_type is None or not self._pipeline.parameters.path_horizon:
            return
        self._predicted_objects = self._predicted_objects or PredictedObjects(self._make, output_type)
        if output_type == self._predicted_objects.type_name:
            track_ids = qualified_ids(batch, self._pipeline.parameters).tolist()
            self._predicted_objects.remember(batch, track_ids, message)

    def messages(self, results: Sequence[FrameResult], wanted: Container[str]) -> Iterator[tuple[str, Any]]:
        """Yield (topic, message) for the wanted topics, given the results that the pipeline just returned."""
        for result in results:
            yield from self._of_frame(result, wanted)
        if results:
            yield from self.pictures(results[-1], wanted)

    def pictures(self, latest: FrameResult, wanted: Container[str]) -> Iterator[tuple[str, Any]]:
        """Yield the field and the markers. They show the present, so only the latest frame has them."""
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
                self._painter.paint(header, latest, fields, origin, name_sites=pipeline.is_divided),
            )

    def viewpoint(self, latest: FrameResult, child: str = VIEW_FRAME) -> Transform | None:
        """Return the static transform that RViz's camera follows, if it has changed."""
        pipeline = self._pipeline
        return self._viewpoint.update(latest, pipeline.frame_id or DEFAULT_FRAME_ID, pipeline.origin, child)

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
        if result.paths is None:
            return
        if "paths" in wanted:
            yield "paths", own_messages.make_paths(make, header, result.paths, self._pipeline.origin)
        if "predicted_objects" in wanted and self._predicted_objects:
            objects = self._predicted_objects.make(result.paths, result.frame, header.frame_id)
            yield "predicted_objects", objects

    def _header(self, result: FrameResult) -> Any:
        return make_header(self._make, result.frame.end_ns, self._pipeline.frame_id or DEFAULT_FRAME_ID)
