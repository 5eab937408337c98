"""Maps of the patterns' fields, of the sites, and of the stop lines."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Rectangle

from ihmmgp_ros.arrays import Bools, Floats, as_pairs, as_points, unit
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import NO_PATTERN, PATH_STEP, Site, StopLine, VelocityField
from ihmmgp_ros.traffic.sites.known_site import RADIUS
from ihmmgp_ros.view import colours
from ihmmgp_ros.view.facts import signal_groups
from ihmmgp_ros.view.plots import style
from ihmmgp_ros.view.run_log import RunLog, TrackSteps
from ihmmgp_ros.view.shapes import BAR_DISTANCE, SPOT_SIZE, flow_arrows, line_bars, past_lines, queue_spots

_LEFT, _FOOT, _GAP, _TITLE, _KEY = 0.75, 0.55, 0.14, 0.34, 1.15  # inches
_MAX_ROAD_STEPS, _MAX_PATTERN_STEPS, _MAX_LEARNED_STEPS = 6000, 2000, 60_000
_TIME_SHOWN, _MAX_MAPS, _MAX_SMALL_MAPS = 0.95, 9, 8
_ARROW_OUTLINE = [0, 1, 3, 4, 5, 2]
_MARGIN, _LANE_WIDTH = 14.0, 3.2  # m
_TAIL, _TIP = -5.0, 2.5  # m past a line: the ends of its arrow


def plot_patterns(run: RunLog, count: int | None = None) -> Figure:
    """Map the fields of the `count` most frequent patterns, in the order in which they follow each other.

    By default, as many as fill 95% of the time, and at most nine, or eight for one site among many.
    """
    history, pipeline = run.history(), run.pipeline
    count = _enough(list(history.shares.values()), pipeline) if count is None else count
    shown = history.cycle(count, among=run.filter().pattern_ids.tolist())
    shares = {pattern_id: history.shares[pattern_id] for pattern_id in shown}
    return _pattern_maps(pipeline, shares, run.colours(), run.track_steps())


def plot_learned_patterns(pipeline: Pipeline, site_id: int) -> Figure:
    """Map a site's most frequent patterns from the model alone."""
    usage = pipeline.site_filter(site_id).usage()
    rows = np.argsort(-usage.shares, kind="stable")
    rows = rows[: _enough(usage.shares[rows].tolist(), pipeline)]
    shares = dict(zip(usage.pattern_ids[rows].tolist(), usage.shares[rows], strict=True))
    return _pattern_maps(pipeline, shares, colours.pattern_colours(usage.pattern_ids), None)


def _enough(descending_shares: list[float], pipeline: Pipeline) -> int:
    most = _MAX_SMALL_MAPS if pipeline.is_divided else _MAX_MAPS
    return min(1 + int(np.searchsorted(np.cumsum(descending_shares), _TIME_SHOWN)), most)


def _pattern_maps(
    pipeline: Pipeline, shares: dict[int, float], palette: dict[int, colours.Colour], steps: TrackSteps | None
) -> Figure:
    """The shares are those of a run if its steps are given, and otherwise those in the model."""
    fields = [pipeline.field(pattern_id) for pattern_id in shares]
    if not any(len(field.positions) for field in fields):
        return style.notice("No pattern has been learned.")

    spacing = fields[0].spacing
    # Outliers and long approach roads are left out.
    low, high = np.quantile(np.concatenate([field.positions for field in fields]), [0.04, 0.96], axis=0)
    bounds = _bounds((low + high) / 2, high - low + 4 * spacing, least_aspects=(0.8, 0.5))
    if steps is None:
        moves, pattern_ids = _field_strokes(fields), np.array(NO_PATTERN)
    else:
        drawn = _are_moves(steps.ends, spacing)
        moves, pattern_ids = steps.ends[drawn], steps.pattern_ids[drawn]
    road = _thinned(moves, _MAX_ROAD_STEPS)

    figure, panels = _panels(len(fields), bounds, is_small=pipeline.is_divided)
    for axes, field in zip(panels, fields, strict=True):
        origin = _draw_ground(axes, bounds, road, 0.8 * spacing)
        own = _thinned(moves[np.flatnonzero(pattern_ids == field.pattern_id)], _MAX_PATTERN_STEPS) - origin
        axes.add_collection(LineCollection(list(own), colors="white", alpha=0.13, linewidths=0.7, zorder=2))
        _draw_field(axes, field, pipeline.parameters, origin)
        share = f"{shares[field.pattern_id]:.0%} {'as learned' if steps is None else 'of this run'}"
        _draw_title(axes, field.pattern_id, palette[field.pattern_id], share)
    _draw_key(figure, pipeline.parameters, with_tracks=steps is not None)
    return figure


def _thinned(ends: Floats, count: int) -> Floats:
    return ends[np.random.default_rng(0).permutation(len(ends))[:count]]


def _panels(count: int, bounds: Floats, *, is_small: bool) -> tuple[Figure, list[Axes]]:
    columns = 4 if is_small else 2 if count <= 4 else 3
    width, (across, up) = (style.WIDE - _LEFT) / columns - _GAP, bounds[1] - bounds[0]
    size, gaps = (width, width * up / across), (_GAP, _TITLE + _GAP)
    figure, panels = style.new_grid(count, columns, size, gaps, (_LEFT, _KEY), head=_TITLE + _GAP)
    for index, axes in enumerate(panels):
        axes.spines[:].set_visible(False)
        axes.xaxis.set_visible(index // columns == (count - 1) // columns)
        axes.yaxis.set_visible(index % columns == 0)
    return figure, panels


def _draw_field(axes: Axes, field: VelocityField, parameters: Parameters, origin: Floats) -> None:
    spots, arrows = queue_spots(field), flow_arrows(field, parameters)
    area = (SPOT_SIZE * field.spacing * _points_per_metre(axes)) ** 2
    x, y = (spots.corners[:, 0] - origin).T
    axes.scatter(x, y, s=area, color=spots.colours, linewidths=0, zorder=3)
    outlines = list(arrows.corners[:, _ARROW_OUTLINE] - origin)
    axes.add_collection(PolyCollection(outlines, facecolors=arrows.colours, linewidths=0, zorder=4))


def _draw_title(axes: Axes, pattern_id: int, colour: colours.Colour, share: str) -> None:
    height = _TITLE * axes.figure.dpi / axes.bbox.height
    axes.add_patch(Rectangle((0, 1), 1, height, transform=axes.transAxes, clip_on=False, facecolor=colour))
    write = partial(
        axes.text, y=1 + height / 2, transform=axes.transAxes, va="center", color=style.ink_on(colour)
    )
    write(0.025, s=f"Pattern {pattern_id}", fontsize=12, fontweight="bold")
    write(0.975, s=share, fontsize=10, ha="right")


def _draw_key(figure: Figure, parameters: Parameters, *, with_tracks: bool) -> None:
    speeds = ScalarMappable(
        Normalize(0, colours.top_speed(parameters)), ListedColormap(colours.speed_colours(np.linspace(0, 1)))
    )
    bar = style.add_axes(figure, style.WIDE - 3.1, 0.3, 2.8, 0.14)
    figure.colorbar(speeds, cax=bar, orientation="horizontal")
    bar.text(-0.04, 0.5, "arrows: speed (m/s)", transform=bar.transAxes, ha="right", va="center")
    handles = [
        Line2D([], [], marker="o", markersize=9, linestyle="", color=colours.QUEUE, label="standing traffic"),
        Line2D([], [], linewidth=1, color=style.FAINT_INK, label="tracks during the pattern"),
        Line2D([], [], linewidth=7, color=colours.ROAD, label="all tracks" if with_tracks else "road"),
    ]
    if not with_tracks:
        del handles[1]
    corner = (_LEFT / style.WIDE, 0.37 / figure.get_figheight())
    figure.legend(handles=handles, loc="center left", bbox_to_anchor=corner, ncol=3, frameon=False)


def plot_route(run: RunLog) -> Figure:
    """Map the traffic, the vehicle's own route and every site."""
    return _site_map(run.pipeline, run.route(), run.traffic())


def plot_learned_ground(pipeline: Pipeline) -> Figure:
    """Map every site, and the traffic that the paths remember, from the model alone."""
    index = pipeline.learner.predictor.index
    snippets = index.snippets(step=len(index) // _MAX_LEARNED_STEPS + 1)
    ahead = snippets["position"] + snippets["heading"] * snippets["speed"] * PATH_STEP
    return _site_map(pipeline, np.zeros((0, 2)), as_pairs(np.column_stack([snippets["position"], ahead])))


def _site_map(pipeline: Pipeline, route: Floats, traffic: Floats) -> Figure:
    sites = [site for site in pipeline.sites if site.watched or pipeline.is_divided]
    centres = np.reshape([site.centre for site in sites], (-1, 2))
    spacing = pipeline.parameters.field_spacing
    traffic = traffic[_are_moves(traffic, spacing)]
    landmarks = np.concatenate([centres, route[np.isfinite(route[:, 0])]])
    if not len(landmarks := landmarks if len(landmarks) else traffic[:, 0]):
        return style.notice("No site has been found.")
    low, high = landmarks.min(axis=0), landmarks.max(axis=0)
    bounds = _bounds((low + high) / 2, 1.04 * (high - low) + 3 * RADIUS, least_aspects=(1 / 0.85, 0.35))
    figure, axes = _single_map(style.WIDE, bounds)
    origin = _draw_ground(axes, bounds, traffic, 0.8 * spacing, colours.DISTANT_ROAD)
    axes.plot(*(route - origin).T, color=colours.EGO, linewidth=0.8)
    for site, (x, y) in zip(sites, centres - origin, strict=True):
        axes.add_patch(Circle((x, y), RADIUS, fill=False, edgecolor=colours.SITE, linewidth=1.2, zorder=3))
        axes.plot(x, y, "+", color=colours.SITE, markersize=7)
        corner = (x + 0.72 * RADIUS, y + 0.72 * RADIUS)
        axes.text(*corner, str(site.site_id), color=colours.SITE, weight="bold", va="bottom", clip_on=True)
    return figure


def plot_stop_lines(run: RunLog) -> Figure:
    """Map the site's stop lines over its tracks, each with its id and in its group's colour."""
    steps = run.track_steps().ends
    return _line_map(run.stop_lines, steps[_are_moves(steps, run.pipeline.parameters.field_spacing)])


def plot_learned_stop_lines(pipeline: Pipeline, site: Site) -> Figure:
    """Map a site's stop lines from the model alone."""
    fields = [pipeline.field(pattern_id) for pattern_id in site.pattern_ids.tolist()]
    return _line_map(site.stop_lines, _field_strokes(fields) if fields else np.empty((0, 2, 2)))


def _line_map(lines: tuple[StopLine, ...], road: Floats) -> Figure:
    if not lines:
        return style.notice("No stop line with a signal has been found.", style.HALF)
    places = np.array([line.position for line in lines])
    centre, reach = (places.min(axis=0) + places.max(axis=0)) / 2, np.ptp(places, axis=0).max() / 2 + _MARGIN
    bounds = np.array([centre - reach, centre + reach])
    figure, axes = _single_map(style.HALF, bounds)
    origin = _draw_ground(axes, bounds, road, _LANE_WIDTH)

    for rank, group in enumerate(signal_groups(lines).values()):
        colour = colours.distinct_colour(rank)
        triangles = (line_bars(group) - origin).reshape(-1, 3, 2)
        axes.add_collection(PolyCollection(list(triangles), color=colour, linewidths=0.5, zorder=3))
        tails, tips, names = (
            as_pairs(past_lines(group, distance)) - origin for distance in (_TAIL, _TIP, BAR_DISTANCE)
        )
        for line, tail, tip, (x, y) in zip(group, tails, tips, names, strict=True):
            axes.annotate("", tip, tail, arrowprops={"arrowstyle": "-|>", "color": colour})
            axes.text(
                x, y, str(line.line_id), color=style.ink_on(colour), fontsize=9, ha="center", va="center"
            )
    return figure


def _bounds(centre: Floats, sides: Floats, least_aspects: tuple[float, float]) -> Floats:
    """Return a map's (2, 2) lower and upper corner. Each side is at least a given share of the other."""
    sides = np.maximum(sides, sides[::-1] * least_aspects)
    return np.array([centre - sides / 2, centre + sides / 2])


def _single_map(figure_width: float, bounds: Floats) -> tuple[Figure, Axes]:
    width, (across, up) = figure_width - _LEFT - _GAP, bounds[1] - bounds[0]
    figure = style.new_figure(figure_width, _FOOT + width * up / across + _GAP)
    return figure, style.add_axes(figure, _LEFT, _FOOT, width, width * up / across)


def _draw_ground(
    axes: Axes, bounds: Floats, road: Floats, width: float, colour: colours.Colour = colours.ROAD
) -> Floats:
    """Draw the (m, 2, 2) steps of a road, `width` metres wide, and return the axes' origin."""
    origin = style.set_map(axes, bounds)
    axes.set_facecolor(colours.GROUND)
    # One line with breaks draws many times faster than a collection of lines.
    x, y = np.concatenate([road - origin, np.full((len(road), 1, 2), np.nan)], axis=1).reshape(-1, 2).T
    points = max(width * _points_per_metre(axes), 1.0)
    axes.plot(x, y, color=colour, linewidth=points, solid_capstyle="round", zorder=1)
    return origin


def _points_per_metre(axes: Axes) -> float:
    """Return a map's scale, in the unit of line widths."""
    return float(72 * axes.bbox.width / axes.figure.dpi / np.ptp(axes.get_xlim()))


def _are_moves(steps: Floats, spacing: float) -> Bools:
    """Return which (m, 2, 2) steps to draw: those that are neither standstill nor an id switch."""
    lengths = np.linalg.norm(steps[:, 1] - steps[:, 0], axis=1) / spacing
    return np.asarray((lengths > 0.1) & (lengths < 5 * np.quantile(np.append(lengths, 1.0), 0.95)))


def _field_strokes(fields: list[VelocityField]) -> Floats:
    """Return (m, 2, 2) strokes along the flow, wherever the fields have seen traffic."""
    places = np.concatenate([field.positions for field in fields])
    flows = unit(np.concatenate([as_points(field.velocities) for field in fields]))
    halves = as_pairs(flows * fields[0].spacing / 2)
    return np.stack([places - halves, places + halves], axis=1)
