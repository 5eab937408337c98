"""The reports: HTML pages of figures and pictures, which the files in templates/ lay out."""

import base64
import io
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import jinja2
import matplotlib.style
from matplotlib.figure import Figure

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.jobs.running import Reading
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import SURE
from ihmmgp_ros.view import facts
from ihmmgp_ros.view.plots import cases, maps, timing
from ihmmgp_ros.view.run_log import RunLog
from ihmmgp_ros.view.score_tables import recording_table

_MOST_SITES = 32  # that a page draws; each takes about a second and half a megabyte


class Report(RunLog):
    """Collects a pipeline's results, and writes them up."""

    def write(
        self,
        path: Path,
        *,
        source: str,
        dropped: Counter[str],
        warnings: Sequence[str],
        refined: Pipeline | None = None,
    ) -> None:
        """Write the report, given the input's name, its dropped samples by cause, and any warnings.

        It shows the online results, followed by the patterns of `refined` if that is given.
        """
        write_page(path, "run.jinja", warnings, run=self, source=source, dropped=dropped, refined=refined)


def write_page(path: Path, template: str, warnings: Sequence[str] = (), **values: object) -> None:
    """Fill in a template, which draws the plots that it shows. All text is escaped."""
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters.update(text=_text, embedded=_embedded)
    templates.globals.update(facts=facts, cases=cases, maps=maps, timing=timing)
    templates.globals.update(SURE=SURE, MOST_SITES=_MOST_SITES)
    with matplotlib.style.context("default"):  # the user's own style may need TeX, or be dark
        page = templates.get_template(template).render(values, warnings=warnings).lstrip()
    # A file name need not be valid Unicode.
    Path(path).write_text(page, encoding="utf-8", errors="replace")


def _text(value: str | float, form: str = ",") -> str:
    return value if isinstance(value, str) else format(value, form)


def _embedded(figure: Figure) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=125, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def write_fleet_report(
    pipeline: Pipeline, path: Path, readings: Sequence[Reading], path_errors: Floats, warnings: Sequence[str]
) -> None:
    """Write the page, given the (m, 2) errors of some paths and of constant velocity."""
    if failures := sum(bool(reading.failure) for reading in readings):
        warnings = [f"{failures:,} of them could not be used; they come first under Recordings", *warnings]
    write_page(
        path,
        "fleet.jinja",
        warnings,
        pipeline=pipeline,
        recordings=recording_table(sorted(readings, key=lambda each: (not each.failure, not each.warnings))),
        frames=[reading.frame_count for reading in readings if not reading.failure],
        path_errors=path_errors,
        dropped=sum((reading.dropped for reading in readings), Counter[str]()),
    )
