"""RViz markers for each frame.

A namespace holds one marker, which the next replaces, and which expires if none comes. rclpy makes and
serialises points one by one, so markers have few points, and those that change slowly take turns.
"""

from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.formats.factory import MessageFactory
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import FrameResult, VelocityField
from ihmmgp_ros.traffic.tracks import to_nanoseconds
from ihmmgp_ros.view.canvas import Canvas
from ihmmgp_ros.view.colours import pattern_colour
from ihmmgp_ros.view.label import describe, label_position
from ihmmgp_ros.view.road_users import VehicleBodies, path_segments
from ihmmgp_ros.view.shapes import flow_arrows, queue_spots, road_strokes

_REFRESH = 2.0
"""Seconds after which the field and the road are sent again, also for a subscriber that came late."""


class MarkerPainter:
    """Draws the road, the current pattern's field and queues, the vehicles, their paths and a label."""

    def __init__(self, make: MessageFactory, parameters: Parameters) -> None:
        self._make = make
        self._parameters = parameters
        self._period = max(_REFRESH, 2 * parameters.frame_duration)
        self._bodies = VehicleBodies(least_speed=parameters.signal_std / 4)
        self._fields: dict[int, VelocityField] = {}
        self._field_sent, self._road_sent = _LastSent(), _LastSent()
        self._label_position: Floats = np.zeros(2)

    def paint(
        self, header: Any, result: FrameResult, field: VelocityField, origin: tuple[float, float]
    ) -> Any:
        """Return a MarkerArray that brings the picture up to date. `origin` is the header frame's (0, 0)."""
        canvas = Canvas(self._make, header, origin, field.spacing, self._parameters.patience)
        now_ns, coordinates = result.frame.end_ns, (header.frame_id, origin)
        markers = []
        if self._field_sent.renew((coordinates, field.pattern_id), now_ns, self._period):
            markers += self._paint_field(canvas, result, field)
        # The road gives way to the field, so that one frame rarely pays for both.
        if self._road_sent.renew(coordinates, now_ns, 2 * self._period if markers else self._period):
            markers.append(self._paint_road(canvas, result))
        markers += [
            canvas.shapes("paths", path_segments(result.paths, field.spacing)),
            canvas.shapes("vehicles", self._bodies.of(result.frame, field.spacing)),
            canvas.label(describe(result), self._label_position, pattern_colour(result.state.pattern_id)),
        ]
        return self._make("visualization_msgs/msg/MarkerArray", markers=markers)

    def _paint_field(self, canvas: Canvas, result: FrameResult, field: VelocityField) -> list[Any]:
        fields, known_ids = self._fields | {field.pattern_id: field}, result.forecast.pattern_ids.tolist()
        self._fields = {pattern_id: fields[pattern_id] for pattern_id in known_ids if pattern_id in fields}
        return [
            canvas.shapes("field", flow_arrows(field, self._parameters), self._period),
            canvas.shapes("queues", queue_spots(field), self._period),
        ]

    def _paint_road(self, canvas: Canvas, result: FrameResult) -> Any:
        road = road_strokes(list(self._fields.values()))
        traffic = road.corners.mean(axis=1) if len(road.corners) else result.frame.positions
        self._label_position = (
            label_position(traffic, canvas.spacing) if len(traffic) else np.array(canvas.origin)
        )
        return canvas.shapes("road", road, 2 * self._period)


class _LastSent:
    """What a slow-changing marker last showed, and when."""

    def __init__(self) -> None:
        self._subject: object = None
        self._stamp_ns = 0

    def renew(self, subject: object, now_ns: int, period: float) -> bool:
        """Return whether the marker is due, and if so take it as sent."""
        if subject == self._subject and 0 <= now_ns - self._stamp_ns < to_nanoseconds(period):
            return False
        self._subject, self._stamp_ns = subject, now_ns
        return True
