"""`ihmmgp fit`: one model from one recording or many, with no ROS."""

import argparse
import time
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from ihmmgp_ros.cli.jobs import add_job_arguments, print_readings, read_job
from ihmmgp_ros.cli.options import input_files
from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.fitting import FILES, REPORT, Fit
from ihmmgp_ros.formats.outputs.destinations import output_folder
from ihmmgp_ros.jobs.finding import find_recordings, is_one_recording
from ihmmgp_ros.jobs.workers import open_workers
from ihmmgp_ros.traffic.pipeline import Pipeline


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_job_arguments(parser, model_help="carry on from this model, which stays as it is", report=REPORT)
    parser.add_argument("--refine", action="store_true", help="go over the input again, with mature patterns")
    parser.add_argument(
        "--record", type=Path, metavar="BAG", help="store one recording's tracks and the node's topics (mcap)"
    )


def run(arguments: argparse.Namespace) -> None:
    """Fit the input, and write the results: all of them, or none."""
    started = time.perf_counter()
    job, is_one = read_job(arguments), is_one_recording(arguments.inputs)
    if not job.parameters.learn and (arguments.refine or not is_one):
        raise ParameterError("--refine and several recordings are for learning; leave out learn=false")
    if arguments.record and not is_one:
        raise ParameterError("--record takes one recording; leave it out")
    inputs = input_files(arguments, job.model)

    with (
        output_folder(arguments.out, FILES, force=arguments.force, inputs=inputs) as folder,
        open_workers(arguments.jobs, arguments.scheduler, folder.parent) as workers,
    ):
        fit = Fit(job, folder, workers, refines=arguments.refine, with_report=not arguments.no_report)
        if is_one:
            pipeline, frames = fit.one(print, partial(_open_record, arguments, inputs))
        else:
            pipeline, frames = fit.many(find_recordings(arguments.inputs, arguments.ego), print_readings)

    traffic, elapsed = frames * pipeline.parameters.frame_duration, time.perf_counter() - started
    sites = pipeline.sites
    print(
        (f"Sites: {len(sites)}. " if pipeline.is_divided else "")
        + f"Patterns: {sum(len(site.pattern_ids) for site in sites)}. Frames: {frames:,} "
        f"({traffic:,.0f} s of traffic, in {elapsed:.1f} s). The results are in {arguments.out}"
    )


def _open_record(
    arguments: argparse.Namespace, inputs: list[Path], pipeline: Pipeline
) -> AbstractContextManager[Any]:
    if not arguments.record:
        return nullcontext()
    from ihmmgp_ros.publishing.bag_publisher import open_bag_publisher  # rosbags is slow to load

    return open_bag_publisher(arguments.record, pipeline, force=arguments.force, inputs=inputs)
