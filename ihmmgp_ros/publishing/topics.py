"""What goes out on each output topic, whether the node publishes it or `fit --record` stores it."""

from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.messages.autoware import PREDICTED_TYPES, PredictedObjects, TrackedObjects
from ihmmgp_ros.formats.messages.cdr import Serialised
from ihmmgp_ros.formats.messages.factory import MessageFactory, make_header
from ihmmgp_ros.formats.messages.transforms import VIEW_FRAME
from ihmmgp_ros.publishing.path_messages import (
    PATHS_TYPE,
    predicted_objects,
    predicted_paths,
    with_added_paths,
)
from ihmmgp_ros.publishing.traffic_lights import TrafficLights
from ihmmgp_ros.publishing.verdicts import PlanChecker
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import (
    Forecast,
    FrameResult,
    LatestPaths,
    Paths,
    PatternState,
    Signals,
    SiteResult,
    VelocityField,
)
from ihmmgp_ros.traffic.tracks import DEFAULT_FRAME_ID, Transform
from ihmmgp_ros.view.rviz.markers import MarkerBuilder, Viewpoint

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

_Origin = tuple[float, float]
"""The map position of the header frame's (0, 0)."""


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
    """Turns a pipeline's results into messages.

    Attributes:
        plans: It makes the messages of `conflicts`, which only a live node has.
    """

    def __init__(self, make: MessageFactory, pipeline: Pipeline, lights: TrafficLights | None = None) -> None:
        self.plans = PlanChecker(make, pipeline)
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
            yield "field", _make_field(self._make, header, field, origin)
        if "markers" in wanted:
            fields = self._other_fields(latest) | {latest.site_id: field}
            plan = (verdict.route, verdict.conflicts) if (verdict := self.plans.latest) else None
            array = self._markers.build(
                header, latest, fields, origin, name_sites=pipeline.is_divided, plan=plan
            )
            yield "markers", array

    def field(self, pattern_id: int) -> Any:
        """Return the VelocityField of any site's pattern, or of the one that it was merged into.

        Raises:
            InputError: If there is no such pattern.
        """
        pipeline, latest = self._pipeline, self._latest
        field = pipeline.field(latest.merged.get(pattern_id, pattern_id) if latest else pattern_id)
        return _make_field(self._make, self._header(latest), field, pipeline.origin)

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
        make, header, origin = self._make, self._header(result), self._pipeline.origin
        if "state" in wanted:
            yield "state", _make_state(make, header, result.state, result.merged)
        if "next_state" in wanted:
            yield "next_state", _make_distribution(make, header, **vars(result.next_state))
        if "forecast" in wanted:
            yield "forecast", _make_forecast(make, header, result.forecast)
        if "sites" in wanted:
            yield "sites", _make_sites(make, header, result, origin)
        if "signals" in wanted:
            yield "signals", _make_signals(make, header, result.signals, origin)
        if self._lights:
            states = self._lights.states(result.signals)  # even if unwanted, to notice a wrong map
            if "traffic_lights" in wanted:
                yield "traffic_lights", self._lights.message(make, result.frame.end_ns, states)
        # A frame without messages must not look like an empty road, so it repeats the last paths.
        if not result.frame.is_blind or result.frame.starts_episode or self._paths is None:
            self._paths = result.paths
        if "paths" in wanted and self._paths is not None:
            yield "paths", predicted_paths(self._paths, result.frame.end_ns, header.frame_id, origin)

    def _header(self, result: FrameResult | None) -> Any:
        stamp_ns = result.frame.end_ns if result else 0
        return make_header(self._make, stamp_ns, self._pipeline.frame_id or DEFAULT_FRAME_ID)


def _make_state(make: MessageFactory, header: Any, state: PatternState, merged: Mapping[int, int]) -> Any:
    """Return a PatternState."""
    return make(
        "ihmmgp_ros/msg/PatternState",
        header=header,
        merged_ids=np.array(list(merged), np.int32),
        merged_into=np.array(list(merged.values()), np.int32),
        **vars(state),
    )


def _make_distribution(
    make: MessageFactory,
    header: Any,
    pattern_ids: Ints,
    probabilities: Floats,
    new_pattern_probability: float,
) -> Any:
    """Return a PatternDistribution."""
    return make(
        "ihmmgp_ros/msg/PatternDistribution",
        header=header,
        pattern_ids=pattern_ids.astype(np.int32),
        probabilities=probabilities,
        new_pattern_probability=float(new_pattern_probability),
    )


def _make_forecast(make: MessageFactory, header: Any, forecast: Forecast) -> Any:
    """Return a PatternForecast."""
    rows = zip(forecast.probabilities, forecast.new_pattern_probabilities, strict=True)
    return make(
        "ihmmgp_ros/msg/PatternForecast",
        header=header,
        horizons=forecast.horizons,
        distributions=[_make_distribution(make, header, forecast.pattern_ids, *row) for row in rows],
    )


def _make_sites(make: MessageFactory, header: Any, result: FrameResult, origin: _Origin) -> Any:
    """Return a Sites."""

    def make_site(seen: SiteResult) -> Any:
        x, y = np.subtract(seen.site.centre, origin).tolist()
        return make(
            "ihmmgp_ros/msg/SiteState",
            site_id=seen.site.site_id,
            centre=make("geometry_msgs/msg/Point", x=x, y=y, z=seen.site.height),
            cycle=seen.site.cycle,
            state=_make_state(make, header, seen.state, result.merged),
            next_state=_make_distribution(make, header, **vars(seen.next_state)),
            forecast=_make_forecast(make, header, seen.forecast),
        )

    sites = list(map(make_site, result.sites))
    return make("ihmmgp_ros/msg/Sites", header=header, current_site_id=result.site_id, sites=sites)


def _make_signals(make: MessageFactory, header: Any, signals: Signals, origin: _Origin) -> Any:
    """Return a Signals."""

    def make_line(row: int) -> Any:
        line = signals.lines[row]
        x, y = np.subtract(line.position, origin).tolist()
        numbers = {
            "heading": line.heading,
            "go": signals.go[row],
            "until_go": signals.until_go[row],
            "until_go_earliest": signals.until_go_ranges[row, 0],
            "until_go_latest": signals.until_go_ranges[row, 1],
            "until_stop": signals.until_stop[row],
            "until_stop_earliest": signals.until_stop_ranges[row, 0],
            "until_stop_latest": signals.until_stop_ranges[row, 1],
            "green_share": line.green_share,
            "usual_wait": line.usual_wait,
            "flow": line.flow,
        }
        return make(
            "ihmmgp_ros/msg/StopLineState",
            line_id=line.line_id,
            site_id=line.site_id,
            group_id=line.group_id,
            position=make("geometry_msgs/msg/Point", x=x, y=y, z=float(line.height)),
            **{name: float(number) for name, number in numbers.items()},
        )

    lines = list(map(make_line, range(len(signals.lines))))
    return make("ihmmgp_ros/msg/Signals", header=header, ahead_line_id=signals.ahead_id, lines=lines)


def _make_field(make: MessageFactory, header: Any, field: VelocityField, origin: _Origin) -> Any:
    """Return a VelocityField."""
    x, y = (field.positions - origin).T
    return make(
        "ihmmgp_ros/msg/VelocityField",
        header=header,
        pattern_id=field.pattern_id,
        spacing=field.spacing,
        x=x,
        y=y,
        vx=field.velocities[:, 0],
        vy=field.velocities[:, 1],
        vx_std=field.stds[:, 0],
        vy_std=field.stds[:, 1],
        occupancy=field.occupancy,
        standing=field.standing,
    )
