"""When each pattern held, and for how long."""

import numpy as np
from matplotlib.figure import Figure

from ihmmgp_ros.traffic.results import NO_PATTERN
from ihmmgp_ros.view.colours import pattern_colour
from ihmmgp_ros.view.plots import style
from ihmmgp_ros.view.run_log import RunLog

_MAX_COLUMNS, _MAX_DOTS = 2000, 300
_ROW, _NOVELTY = 0.3, 1.0  # inches


def plot_timeline(run: RunLog, last: float | None = None) -> Figure:
    """Plot the pattern and the novelty of each frame, over the whole run or its `last` seconds."""
    history = run.history()
    shown = history.cycle(style.MAX_PATTERNS)
    if not shown:
        return style.notice("No pattern has been seen.", style.WIDE)
    frames = len(history.pattern_ids)
    first = 0 if last is None else min(max(frames - round(last / history.frame_duration), 0), frames - 1)
    unit, seconds = style.time_unit(history.duration)
    scale = history.frame_duration / seconds
    # In a long run a column holds many frames, and shows each pattern's share of them.
    edges = np.linspace(first, frames, min(frames - first, _MAX_COLUMNS) + 1).round().astype(int)

    rows = [(pattern_id, history.pattern_ids == pattern_id) for pattern_id in shown]
    if (others := ~np.isin(history.pattern_ids, [*shown, NO_PATTERN])).any():
        rows.append((NO_PATTERN, others))
    image = np.empty((len(rows), len(edges) - 1, 4))
    for pixels, (pattern_id, held) in zip(image, rows, strict=True):
        pixels[:, :3] = pattern_colour(pattern_id)
        pixels[:, 3] = np.add.reduceat(held, edges[:-1], dtype=float) / np.diff(edges)

    height = _ROW * max(len(rows), 2)
    figure = style.new_figure(style.WIDE, height + _NOVELTY + 0.9)
    above = style.add_axes(figure, 0.85, _NOVELTY + 0.8, style.WIDE - 1.0, height)
    extent = (first * scale, frames * scale, len(rows) - 0.5, -0.5)
    above.imshow(image, extent=extent, aspect="auto", interpolation="nearest")
    above.set(xticks=[], ylabel="pattern")
    style.label_patterns(above.yaxis, shown, "others" if others.any() else "")

    below = style.add_axes(figure, 0.85, 0.55, style.WIDE - 1.0, _NOVELTY)
    peaks = np.maximum.reduceat(history.novelty, edges[:-1])
    below.plot(edges * scale, np.r_[peaks[0], peaks], drawstyle="steps", color=style.INK, linewidth=0.8)
    below.set(xlim=extent[:2], ylim=(0, 1.03), ylabel="novelty (0 to 1)", xlabel=f"time in the run ({unit})")
    below.grid(color=style.RULE)
    breaks = first + 1 + np.flatnonzero(history.starts_episode[first + 1 :])
    above.vlines(breaks * scale, *extent[2:], color=style.INK, linestyle="dashed", linewidth=1)
    return figure


def plot_durations(run: RunLog) -> Figure:
    """Plot how long the most frequent patterns lasted: a dot for each stay, and a bar at the median."""
    history = run.history()
    stays, shown = history.stays(), history.cycle(style.MAX_PATTERNS)
    if np.isnan(stays.durations).all():
        return style.notice("No stay was seen from start to end.", style.HALF)
    figure = style.new_figure(style.HALF, 4.4)
    axes = style.add_axes(figure, 0.7, 0.55, style.HALF - 0.85, 3.75)
    random = np.random.default_rng(0)
    for row, pattern_id in enumerate(shown):
        durations = stays.durations[(stays.pattern_ids == pattern_id) & np.isfinite(stays.durations)]
        if len(durations):
            dots, median = random.permutation(durations)[:_MAX_DOTS], float(np.median(durations))
            heights = row + random.uniform(-0.18, 0.18, len(dots))
            axes.plot(dots, heights, "o", color=pattern_colour(pattern_id), alpha=0.8, mec="white", mew=0.5)
            axes.plot([median, median], [row - 0.26, row + 0.26], color=style.INK, linewidth=2)
            axes.text(median, row - 0.28, f" {round(median, 1):g} s", va="bottom", fontsize=9)
    axes.set(xlim=(0, None), ylim=(len(shown) - 0.5, -0.7), xlabel="duration of a stay (s)", ylabel="pattern")
    axes.grid(axis="x", color=style.RULE)
    style.label_patterns(axes.yaxis, shown)
    return figure
