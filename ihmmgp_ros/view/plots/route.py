"""The map of a whole run: its traffic, the vehicle's route, and the sites."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ihmmgp_ros.arrays import Floats, as_pairs
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import PATH_STEP
from ihmmgp_ros.traffic.sites.known_site import RADIUS
from ihmmgp_ros.view import colours
from ihmmgp_ros.view.plots.maps import are_moves, axes_origin, draw_road, label_metres, points_per_metre
from ihmmgp_ros.view.plots.style import WIDE, add_axes, new_figure, notice
from ihmmgp_ros.view.run.log import RunLog

_LEFT, _FOOT, _EDGE = 0.75, 0.55, 0.14  # inches
_LEAST_ASPECT, _GREATEST_ASPECT = 0.35, 0.85
_MOST_STEPS = 60_000


def plot_route(run: RunLog) -> Figure:
    """Map the traffic, the vehicle's own route and every site."""
    return _plot_ground(run.pipeline, run.route(), run.traffic())


def plot_learned_ground(pipeline: Pipeline) -> Figure:
    """Map every site, and the traffic that the paths remember, from the model alone."""
    index = pipeline.learner.predictor.index
    snippets = index.snippets(step=len(index) // _MOST_STEPS + 1)
    ahead = snippets["position"] + snippets["heading"] * snippets["speed"] * PATH_STEP
    return _plot_ground(pipeline, np.zeros((0, 2)), as_pairs(np.column_stack([snippets["position"], ahead])))


def _plot_ground(pipeline: Pipeline, route: Floats, traffic: Floats) -> Figure:
    sites = [site for site in pipeline.sites if site.watched or pipeline.is_divided]
    centres = np.reshape([site.centre for site in sites], (-1, 2))
    spacing = pipeline.parameters.field_spacing
    traffic = traffic[are_moves(traffic, spacing)]
    landmarks = np.concatenate([centres, route[np.isfinite(route[:, 0])]])
    if not len(landmarks := landmarks if len(landmarks) else traffic[:, 0]):
        return notice("No site has been found.", WIDE)
    bounds = _bounds(landmarks)
    origin, (across, up) = axes_origin(bounds), bounds[1] - bounds[0]

    width = WIDE - _LEFT - _EDGE
    figure = new_figure(WIDE, _FOOT + width * up / across + _EDGE)
    axes = add_axes(figure, _LEFT, _FOOT, width, width * up / across)
    axes.set(xlim=bounds[:, 0] - origin[0], ylim=bounds[:, 1] - origin[1], facecolor=colours.GROUND)
    for axis, name, zero in zip((axes.xaxis, axes.yaxis), "xy", origin, strict=True):
        label_metres(axis, name, zero)
    draw_road(axes, traffic - origin, max(0.8 * spacing * points_per_metre(axes), 1.0), colours.DISTANT_ROAD)
    axes.plot(*(route - origin).T, color=colours.EGO, linewidth=0.8)
    for site, (x, y) in zip(sites, centres - origin, strict=True):
        axes.add_patch(Circle((x, y), RADIUS, fill=False, edgecolor=colours.SITE, linewidth=1.2, zorder=3))
        axes.plot(x, y, "+", color=colours.SITE, markersize=7)
        corner = (x + 0.72 * RADIUS, y + 0.72 * RADIUS)
        axes.text(
            *corner, str(site.site_id), color=colours.SITE, fontweight="bold", va="bottom", clip_on=True
        )
    return figure


def _bounds(landmarks: Floats) -> Floats:
    """Return the (2, 2) lower and upper corner of a map that has room for the sites' rings."""
    low, high = landmarks.min(axis=0), landmarks.max(axis=0)
    sides = 1.04 * (high - low) + 3 * RADIUS
    sides = np.maximum(sides, sides[::-1] * (1 / _GREATEST_ASPECT, _LEAST_ASPECT))
    return np.array([(low + high - sides) / 2, (low + high + sides) / 2])
