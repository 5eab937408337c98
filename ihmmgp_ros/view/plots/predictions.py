"""Plots of forecast accuracy and path error, with baselines."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ihmmgp_ros.view.plots import style
from ihmmgp_ros.view.run.log import RunLog

# Colour is kept for patterns, so these lines differ in weight and dash.
_PRODUCT: dict[str, Any] = {"color": style.INK, "linewidth": 2.2, "marker": "o", "markersize": 4}
_DASHED: dict[str, Any] = {"color": style.FAINT_INK, "linestyle": "dashed"}


def plot_forecast_accuracy(run: RunLog) -> Figure:
    """Plot how often the forecast's likeliest pattern was the one that came."""
    accuracy = run.forecast_accuracy()
    if np.isnan(accuracy.forecast).all():
        return style.notice("The run is too short to check a forecast.", style.HALF)
    figure, axes = _horizon_axes("pattern accuracy (%)")
    horizons = accuracy.horizons
    axes.plot(horizons, 100 * accuracy.forecast, label="forecast", **_PRODUCT)
    axes.plot(horizons, 100 * accuracy.no_change, ".", label="baseline: no change", **_DASHED)
    axes.plot(
        horizons, 100 * accuracy.most_frequent, ".:", label="baseline: most frequent", color=style.FAINT_INK
    )
    axes.set(xlim=(0, None), ylim=(0, 103))
    axes.legend(frameon=False, fontsize=9)
    return figure


def plot_path_errors(run: RunLog) -> Figure:
    """Plot how far the paths were from where the road users went. See `PathErrors` for which ones."""
    errors = run.path_errors()
    if not errors.cases[1:].any():
        return style.notice("Paths are off, or no track was long enough to check one.", style.HALF)
    figure, axes = _horizon_axes("mean distance from the true position (m)")
    axes.plot(errors.horizons, errors.most_confident, label="most confident path", **_PRODUCT)
    axes.plot(
        errors.horizons, errors.closest, label="closest of a track's paths", color=style.INK, linewidth=1
    )
    axes.plot(errors.horizons, errors.constant_velocity, label="baseline: constant velocity", **_DASHED)
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.legend(frameon=False, fontsize=9)
    return figure


def _horizon_axes(quantity: str) -> tuple[Figure, Axes]:
    figure = style.new_figure(style.HALF, 3.9)
    axes = style.add_axes(figure, 0.7, 0.55, style.HALF - 0.85, 3.25)
    axes.set(xlabel="horizon (s)", ylabel=quantity)
    axes.grid(color=style.RULE)
    return figure, axes
