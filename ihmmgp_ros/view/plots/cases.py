"""Plots of predictions beside baselines: their errors, and single cases beside the truth."""

import itertools
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ihmmgp_ros.arrays import Points
from ihmmgp_ros.evaluation.cases import (
    CLASS_NAMES,
    CONSTANT_VELOCITY,
    OURS,
    Example,
    Predictions,
    main_step,
    step_at,
)
from ihmmgp_ros.formats.outputs.result_tables import stamp_text
from ihmmgp_ros.traffic.paths.loss import REGION_90
from ihmmgp_ros.traffic.results import LIKELY, PATH_STEP
from ihmmgp_ros.view.plots import style
from ihmmgp_ros.view.run_log import RunLog

_COLUMNS = 4
_PANEL, _GAPS, _CORNER = (2.45, 2.45), (0.55, 0.95), (0.45, 0.3)  # inches
_LEAST_REACH = 8.0  # m from a panel's centre to its edge
_LANE = 3.0  # m
_CIRCLE = np.sqrt(REGION_90) * np.exp(1j * np.linspace(0, 2 * np.pi, 40))
_OWN_COLOURS = {OURS: "#0072b2", CONSTANT_VELOCITY: "#999999"}
_OTHER_COLOURS = ("#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's
# Colour is kept for patterns, so these lines differ in weight and dash.
_PRODUCT: dict[str, Any] = {"color": style.INK, "linewidth": 2.2, "marker": "o", "markersize": 4}
_DASHED: dict[str, Any] = {"color": style.FAINT_INK, "linestyle": "dashed"}


def plot_forecast_accuracy(run: RunLog) -> Figure:
    """Plot how often the forecast's likeliest pattern was the one that came."""
    accuracy = run.forecast_accuracy()
    if np.isnan(accuracy.forecast).all():
        return style.notice("The run is too short to check a forecast.", style.HALF)
    figure, axes = style.new_chart("horizon (s)", "pattern accuracy (%)")
    plot = partial(axes.plot, accuracy.horizons)
    plot(100 * accuracy.forecast, label="forecast", **_PRODUCT)
    plot(100 * accuracy.no_change, ".", label="baseline: no change", **_DASHED)
    plot(100 * accuracy.most_frequent, ".:", label="baseline: most frequent", color=style.FAINT_INK)
    style.finish_chart(axes, top=103)
    return figure


def plot_path_errors(run: RunLog) -> Figure:
    """Plot how far the paths were from where the road users went. See `PathErrors` for which ones."""
    errors = run.path_errors()
    if not errors.cases[1:].any():
        return style.notice("Paths are off, or no track was long enough to check one.", style.HALF)
    figure, axes = style.new_chart("horizon (s)", "distance from the true position (m)")
    plot = partial(axes.plot, errors.horizons)
    plot(errors.most_confident, label="most confident path", **_PRODUCT)
    plot(errors.closest, label="closest of a track's paths", color=style.INK, linewidth=1)
    plot(errors.constant_velocity, label="baseline: constant velocity", **_DASHED)
    plot(errors.most_confident_p99, ":", label="99th percentile of the first", color=style.INK)
    style.finish_chart(axes)
    return figure


def plot_paths(run: RunLog) -> Figure:
    """Plot the paths of some moving road users beside where they went, and below those the worst cases."""
    horizon = PATH_STEP * main_step(run.pipeline.parameters)
    return plot_cases(run.path_errors().examples, horizon, [OURS, CONSTANT_VELOCITY])


def predictor_colours(predictors: Iterable[str]) -> dict[str, str]:
    """Return each predictor's colour."""
    others = itertools.cycle(_OTHER_COLOURS)
    return {name: _OWN_COLOURS.get(name) or next(others) for name in predictors}


def plot_cases(examples: Sequence[Example], horizon: float, predictors: Iterable[str]) -> Figure:
    """Plot each case up to a horizon, in a panel of its own."""
    if not examples:
        return style.notice("There is no path with a truth to draw.")
    figure, panels = style.new_grid(len(examples), _COLUMNS, _PANEL, _GAPS, _CORNER, head=1.05)
    colours = predictor_colours(predictors)
    for axes, example in zip(panels, examples, strict=True):
        _draw_case(axes, example, 1 + step_at(horizon), colours)
        axes.set_title(_caption(example).replace("$", r"\$"), fontsize=8, loc="left")
    handles = [Line2D([], [], color=colour, linewidth=2) for colour in (style.INK, *colours.values())]
    figure.legend(
        handles, ["truth", *colours], loc="upper left", ncol=len(handles), frameon=False, fontsize=9
    )
    return figure


def _draw_case(axes: Axes, example: Example, points: int, colours: dict[str, str]) -> None:
    start = example.case.rows["position"][0]
    drawn = [truth := example.case.truth[0, :points] - start]
    axes.plot(truth.real, truth.imag, ".-", color=style.INK, linewidth=1.2, markersize=5, zorder=4)
    axes.plot(0, 0, "o", markerfacecolor="white", markeredgecolor=style.INK, markersize=7, zorder=5)
    for number, (name, own) in enumerate(example.case.predictions.items()):
        look = {"color": colours[name], "zorder": 2 + (name == OURS)}
        drawn += _draw_paths(axes, own, start, points, max(number - 1, 0), **look)  # the second has one path
    places = np.concatenate(drawn)
    corners = np.array([(np.nanmin(axis), np.nanmax(axis)) for axis in (places.real, places.imag)])
    (x, y), reach = corners.mean(axis=1), max(0.7 * np.ptp(corners, axis=1).max(), _LEAST_REACH)
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
    axes.locator_params(nbins=4)

    road, lane = example.road - start, _LANE / (2 * reach) * _PANEL[0] * 72  # in points
    axes.plot(road.real, road.imag, "o", color=style.RULE, markersize=lane, markeredgewidth=0, zorder=0)
    others = example.neighbours[:, :points].T - start
    axes.plot(others.real, others.imag, ":", color=style.FAINT_INK, linewidth=0.8, zorder=1)
    axes.plot(others[0].real, others[0].imag, "s", color=style.FAINT_INK, markersize=4, zorder=1)


def _draw_paths(
    axes: Axes, own: Predictions, start: complex, points: int, column: int, **look: Any
) -> list[Points]:
    """Draw one case's likely paths, each with its confidence and its last ellipse, and return them."""
    modes = np.flatnonzero(own.confidences[0] >= LIKELY)
    paths = own.paths[0, modes, :points] - start
    for mode, path in zip(modes, paths, strict=True):
        width, opacity = (1.0, 0.6) if mode else (2.6, 1.0)
        look |= {"linewidth": width, "alpha": opacity, "markersize": 2.5 * width}
        axes.plot(path.real, path.imag, "o-", markevery=[-1], **look)
        if own.covariances is not None:
            factor = np.linalg.cholesky(own.covariances[0, mode, points - 1])
            x, y = factor @ [_CIRCLE.real, _CIRCLE.imag]
            axes.fill(path[-1].real + x, path[-1].imag + y, color=look["color"], alpha=0.1, zorder=1)
    # Paths often end together, so their confidences stand in a column at the side.
    ends, leader = paths[:, -1], {"arrowstyle": "-", "color": look["color"], "linewidth": 0.4, "alpha": 0.6}
    for rank, row in enumerate(np.argsort(-ends.imag) if len(modes) > 1 else ()):
        text, end = f"{own.confidences[0, modes[row]]:.0%}", (ends[row].real, ends[row].imag)
        place = 0.9 - 0.13 * column, 0.94 - 0.07 * rank
        axes.annotate(text, end, place, "data", "axes fraction", leader, fontsize=7, color=look["color"])
    return list(paths)


def _caption(example: Example) -> str:
    row = example.case.rows[0]
    lines = [
        "/".join(PurePath(example.source).parts[-2:]),
        f"{CLASS_NAMES[row['class']]} at {stamp_text(int(row['stamp_ns']))} s",
        f"id {example.case.ids[0]}",
    ]
    # A file name need not be valid Unicode.
    return "\n".join(line.encode(errors="replace").decode()[-40:] for line in lines if line)
