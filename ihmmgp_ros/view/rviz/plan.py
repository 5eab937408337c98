"""The markers of a plan and its conflicts."""

from dataclasses import replace
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import Floats, as_pairs, as_points
from ihmmgp_ros.traffic.conflicts import Conflicts
from ihmmgp_ros.traffic.results import LIKELY, FrameResult
from ihmmgp_ros.view.colours import GO, STOP
from ihmmgp_ros.view.rviz.canvas import Canvas
from ihmmgp_ros.view.shapes import Shapes

_MOST_POINTS, _MOST_CONFLICTS = 30, 8
_CROSS = 0.55 * np.array([(-1 - 1j, 1 + 1j), (-1 + 1j, 1 - 1j)])  # in units of the field's spacing
_FAINTEST = 0.35


def plan_markers(canvas: Canvas, route: Floats, conflicts: Conflicts, result: FrameResult) -> list[Any]:
    """Draw an (s, 3) route, green only if it is clear, and a cross at each conflict, as bright as likely."""
    route = route[np.linspace(0, len(route) - 1, min(len(route), _MOST_POINTS)).astype(int)]
    # Many planners leave z at 0, where the road would hide the plan.
    floor = max((seen.site.height for seen in result.sites), default=-np.inf)
    route[:, 2] = route[:, 2].clip(min=result.frame.ego.height if result.frame.ego else floor)
    segments = np.stack([route[:-1], route[1:]], axis=1)
    line = replace(
        Shapes.tinted(segments[..., :2], GO if conflicts.is_clear else STOP), heights=segments[..., 2]
    )

    shown = slice(min(np.sum(conflicts.probabilities >= LIKELY), _MOST_CONFLICTS))
    places = as_points(conflicts.positions[shown])
    strokes = as_pairs(places[:, None, None] + canvas.spacing * _CROSS).reshape(-1, 2, 2)
    opacities = _FAINTEST + (1 - _FAINTEST) * conflicts.probabilities[shown].repeat(2)
    heights = [route[np.abs(as_points(route) - place).argmin(), 2] for place in places.repeat(2)]
    crosses = replace(Shapes.tinted(strokes, STOP, opacities), heights=np.reshape(heights, (-1, 1)))
    return [canvas.shapes("plan", line), canvas.shapes("conflicts", crosses)]
