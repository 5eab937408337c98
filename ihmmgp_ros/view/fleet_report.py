"""report.html for many recordings."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.jobs.running import Reading
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.view.report import write_page
from ihmmgp_ros.view.score_tables import recording_table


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
