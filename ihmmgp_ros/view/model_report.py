"""A page that draws what a model file holds, with no recording at hand."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import matplotlib.style

from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.view import facts, plots
from ihmmgp_ros.view.page import MAX_PICTURED_SITES, headline, picture, section, table, tag, write_page
from ihmmgp_ros.view.plots.fields import ARROWS_EXPLAINED, plot_learned_patterns


def write_model_report(pipeline: Pipeline, path: Path, *, source: str, format_version: int | None) -> None:
    """Write the page, given the model file's name and format."""
    figures = [headline(name, value) for name, value in facts.summary(pipeline, format_version)]
    with matplotlib.style.context("default"):
        pictures = list(_pictures(pipeline))
    write_page(
        path,
        f"The model in {source}",
        tag("h1", text="A model of traffic patterns"),
        tag("p", text=source),
        tag("dl", *figures, class_="figures"),
        section("Sites", table(facts.site_table(pipeline))),
        *pictures,
        section("Patterns", table(facts.pattern_table(pipeline))),
        section("Parameters", table(facts.parameter_table(pipeline.parameters, saved_only=True))),
    )


def _pictures(pipeline: Pipeline) -> Iterator[Element]:
    longest = sorted(pipeline.sites, key=lambda site: -site.watched)[:MAX_PICTURED_SITES]
    if pipeline.is_divided:
        note = f"A site learns from the vehicles inside its ring. The {len(longest)} seen the longest follow."
        yield picture("Where the sites are", note, plots.plot_route(plots.RunLog(pipeline)))
    for site_id in sorted(site.site_id for site in longest):
        note = f"Its most frequent patterns. {ARROWS_EXPLAINED}"
        yield picture(f"Site {site_id}", note, plot_learned_patterns(pipeline, site_id))
