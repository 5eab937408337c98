"""Plots of when each pattern and each light held, for how long, and what followed."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, Patch

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.traffic.results import NO_PATTERN, Site, StopLine
from ihmmgp_ros.view.colours import GO, STOP, UNSURE, Colour, pattern_colours, signal_colours
from ihmmgp_ros.view.facts import FIGURE_HEADINGS, figures_of, signal_groups, time_unit
from ihmmgp_ros.view.plots import style
from ihmmgp_ros.view.run_log import RunLog

_MAX_PATTERNS = 10  # More rows, columns or nodes cannot be read.
_MAX_COLUMNS, _MAX_DOTS, _MAX_FULL_BREAKS, _MAX_EDGES = 1400, 300, 20, 20
_LEFT, _FOOT, _HEAD = 0.85, 0.55, 0.4  # inches
_ROW, _NOVELTY, _GROUP_ROW, _COLUMN = 0.3, 1.0, 0.36, 1.25  # inches
_BEND = 0.18


def plot_timeline(run: RunLog, last: float | None = None) -> Figure:
    """Plot the pattern and the novelty of each frame, over the whole run or its `last` seconds."""
    history = run.history()
    shown = history.cycle(_MAX_PATTERNS)
    if not shown:
        return style.notice("No pattern has been seen.")
    frames = len(history.pattern_ids)
    first = 0 if last is None else min(max(frames - round(last / history.frame_duration), 0), frames - 1)
    # In a long run, a column of the picture holds many frames.
    edges = np.linspace(first, frames, min(frames - first, _MAX_COLUMNS) + 1).round().astype(int)
    unit, seconds = time_unit(history.duration)
    times = np.arange(frames + 1) * history.frame_duration / seconds

    height = _ROW * (len(shown) + 1)
    figure = style.new_figure(style.WIDE, height + _NOVELTY + 0.9)
    above = style.add_axes(figure, _LEFT, _NOVELTY + 0.8, style.WIDE - 1.0, height)
    _draw_patterns(above, run, shown, edges, times)
    below = style.add_axes(figure, _LEFT, _FOOT, style.WIDE - 1.0, _NOVELTY)
    _draw_novelty(below, history.novelty, edges, times)
    below.set_xlabel(_time_label(run, unit))
    return figure


def _draw_patterns(axes: Axes, run: RunLog, shown: list[int], edges: Ints, times: Floats) -> None:
    """Give each pattern a row, as opaque as its share of each column."""
    history, colours = run.history(), run.colours()
    rows = {pattern_id: history.pattern_ids == pattern_id for pattern_id in shown}
    if (others := ~np.isin(history.pattern_ids, [*shown, NO_PATTERN])).any():
        rows[NO_PATTERN] = others
    image = np.empty((len(rows), len(edges) - 1, 4))
    for pixels, (pattern_id, held) in zip(image, rows.items(), strict=True):
        pixels[:, :3], pixels[:, 3] = colours[pattern_id], _column_means(held, edges)
    extent = (times[edges[0]], times[-1], len(rows) - 0.5, -0.5)
    axes.imshow(image, extent=extent, aspect="auto", interpolation="nearest")
    axes.set(xticks=[], ylabel="pattern")
    style.label_patterns(axes.yaxis, shown, colours, "others" if others.any() else "")

    breaks = edges[0] + 1 + np.flatnonzero(history.starts_episode[edges[0] + 1 :])
    bottom = extent[2] if len(breaks) <= _MAX_FULL_BREAKS else -0.3
    axes.vlines(times[breaks], -0.5, bottom, color=style.INK, linestyle="dashed", linewidth=1)


def _draw_novelty(axes: Axes, novelty: Floats, edges: Ints, times: Floats) -> None:
    """Draw each column's mean as a line, and shade up to its maximum."""
    peaks, means = np.maximum.reduceat(novelty, edges[:-1]), _column_means(novelty, edges)
    axes.fill_between(times[edges], np.r_[peaks[0], peaks], step="pre", color="0.8", linewidth=0)
    axes.plot(times[edges], np.r_[means[0], means], drawstyle="steps", color=style.INK, linewidth=0.7)
    axes.set(xlim=(times[edges[0]], times[-1]), ylim=(0, 1.03), ylabel="novelty (0 to 1)")
    axes.grid(color=style.RULE)


def _column_means(values: Floats | Bools, edges: Ints) -> Floats:
    means: Floats = np.add.reduceat(values.astype(float), edges[:-1]) / np.diff(edges)
    return means


def plot_durations(run: RunLog) -> Figure:
    """Plot the durations of the most frequent patterns: a dot for each occurrence, a bar at the median."""
    history = run.history()
    stays, shown = history.stays, history.cycle(_MAX_PATTERNS)
    if np.isnan(stays.durations).all():
        return style.notice("No pattern was seen from its start to its end.", style.HALF)
    figure, axes = style.new_chart("duration (s)", "pattern", height=4.4)
    random, colours = np.random.default_rng(0), run.colours()
    for row, pattern_id in enumerate(shown):
        durations = stays.durations[(stays.pattern_ids == pattern_id) & np.isfinite(stays.durations)]
        if len(durations):
            dots, median = random.permutation(durations)[:_MAX_DOTS], float(np.median(durations))
            heights = row + random.uniform(-0.18, 0.18, len(dots))
            axes.plot(dots, heights, "o", color=colours[pattern_id], alpha=0.8, mec="white", mew=0.5)
            axes.plot([median, median], [row - 0.26, row + 0.26], color=style.INK, linewidth=2)
            axes.text(median, row - 0.28, f" {round(median, 1):g} s", va="bottom", fontsize=9)
    axes.set(xlim=(0, None), ylim=(len(shown) - 0.5, -0.7))
    axes.grid(False, axis="y")
    style.label_patterns(axes.yaxis, shown, colours)
    return figure


def plot_transition_graph(run: RunLog) -> Figure:
    """Draw the most frequent patterns in a ring, with the number of transitions between each pair."""
    history = run.history()
    stays, shares, shown = history.stays, history.shares, history.cycle(_MAX_PATTERNS)
    if not len(stays.pattern_ids):
        return style.notice("The pattern never changed.", style.HALF)
    figure = style.new_figure(style.HALF, 4.4)
    axes = style.add_axes(figure, (style.HALF - 4.4) / 2, 0, 4.4, 4.4)
    axes.set(xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
    axes.set_axis_off()

    angles = 2 * np.pi * np.arange(len(shown)) / len(shown)
    centres = dict(zip(shown, np.column_stack([np.sin(angles), np.cos(angles)]), strict=True))
    radii = {pattern_id: 11 + 16 * shares[pattern_id] ** 0.5 for pattern_id in shown}  # points
    colours = run.colours()
    for pattern_id, (x, y) in centres.items():
        axes.plot(x, y, "o", markersize=2 * radii[pattern_id], color=colours[pattern_id])
        ink = style.ink_on(colours[pattern_id])
        axes.text(x, y, str(pattern_id), ha="center", va="center", size=12, weight="bold", color=ink)

    changes = zip(stays.pattern_ids.tolist(), stays.next_ids.tolist(), strict=True)
    edges = Counter(change for change in changes if set(change) <= centres.keys()).most_common(_MAX_EDGES)
    for (before, after), count in reversed(edges):
        ends, clearances = (centres[before], centres[after]), (radii[before], radii[after])
        _draw_edge(axes, ends, clearances, count, weight=count / edges[0][1])
    return figure


def _draw_edge(
    axes: Axes, ends: tuple[Floats, Floats], clearances: tuple[float, float], count: int, weight: float
) -> None:
    (x0, y0), (x1, y1) = ends
    colour = str(0.7 - 0.55 * weight)
    arrow = FancyArrowPatch(
        (x0, y0),
        (x1, y1),
        connectionstyle=f"arc3,rad={-_BEND}",
        arrowstyle="-|>",
        mutation_scale=10 + 10 * weight,
        shrinkA=clearances[0] + 3,
        shrinkB=clearances[1] + 3,
        linewidth=0.6 + 3.4 * weight,
        joinstyle="miter",
        color=colour,
    )
    axes.add_patch(arrow)
    x, y = (x0 + x1 - _BEND * (y1 - y0)) / 2, (y0 + y1 + _BEND * (x1 - x0)) / 2
    backing = {"boxstyle": "round,pad=0.15", "facecolor": "white", "linewidth": 0}
    axes.text(x, y, f"{count:,}\N{MULTIPLICATION SIGN}", ha="center", va="center", size=9, bbox=backing)


def plot_transition_matrices(run: RunLog, steps: Sequence[int] = (1, 20, 60)) -> Figure:
    """Show the model's transition probabilities between the frequent patterns, for each of `steps`."""
    model = run.filter()
    known = model.pattern_ids.tolist()
    shown = run.history().cycle(_MAX_PATTERNS, among=known)
    if not shown:
        return style.notice("No pattern has been learned.")
    rows, colours = [known.index(pattern_id) for pattern_id in shown], run.colours()
    width = (style.WIDE - 0.85) / len(steps) - 0.75
    figure, panels = style.new_grid(len(steps), len(steps), (width, 2.7), (0.75, 0), (0.7, 0.6), head=0.4)
    for axes, step in zip(panels, steps, strict=True):
        matrix = model.transition_matrix(step)[np.ix_(rows, rows)]
        matrix = np.column_stack([matrix, np.maximum(1 - matrix.sum(axis=1), 0)])
        image = axes.imshow(100 * matrix, cmap="Blues", vmin=0, vmax=100, aspect="auto")
        _write_percentages(axes, matrix)
        style.label_patterns(axes.xaxis, shown, colours, "other")
        style.label_patterns(axes.yaxis, shown, colours)
        seconds = step * run.pipeline.parameters.frame_duration
        axes.set(xlabel="later pattern", ylabel="current pattern")
        axes.set_title(f"{step} step{'s' * (step != 1)} ({seconds:g} s)", size=11, y=1.0)
    figure.colorbar(
        image, cax=style.add_axes(figure, style.WIDE - 0.75, 0.6, 0.12, 2.7), label="probability (%)"
    )
    return figure


def _write_percentages(axes: Axes, matrix: Floats) -> None:
    for row, column in np.argwhere(matrix >= 0.005 * (1 if len(matrix) <= 6 else 20)):
        value = matrix[row, column]
        ink = "white" if value > 0.55 else style.INK
        axes.text(column, row, f"{100 * value:.0f}", ha="center", va="center", size=9, color=ink)


def plot_signal_timing(run: RunLog) -> Figure:
    """Plot each group's estimated light over the last ten minutes in view, beside the group's figures."""
    groups = signal_groups(run.stop_lines)
    if not groups:
        return style.notice("No stop line with a signal has been found.")
    figure, axes = _diagram(groups, {"go": GO, "stop": STOP, "not sure": UNSURE})
    go = np.array([_known_means(run.go([line.line_id for line in lines])) for lines in groups.values()])
    history = run.history()
    unit, seconds = time_unit(history.duration)
    start, end = history.duration - go.shape[1] * history.frame_duration, history.duration
    extent = (start / seconds, end / seconds, len(groups) - 0.5, -0.5)
    axes.imshow(signal_colours(go), extent=extent, aspect="auto", interpolation="nearest")
    breaks = np.flatnonzero(history.starts_episode[-go.shape[1] :][1:]) + 1
    times = (start + breaks * history.frame_duration) / seconds
    axes.vlines(times, -0.5, extent[2], color=style.INK, linestyle="dashed", linewidth=1)
    axes.set_xlabel(_time_label(run, unit))
    return figure


def plot_green_shares(site: Site) -> Figure:
    """Plot each group's share of green beside its figures, which is all that a model knows of the timing."""
    groups = signal_groups(site.stop_lines)
    figure, axes = _diagram(groups, {"go": GO, "stop": STOP})
    shares = np.array([100 * np.mean([line.green_share for line in lines]) for lines in groups.values()])
    axes.barh(range(len(groups)), shares, height=1, color=GO)
    axes.barh(range(len(groups)), 100 - shares, height=1, left=shares, color=STOP)
    axes.set(xlim=(0, 100), xlabel="share of the time (%)")
    return figure


def _diagram(groups: dict[int, list[StopLine]], key: dict[str, Colour]) -> tuple[Figure, Axes]:
    """Return axes with a row for each group: its id, in the colour that it has on the map, and figures."""
    height, width = _GROUP_ROW * len(groups), style.WIDE - _LEFT - len(FIGURE_HEADINGS) * _COLUMN - 0.15
    figure = style.new_figure(style.WIDE, _FOOT + height + _HEAD)
    axes = style.add_axes(figure, _LEFT, _FOOT, width, height)
    style.label_patterns(axes.yaxis, list(groups), pattern_colours(groups))
    axes.set(ylim=(len(groups) - 0.5, -0.5), ylabel="signal group")
    for row in range(len(groups) - 1):
        axes.axhline(row + 0.5, color="white", linewidth=4)
    for row, cells in enumerate([FIGURE_HEADINGS, *map(figures_of, groups.values())], start=-1):
        for column, cell in enumerate(cells, start=1):
            place = (1 + column * _COLUMN / width, row)
            axes.text(*place, cell, transform=axes.get_yaxis_transform(), ha="right", va="center")
    handles = [Patch(color=colour, label=name) for name, colour in key.items()]
    axes.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncol=3, frameon=False, borderpad=0)
    return figure, axes


def _known_means(values: Floats) -> Floats:
    """Return the mean of each row without its NaNs. Unlike nanmean, this is silent if nothing is left."""
    counts = np.isfinite(values).sum(axis=1)
    means: Floats = np.nansum(values, axis=1) / np.where(counts, counts, np.nan)
    return means


def _time_label(run: RunLog, unit: str) -> str:
    return f"time {'in view' if run.pipeline.is_divided else 'in the run'} ({unit})"
