"""RViz markers for one frame."""

from typing import Any

import numpy as np

from ihmmgp_ros.formats.factory import MessageFactory
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import FrameResult, VelocityField

_LINE_LIST = 5
_ADD, _DELETE = 0, 2


class MarkerPainter:
    """Draws the current pattern's velocity field."""

    def __init__(self, make: MessageFactory, parameters: Parameters) -> None:
        self._make = make
        self._fast = 3 * parameters.signal_std

    def paint(self, header: Any, _: FrameResult, field: VelocityField, origin: tuple[float, float]) -> Any:
        """Return a MarkerArray that replaces the one before."""
        make, tails = self._make, field.positions - origin
        ends = np.hstack([tails, tails + field.velocities * field.spacing / self._fast]).reshape(-1, 2)
        marker = make(
            "visualization_msgs/msg/Marker",
            header=header,
            ns="field",
            type=_LINE_LIST,
            action=_ADD if len(ends) else _DELETE,
            scale=make("geometry_msgs/msg/Vector3", x=field.spacing / 15),
            color=make("std_msgs/msg/ColorRGBA", r=1.0, g=1.0, b=1.0, a=1.0),
            points=[make("geometry_msgs/msg/Point", x=x, y=y) for x, y in ends.tolist()],
        )
        return make("visualization_msgs/msg/MarkerArray", markers=[marker])
