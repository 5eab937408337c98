"""Turns shapes and text into Marker messages, one for each namespace and id."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.formats.messages.factory import MessageFactory
from ihmmgp_ros.traffic.tracks import NANOSECONDS, to_nanoseconds
from ihmmgp_ros.view.colours import Colour
from ihmmgp_ros.view.rviz.road_users import PATH_WIDTH, VEHICLE_WIDTH
from ihmmgp_ros.view.shapes import ROAD_WIDTH, SPOT_SIZE, Shapes

TEXT_SIZE = 1.6
"""The height of a line of the label, in units of the field's spacing."""

_LINE_LIST, _SPHERE_LIST, _TEXT, _TRIANGLE_LIST = 5, 7, 9, 11
_ADD, _DELETE = 0, 2

_NEAR = 10_000.0
"""m. RViz holds points in float32, so what lies farther out is placed by the marker's pose."""
_COUNTDOWN_SIZE = 0.9  # so that two digits fit in a lane
_SHADES = 63  # levels per channel; few enough for colour messages to be cached


@dataclass(frozen=True)
class _Layer:
    """A namespace's type of marker, with its height above ground and its scale, in field spacings."""

    kind: int
    height: float
    scale: tuple[float, float, float] | None = None


_LAYERS = {
    "road": _Layer(_LINE_LIST, -0.3, (ROAD_WIDTH, 0, 0)),
    "queues": _Layer(_SPHERE_LIST, -0.1, (SPOT_SIZE, SPOT_SIZE, SPOT_SIZE)),
    "field": _Layer(_TRIANGLE_LIST, 0.05),
    "paths": _Layer(_LINE_LIST, 0.25, (PATH_WIDTH, 0, 0)),
    "vehicles": _Layer(_LINE_LIST, 0.45, (VEHICLE_WIDTH, 0, 0)),
    "plan": _Layer(_LINE_LIST, 0.35, (2 * PATH_WIDTH, 0, 0)),
    "conflicts": _Layer(_LINE_LIST, 0.65, (3 * PATH_WIDTH, 0, 0)),
    "stop_lines": _Layer(_TRIANGLE_LIST, 0.55),
    "countdowns": _Layer(_TEXT, 0.7, (0.5 * _COUNTDOWN_SIZE, 0, _COUNTDOWN_SIZE)),
    "label": _Layer(_TEXT, 1.0, (0.5 * TEXT_SIZE, 0, TEXT_SIZE)),  # RViz 2 takes x for the width of a space
}


@dataclass(frozen=True)
class Canvas:
    """Makes the markers of one frame, from map coordinates. Each is to be replaced within its `period`.

    Attributes:
        origin: The map position of the header frame's (0, 0).
        spacing: The field's, in metres.
        patience: Seconds added to a marker's lifetime, beyond the time when it should be replaced.
        ground: The z from which heights count.
    """

    make: MessageFactory
    header: Any
    origin: tuple[float, float]
    spacing: float
    patience: float
    marker_id: int = 0
    ground: float = 0.0

    def shapes(self, namespace: str, shapes: Shapes, period: float = 0.0) -> Any:
        """Return the marker of some shapes. With none, it deletes."""
        count, corners, _ = shapes.corners.shape
        if not count:
            return self.deletion(namespace)
        make, positions = self.make, shapes.corners.reshape(-1, 2) - self.origin
        anchor = np.round(positions[0], -2) if np.abs(positions[0]).max() > _NEAR else np.zeros(2)
        point_class = type(make("geometry_msgs/msg/Point"))  # faster than the factory
        heights = np.broadcast_to(shapes.heights, (count, corners)).ravel()
        points = [point_class(x=x, y=y, z=z) for x, y, z in np.c_[positions - anchor, heights].tolist()]
        levels = np.rint(shapes.colours * _SHADES)
        # RViz would light, and so darken, triangles of one colour.
        if (levels == levels[0]).all() and _LAYERS[namespace].kind != _TRIANGLE_LIST:
            return self._added(
                namespace, anchor, period, points=points, color=_tint(make, *levels[0].tolist())
            )
        tints = [tint for row in levels.tolist() for tint in [_tint(make, *row)] * corners]
        # RViz may multiply the points' opacity by the marker's, or blend only if that is below 1.
        opacity = _SHADES if levels[:, 3].min() == _SHADES else _SHADES - 1
        overall = _tint(make, _SHADES, _SHADES, _SHADES, opacity)
        return self._added(namespace, anchor, period, points=points, colors=tints, color=overall)

    def text(self, namespace: str, text: str, position: Floats, colour: Colour, period: float = 0.0) -> Any:
        """Centre text on a map position."""
        red, green, blue = colour
        tint = self.make("std_msgs/msg/ColorRGBA", r=red, g=green, b=blue, a=1.0)
        return self._added(namespace, position - self.origin, period, text=text, color=tint)

    def deletion(self, namespace: str) -> Any:
        """Return the marker that takes one away."""
        return self._marker(namespace, action=_DELETE)

    def _marker(self, namespace: str, **fields: Any) -> Any:
        identity = {"header": self.header, "ns": namespace, "id": self.marker_id}
        return self.make("visualization_msgs/msg/Marker", type=_LAYERS[namespace].kind, **identity, **fields)

    def _added(self, namespace: str, anchor: Floats, period: float, **fields: Any) -> Any:
        """Any points are relative to the (2,) anchor, which is in the header's frame."""
        make, layer, (x, y) = self.make, _LAYERS[namespace], anchor.tolist()
        position = make("geometry_msgs/msg/Point", x=x, y=y, z=self.ground + layer.height * self.spacing)
        scale = [size * self.spacing for size in layer.scale] if layer.scale else [1.0, 1.0, 1.0]
        seconds, nanoseconds = divmod(to_nanoseconds(period + self.patience), NANOSECONDS)
        return self._marker(
            namespace,
            action=_ADD,
            pose=make("geometry_msgs/msg/Pose", position=position),
            scale=make("geometry_msgs/msg/Vector3", **dict(zip("xyz", scale, strict=True))),
            lifetime=make("builtin_interfaces/msg/Duration", sec=seconds, nanosec=nanoseconds),
            **fields,
        )


@lru_cache(maxsize=4096)
def _tint(make: Any, *levels: float) -> Any:
    red, green, blue, opacity = (level / _SHADES for level in levels)
    return make("std_msgs/msg/ColorRGBA", r=red, g=green, b=blue, a=opacity)
