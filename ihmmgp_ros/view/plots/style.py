"""The look that the plots share."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.view.colours import Colour

Inches = tuple[float, float]
"""Across and up."""

INK, FAINT_INK, RULE = "#1c2430", "#66707c", "#e2e5e9"
WIDE, HALF = 12.0, 5.9
"""Widths of figures, in inches."""


def new_figure(width: float, height: float) -> Figure:
    """Return a figure that is not registered with pyplot, so it opens no window and needs no closing."""
    return Figure(figsize=(width, height), facecolor="white")


def add_axes(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Add plain axes at a place given in inches. Automatic layout would double the time to draw."""
    across, up = figure.get_size_inches()
    axes = figure.add_axes((left / across, bottom / up, width / across, height / up))
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(FAINT_INK)
    axes.tick_params(color=FAINT_INK, labelsize=9)
    axes.set_axisbelow(True)
    return axes


def new_grid(
    count: int, columns: int, size: Inches, gaps: Inches, corner: Inches, head: float
) -> tuple[Figure, list[Axes]]:
    """Return a wide figure with rows of panels. `corner` is their lower left, and `head` the room above."""
    rows, (across, up) = -(-count // columns), np.add(size, gaps)
    figure = new_figure(WIDE, corner[1] + (rows - 1) * up + size[1] + head)
    places = (divmod(number, columns) for number in range(count))
    corners = (np.add(corner, (column * across, (rows - 1 - row) * up)) for row, column in places)
    return figure, [add_axes(figure, left, bottom, *size) for left, bottom in corners]


def new_chart(across: str, up: str, height: float = 3.9) -> tuple[Figure, Axes]:
    """Return a figure of half the page's width, with one pair of labelled axes."""
    figure = new_figure(HALF, height)
    axes = add_axes(figure, 0.7, 0.55, HALF - 0.85, height - 0.65)
    axes.set(xlabel=across, ylabel=up)
    axes.grid(color=RULE)
    return figure, axes


def finish_chart(axes: Axes, top: float | None = None) -> None:
    """Start both axes at zero, and name the lines."""
    axes.set(xlim=(0, None), ylim=(0, top))
    if axes.lines:
        axes.legend(frameon=False, fontsize=9)


def set_map(axes: Axes, bounds: Floats) -> Floats:
    """Show the map between (2, 2) corners. Return the origin to subtract, which keeps UTM's labels short."""
    origin: Floats = np.round(bounds.mean(axis=0), -2) * (np.abs(bounds).max() > 10_000)
    axes.set(xlim=bounds[:, 0] - origin[0], ylim=bounds[:, 1] - origin[1])
    for axis, name, zero in zip((axes.xaxis, axes.yaxis), "xy", origin, strict=True):
        axis.set_major_locator(MaxNLocator(5, prune="both"))
        offset = f" {'-' if zero > 0 else '+'} {abs(zero):.0f}" if zero else ""
        axis.set_label_text(f"{name}{offset} (m)")
    return origin


def label_patterns(
    axis: Axis, pattern_ids: Sequence[int], colours: Mapping[int, Colour], rest: str = ""
) -> None:
    """Put each pattern's id, on its colour, at 0, 1 and so on. `rest` names one more place."""
    names = [*map(str, pattern_ids), *filter(None, [rest])]
    axis.set_ticks(range(len(names)))
    axis.set_tick_params(length=0, pad=6)
    axis.labelpad = 9
    for label, pattern_id in zip(axis.set_ticklabels(names), pattern_ids, strict=False):
        label.set_bbox({"boxstyle": "round,pad=0.25", "facecolor": colours[pattern_id], "linewidth": 0})
        label.set(fontweight="bold", color=ink_on(colours[pattern_id]))


def ink_on(colour: Colour) -> str:
    """Return the colour of text that can be read on another."""
    red, green, blue = colour
    return "black" if 0.3 * red + 0.59 * green + 0.11 * blue > 0.4 else "white"


def notice(text: str, width: float = WIDE) -> Figure:
    """Return a figure that says why there is nothing to plot."""
    figure = new_figure(width, 1.0)
    figure.text(0.5, 0.5, text, ha="center", va="center", color=FAINT_INK)
    return figure
