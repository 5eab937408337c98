"""Plots of a run. Each function takes a `RunLog` and returns a matplotlib figure. None needs a screen."""

from ihmmgp_ros.view.plots.cases import plot_forecast_accuracy, plot_path_errors, plot_paths
from ihmmgp_ros.view.plots.maps import plot_patterns, plot_route, plot_stop_lines
from ihmmgp_ros.view.plots.timing import (
    plot_durations,
    plot_signal_timing,
    plot_timeline,
    plot_transition_graph,
    plot_transition_matrices,
)
from ihmmgp_ros.view.run_log import RunLog

__all__ = [
    "RunLog",
    "plot_durations",
    "plot_forecast_accuracy",
    "plot_path_errors",
    "plot_paths",
    "plot_patterns",
    "plot_route",
    "plot_signal_timing",
    "plot_stop_lines",
    "plot_timeline",
    "plot_transition_graph",
    "plot_transition_matrices",
]
