"""evaluation.html, and its plots that compare predictors."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ihmmgp_ros.evaluation.comparison import Comparison, Score
from ihmmgp_ros.view import score_tables
from ihmmgp_ros.view.facts import time_unit
from ihmmgp_ros.view.plots import style
from ihmmgp_ros.view.plots.cases import predictor_colours
from ihmmgp_ros.view.report import write_page

_MAP_COLUMNS = 3
_LEAST_PATHS = 10  # in a bin of the reliability diagram


def write_evaluation_report(evaluation: score_tables.Evaluation, path: Path) -> None:
    """Write the page."""
    scores = (score for score in evaluation.scores if score.horizon == evaluation.comparison.horizon)
    write_page(
        path,
        "evaluation.jinja",
        evaluation.warnings,
        evaluation=evaluation,
        headline_scores=filter(evaluation.is_headline, scores),
        tables=score_tables,
        plot_errors=_plot_errors,
        plot_learning_curve=_plot_learning_curve,
        plot_reliability=_plot_reliability,
        plot_error_maps=_plot_error_maps,
    )


def _plot_errors(comparison: Comparison, scores: Sequence[Score], metric: str) -> Figure:
    """Plot a metric of the main class against the horizon, with its intervals."""
    figure, axes = style.new_chart("horizon (s)", "error (m)")
    for name, colour in predictor_colours(comparison.predictors).items():
        own = [each for each in scores if (each.predictor, each.group) == (name, comparison.group)]
        horizons, estimates = [each.horizon for each in own], [each.metrics[metric] for each in own]
        axes.plot(horizons, [each.value for each in estimates], "o-", color=colour, label=name, markersize=4)
        lows, highs = [each.low for each in estimates], [each.high for each in estimates]
        axes.fill_between(horizons, lows, highs, color=colour, alpha=0.18, linewidth=0)
    style.finish_chart(axes)
    return figure


def _plot_learning_curve(comparison: Comparison) -> Figure:
    """Plot the main class's error as the traffic goes by."""
    (unit, length), (edges,) = time_unit(comparison.duration), comparison.curve.edges
    figure, axes = style.new_chart(f"traffic so far ({unit})", f"FDE at {comparison.horizon:g} s (m)")
    colours, times = predictor_colours(comparison.predictors), (edges[1:] + edges[:-1]) / 2 / length
    for name, means in comparison.curve.means().items():
        axes.plot(times, means, "o-", color=colours[name], label=name, markersize=3)
    style.finish_chart(axes)
    return figure


def _plot_reliability(comparison: Comparison) -> Figure:
    """Plot how often a path is the nearest, against its confidence."""
    figure, axes = style.new_chart("confidence of a path", "share in which it ends nearest")
    axes.plot([0, 1], [0, 1], ":", color=style.FAINT_INK, label="calibrated")
    for name, colour in predictor_colours(comparison.predictors).items():
        own = comparison.reliability(name)
        if (is_shown := own.paths >= _LEAST_PATHS).any():
            axes.plot(
                own.confidences[is_shown], own.shares[is_shown], "o-", color=colour, label=name, markersize=4
            )
    style.finish_chart(axes)
    return figure


def _plot_error_maps(comparison: Comparison) -> Figure:
    """Plot each predictor's mean error by the place where the case began, on one scale."""
    if not (means := comparison.map.means()):
        return style.notice("The predictors have no case in common.")
    (xs, ys), columns = comparison.map.edges, min(len(means), _MAP_COLUMNS)
    width = (style.WIDE - 1.0) / max(columns, 2) - 0.8
    height = width * float(np.clip(np.ptp(ys) / np.ptp(xs), 0.4, 1.0))
    figure, panels = style.new_grid(len(means), columns, (width, height), (0.8, 0.95), (0.8, 0.55), head=0.4)
    top = max(float(np.nanpercentile(list(means.values()), 95)), 0.1)
    for axes, (name, grid) in zip(panels, means.items(), strict=True):
        style.set_map(axes, np.array([[xs[0], ys[0]], [xs[-1], ys[-1]]]))
        extent = (*axes.get_xlim(), *axes.get_ylim())
        cells = axes.imshow(
            grid.T, "viridis", origin="lower", extent=extent, vmin=0, vmax=top, interpolation="nearest"
        )
        axes.set_title(name, fontsize=10, loc="left")
    scale = style.add_axes(figure, style.WIDE - 0.8, 0.55, 0.15, height)
    figure.colorbar(cells, scale, extend="max", label=f"FDE at {comparison.horizon:g} s (m)")
    return figure
