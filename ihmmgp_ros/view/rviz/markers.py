"""RViz markers for each frame. A namespace has one marker, which the next replaces, or else it expires."""

from typing import Any

from ihmmgp_ros.formats.messages.factory import MessageFactory
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import FrameResult, VelocityField
from ihmmgp_ros.view.colours import pattern_colour
from ihmmgp_ros.view.rviz.canvas import Canvas
from ihmmgp_ros.view.rviz.label import describe
from ihmmgp_ros.view.rviz.road_users import VehicleBodies, path_segments
from ihmmgp_ros.view.rviz.scenery import Scenery


class MarkerPainter:
    """Draws the road, the current pattern's field and queues, the vehicles, their paths and a label."""

    def __init__(self, make: MessageFactory, parameters: Parameters) -> None:
        self._make = make
        self._parameters = parameters
        self._bodies = VehicleBodies(least_speed=parameters.standing_speed)
        self._scenery = Scenery(parameters)
        self._coordinates: object = None

    def paint(
        self, header: Any, result: FrameResult, field: VelocityField, origin: tuple[float, float]
    ) -> Any:
        """Return a MarkerArray that brings the picture up to date. `origin` is the header frame's (0, 0)."""
        if (header.frame_id, origin) != self._coordinates:
            self._coordinates, self._scenery = (header.frame_id, origin), Scenery(self._parameters)
        canvas = Canvas(self._make, header, origin, field.spacing, self._parameters.patience)
        markers = self._scenery.due_markers(canvas, result, field)
        drawings = (
            canvas.shapes("paths", path_segments(result.paths, field.spacing)),
            canvas.shapes("vehicles", self._bodies.of(result.frame, field.spacing)),
            canvas.label(describe(result), self._scenery.label_position, pattern_colour(field.pattern_id)),
        )
        markers += map(canvas.marker, drawings)
        return self._make("visualization_msgs/msg/MarkerArray", markers=markers)
