"""report.html: the pictures and figures of a run, in one file that needs no network and runs no script."""

import base64
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from ihmmgp_ros.traffic.parameters import DECLARATIONS, Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult
from ihmmgp_ros.view import plots
from ihmmgp_ros.view.plots.style import time_unit

_DOTS_PER_INCH = 125
_CLOSE_UP = 900.0  # s: about ten cycles of a signal
_HEADLINE_FORECAST, _HEADLINE_PATH = 10.0, 5.0  # s


class Report:
    """Collects a pipeline's results, and writes them up."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._run = plots.RunLog(pipeline)

    def add(self, result: FrameResult) -> None:
        """Take the next frame's result."""
        self._run.add(result)

    def write(self, path: Path, *, source: str, dropped: Counter[str], warnings: Sequence[str]) -> None:
        """Write the report, given the input's name, its unused samples by cause, and what was amiss."""
        pipeline = self._run.pipeline
        head = _tag(
            "head",
            _tag("meta", charset="utf-8"),
            _tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
            _tag("title", text=f"Traffic patterns in {source}"),
            _tag("style", text=Path(__file__).with_suffix(".css").read_text(encoding="utf-8")),
        )
        where = f", in frame_id {pipeline.frame_id}" if pipeline.frame_id else ""
        body = _tag("body", _tag("h1", text="Traffic patterns"), _tag("p", text=source + where))
        if warnings:
            body.append(_tag("ul", *(_tag("li", text=text) for text in warnings), class_="warnings"))
        body.append(_tag("dl", *_headlines(self._run), class_="figures"))
        with matplotlib.style.context("default"):  # the user's own style may need TeX, or be dark
            body.extend(list(_pictures(self._run)))
        body.extend([_dropped_section(dropped), _parameter_section(pipeline.parameters)])
        page = tostring(_tag("html", head, body, lang="en"), encoding="unicode", method="html")
        # A file name need not be valid Unicode.
        Path(path).write_text(f"<!DOCTYPE html>\n{page}\n", encoding="utf-8", errors="replace")


def _headlines(run: plots.RunLog) -> Iterator[Element]:
    history, errors = run.history(), run.path_errors()
    unit, seconds = time_unit(history.duration)
    episodes = 1 + history.starts_episode[1:].sum()
    frames = f"frames: {len(history.pattern_ids):,}" + (f"; episodes: {episodes:,}" if episodes > 1 else "")
    yield _headline("Traffic watched", f"{history.duration / seconds:.3g} {unit}", frames)
    changes = f"changes of pattern: {len(history.stays().pattern_ids):,}"
    yield _headline("Patterns seen", f"{len(history.shares()):,}", changes)

    accuracy = history.forecast_accuracy()
    row = np.abs(accuracy.horizons - _HEADLINE_FORECAST).argmin()
    if np.isfinite(accuracy.forecast[row]):
        yield _headline(
            f"Forecast right at {accuracy.horizons[row]:g} s",
            f"{accuracy.forecast[row]:.0%}",
            f"no change: {accuracy.no_change[row]:.0%}",
        )
    if errors.cases[1:].any():
        row = np.flatnonzero((errors.horizons <= _HEADLINE_PATH) & (errors.cases > 0))[-1]
        yield _headline(
            f"Path error at {errors.horizons[row]:g} s",
            f"{errors.most_confident[row]:.1f} m",
            f"constant velocity: {errors.constant_velocity[row]:.1f} m",
        )


def _headline(name: str, figure: str, context: str) -> Element:
    return _tag(
        "div", _tag("dt", text=name), _tag("dd", text=figure, class_="large"), _tag("dd", text=context)
    )


def _pictures(run: plots.RunLog) -> Iterator[Element]:
    yield _picture(
        "The most frequent patterns",
        "In the order in which they usually follow each other. "
        "An arrow is larger where more traffic flows, and fainter where the field is less certain.",
        plots.plot_patterns(run),
    )
    yield _picture(
        "Timeline and novelty",
        "The pattern of each frame. Novelty is high when traffic fits no known pattern. "
        "A dashed line marks a break in the input's time, whose length is left out.",
        plots.plot_timeline(run),
    )
    if run.history().duration > 2 * _CLOSE_UP:
        title = f"The last {_CLOSE_UP / 60:g} minutes"
        yield _picture(title, "The end of the timeline, enlarged.", plots.plot_timeline(run, last=_CLOSE_UP))
    graph = _picture(
        "Transitions",
        "How often the most frequent patterns gave way to each other. A larger circle held for longer.",
        plots.plot_transition_graph(run),
    )
    durations = _picture(
        "Durations",
        "A dot is one unbroken stay in a pattern, and a bar is the median.",
        plots.plot_durations(run),
    )
    yield _tag("div", graph, durations, class_="pair")
    yield _picture(
        "Transition probabilities",
        "Powers of the model's transition matrix at the end of the run. A step is one frame. "
        "They ignore how long a pattern has lasted, which the forecast does not.",
        plots.plot_transition_matrices(run),
    )
    forecasts = _picture(
        "Forecasts against what followed",
        "The likeliest pattern against the one later recognised, over the whole run, learning included.",
        plots.plot_forecast_accuracy(run),
    )
    paths = _picture(
        "Paths against what followed",
        "Every motor vehicle that was still tracked at the horizon, over the whole run, learning included.",
        plots.plot_path_errors(run),
    )
    yield _tag("div", forecasts, paths, class_="pair")


def _picture(title: str, explanation: str, figure: Figure) -> Element:
    png = io.BytesIO()
    figure.savefig(
        png, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None}, pil_kwargs={"compress_level": 3}
    )
    address = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return _section(title, _tag("p", text=explanation), _tag("img", src=address, alt=title))


def _dropped_section(dropped: Counter[str]) -> Element:
    rows = [(cause, f"{count:,}") for cause, count in dropped.most_common() if count]
    content = _table(("cause", "samples"), rows) if rows else _tag("p", text="No sample was dropped.")
    return _section("Dropped input", content)


def _parameter_section(parameters: Parameters) -> Element:
    rows = []
    for name, declaration in DECLARATIONS.items():
        value, default = getattr(parameters, name), getattr(Parameters, name)
        changed = "" if value == default else f" (default: {_spelled(default)})"
        rows.append((name, _spelled(value) + changed, declaration.summary))
    return _section("Parameters", _table(("name", "value", "meaning"), rows))


def _spelled(value: object) -> str:
    if isinstance(value, tuple):
        value = ", ".join(map(_spelled, value))
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value).lower() if isinstance(value, bool) else str(value) or "none"


def _section(title: str, *content: Element) -> Element:
    return _tag("section", _tag("h2", text=title), *content)


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Element:
    head = _tag("tr", *(_tag("th", text=heading) for heading in headings))
    return _tag("table", head, *(_tag("tr", *(_tag("td", text=cell) for cell in row)) for row in rows))


def _tag(kind: str, /, *children: Element, text: str = "", **attributes: str) -> Element:
    """The page is a tree and never a string, so no text can turn into markup."""
    element = Element(kind, {name.rstrip("_"): value for name, value in attributes.items()})
    element.text = text
    element.extend(children)
    return element
