"""`ihmmgp inspect`: what a model file holds. It only reads, so a node may be learning into the file."""

import argparse
from pathlib import Path

from ihmmgp_ros.formats.models.saved_model import SavedModel
from ihmmgp_ros.formats.outputs.destinations import output_file
from ihmmgp_ros.view import facts


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("model", type=Path, metavar="MODEL", help="a model.npz, of any format")
    parser.add_argument("--report", type=Path, metavar="FILE", help="also draw it, on one HTML page")
    parser.add_argument("--force", action="store_true", help="replace an earlier report")


def run(arguments: argparse.Namespace) -> None:
    """Print the facts, and write the report."""
    model = arguments.model
    saved = SavedModel(model)
    pipeline = saved.pipeline({})
    summary = facts.summary(pipeline, saved.format, saved.written_by)
    for site in pipeline.sites:  # a large model's are not checked until they are read
        pipeline.site_filter(site.site_id)
    if arguments.report:
        from ihmmgp_ros.view.report import write_page  # a ROS workspace may lack matplotlib and Jinja2

        with output_file(arguments.report, force=arguments.force, inputs=[model]) as staged:
            write_page(staged, "model.jinja", pipeline=pipeline, source=model, summary=summary)

    sites, patterns = facts.site_table(pipeline.sites), facts.pattern_table(pipeline)
    lines = facts.line_table(line for site in pipeline.sites for line in site.stop_lines)
    parameters = facts.parameter_table(pipeline.parameters, saved_only=True)
    values = facts.Table(("parameter", "value"), [row[:2] for row in parameters.rows])
    print(facts.aligned(summary), values, sites, patterns, *[lines] * bool(lines.rows), sep="\n\n")
