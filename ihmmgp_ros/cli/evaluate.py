"""`ihmmgp evaluate`: our paths beside other predictors', against what the same recordings show later."""

import argparse
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from ihmmgp_ros.cli.jobs import add_job_arguments, print_readings, read_job
from ihmmgp_ros.cli.options import input_files
from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.evaluation.cases import OURS, Examples
from ihmmgp_ros.evaluation.comparison import (
    SCORES,
    SIGNAL_SCORES,
    Comparison,
    write_scores,
    write_signal_scores,
)
from ihmmgp_ros.evaluation.scoring import Scored, Scorer
from ihmmgp_ros.formats.outputs.destinations import output_folder
from ihmmgp_ros.formats.tables.true_lights import Lane, read_lanes
from ihmmgp_ros.jobs.running import Job, Reading
from ihmmgp_ros.jobs.workers import open_workers
from ihmmgp_ros.view.score_tables import Evaluation, score_table, signal_table, without_truth

_PAGE = "evaluation.html"
_PRINTED_METRICS = ("fde", "p99_fde", "min_fde", "miss_rate")

_logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    add_job_arguments(parser, model_help="score this model, frozen (default: learn as it goes)", report=_PAGE)
    option = parser.add_argument
    option("--ignore", action="append", default=[], metavar="TOPIC", help="PredictedObjects not to score")
    option("--lights", type=Path, metavar="FILE", help="score the signals too, against this t,light,state")
    option(
        "--lanes", type=Path, metavar="FILE", help="their x,y,heading,light (default: lanes.csv beside it)"
    )


def run(arguments: argparse.Namespace) -> None:
    """Score the input, and write the results: all of them, or none."""
    job = read_job(arguments)
    if not job.parameters.path_horizon:
        raise ParameterError("there are no paths to score while path_horizon is 0; leave it out")
    if job.model:
        job = replace(job, parameters=job.parameters.updated({"learn": False}))
    lanes, files = _true_lanes(arguments), [SCORES, SIGNAL_SCORES, _PAGE]
    inputs = input_files(arguments, job.model, arguments.lights, arguments.lanes)

    with (
        output_folder(arguments.out, files, force=arguments.force, inputs=inputs) as folder,
        open_workers(arguments.jobs, arguments.scheduler, folder.parent) as workers,
    ):
        scorer = Scorer(arguments.ignore, with_signals=bool(lanes))
        readings, worst = scorer.score(job, arguments.inputs, workers)
        evaluation = _evaluated(job, readings, worst, lanes)
        write_scores(folder, evaluation.scores)
        if lanes:
            write_signal_scores(folder, evaluation.signals)
        if not arguments.no_report:
            # matplotlib is slow to load.
            from ihmmgp_ros.view.evaluation_report import write_evaluation_report

            write_evaluation_report(evaluation, folder / _PAGE)
    _print(evaluation)
    print(f"The results are in {arguments.out}")


def _true_lanes(arguments: argparse.Namespace) -> list[Lane]:
    if arguments.lanes and not arguments.lights:
        raise ParameterError("--lanes needs --lights, the table of their lights' states")
    lights = arguments.lights
    return read_lanes(arguments.lanes or lights.with_name("lanes.csv"), lights) if lights else []


def _evaluated(
    job: Job, readings: Sequence[Reading], worst: Mapping[str, Examples], lanes: Sequence[Lane]
) -> Evaluation:
    warnings, learns = print_readings(readings), job.parameters.learn
    comparison = Comparison([each for each in readings if isinstance(each, Scored)], job.parameters)
    for warning in comparison.warnings():
        _logger.warning(warning)
    return Evaluation(
        subject=f"{OURS} learned as it went, from nothing. Early and late are the halves of the run."
        if learns
        else f"{OURS} was frozen, with {job.model or 'no model'}.",
        comparison=comparison,
        scores=comparison.scores(with_halves=learns),
        worst={name: worst[name] for name in comparison.predictors if name in worst},
        signals=comparison.signal_scores(lanes, with_halves=learns) if lanes else {},
        readings=readings,
        warnings=warnings + comparison.warnings(),
    )


def _print(evaluation: Evaluation) -> None:
    comparison = evaluation.comparison
    scores = [score for score in evaluation.scores if score.horizon == comparison.horizon]
    print(f"{evaluation.subject}\nErrors at {comparison.horizon:g} s are in metres, with a 95% interval.\n")
    print(score_table(filter(evaluation.is_headline, scores), _PRINTED_METRICS), end="\n\n")
    if evaluation.signals:
        print(signal_table(evaluation.signals), end="\n\n")
    print(without_truth(comparison))
