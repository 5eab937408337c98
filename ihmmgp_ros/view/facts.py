"""What a model holds, as tables of text for the terminal and the reports."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ihmmgp_ros.traffic.parameters import DECLARATIONS, Parameters, Scope
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import Site, StopLine

FIGURE_HEADINGS = ("green share", "usual wait", "vehicles an hour")


class Table(NamedTuple):
    """Rows of text under their headings."""

    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]

    def __str__(self) -> str:
        return aligned([self.headings, *self.rows])


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Return rows as lines of text, in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def summary(pipeline: Pipeline, format_version: int | None, release: str) -> list[tuple[str, str]]:
    """Return the main facts, by name, given those of the model's file."""
    sites = pipeline.sites
    hours = sum(site.watched for site in sites) / 3600
    return [
        ("format", str(format_version)),
        ("written by", f"ihmmgp {release}" if release else "a release before 0.2.0"),
        ("frame_id", pipeline.frame_id or "not named"),
        *([("projection", pipeline.projection)] if pipeline.projection else []),
        *([("refined", "offline, beyond the paper")] if pipeline.is_refined else []),
        ("origin", formatted(pipeline.origin)),
        ("sites", str(len(sites)) if pipeline.is_divided else "1, which sees all traffic"),
        ("patterns", str(sum(len(site.pattern_ids) for site in sites))),
        ("stop lines", str(sum(len(site.stop_lines) for site in sites))),
        ("hours learned", f"{hours:.{2 if hours >= 0.1 else 4}f}" + ", over all sites" * (len(sites) > 1)),
    ]


def longest_first(pipeline: Pipeline) -> list[Site]:
    """Return the sites, by how long they were seen."""
    return sorted(pipeline.sites, key=lambda site: -site.watched)


def site_table(sites: Iterable[Site]) -> Table:
    """Return a row for each site."""
    headings = ("site", "x (m)", "y (m)", "patterns", "learned from", "visits", "cycle")
    return Table(headings, [_site_row(site) for site in sites])


def pattern_table(pipeline: Pipeline) -> Table:
    """Return a row for each pattern of each site."""
    rows = []
    for site in pipeline.sites:
        usage = pipeline.site_filter(site.site_id).usage()
        stays = usage.mean_durations * pipeline.parameters.frame_duration
        for row in np.argsort(-usage.shares, kind="stable"):
            stay = span(stays[row]) if usage.stays[row] else "none ended"
            rows.append((str(site.site_id), str(usage.pattern_ids[row]), f"{usage.shares[row]:.1%}", stay))
    return Table(("site", "pattern", "share of the time learned from", "mean duration"), rows)


def line_table(lines: Iterable[StopLine]) -> Table:
    """Return a row for each stop line, by site and signal group."""
    ordered = sorted(lines, key=lambda line: (line.site_id, line.group_id, line.line_id))
    headings = ("site", "group", "stop line", "x (m)", "y (m)", "heading (deg)", *FIGURE_HEADINGS)
    return Table(headings, [_line_row(line) for line in ordered])


def signal_groups(lines: Sequence[StopLine]) -> dict[int, list[StopLine]]:
    """Return the lines of each signal group, in order of its id."""
    group_ids = sorted({line.group_id for line in lines})
    return {group_id: [line for line in lines if line.group_id == group_id] for group_id in group_ids}


def figures_of(lines: Sequence[StopLine]) -> tuple[str, ...]:
    """Format the mean green share, the mean wait and the total flow of some lines."""
    share, wait, flow = np.mean([(line.green_share, line.usual_wait, line.flow) for line in lines], axis=0)
    figures = ((share, "{:.0%}"), (wait, "{:.0f} s"), (flow * len(lines), "{:,.0f}"))
    return tuple(form.format(value) if np.isfinite(value) else "unknown" for value, form in figures)


def parameter_table(parameters: Parameters, *, saved_only: bool = False) -> Table:
    """Return a row for each parameter, or for those that a model file holds."""
    rows = []
    for name, declaration in DECLARATIONS.items():
        value, default = getattr(parameters, name), getattr(Parameters, name)
        changed = "" if value == default else f" (default: {formatted(default)})"
        if not (saved_only and declaration.scope is Scope.RUN):
            rows.append((name, formatted(value) + changed, declaration.summary))
    return Table(("name", "value", "meaning"), rows)


def cycle_of(site: Site) -> str:
    """Format a site's signal cycle."""
    return f"{site.cycle:.1f} s" if site.cycle else "none"


def time_unit(seconds: float) -> tuple[str, float]:
    """Return the unit that suits a span of time, and its length in seconds."""
    return ("s", 1.0) if seconds < 600 else ("min", 60.0) if seconds < 4 * 3600 else ("h", 3600.0)


def span(seconds: float) -> str:
    """Format a span of time."""
    unit, length = time_unit(seconds)
    return f"{float(f'{seconds / length:.3g}'):g} {unit}"


def formatted(value: object) -> str:
    """Format a parameter's value."""
    if isinstance(value, tuple):
        value = ", ".join(map(formatted, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value).lower() if isinstance(value, bool) else str(value) or "none"


def _line_row(line: StopLine) -> tuple[str, ...]:
    ids, heading = (line.site_id, line.group_id, line.line_id), round(math.degrees(line.heading)) % 360
    return (*map(str, ids), *(f"{each:.1f}" for each in line.position), str(heading), *figures_of([line]))


def _site_row(site: Site) -> tuple[str, ...]:
    counts = (site.site_id, *map(round, site.centre), len(site.pattern_ids))
    return (*map(str, counts), span(site.watched), str(site.visits), cycle_of(site))
