"""Scores and recordings, as tables of text for the terminal and the page."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ihmmgp_ros.evaluation.cases import Ending, Example, Examples
from ihmmgp_ros.evaluation.comparison import Comparison, Score
from ihmmgp_ros.evaluation.metrics import Estimate
from ihmmgp_ros.formats.outputs.result_tables import stamp_text
from ihmmgp_ros.jobs.running import Reading
from ihmmgp_ros.view.facts import Table

_METRICS = {
    "fde": ("FDE", ".2f"),
    "ade": ("ADE", ".2f"),
    "p99_fde": ("p99", ".1f"),
    "min_fde": ("minFDE", ".2f"),
    "min_ade": ("minADE", ".2f"),
    "miss_rate": ("missed", ".1%"),
    "brier_min_fde": ("brier-minFDE", ".2f"),
    "overrun_rate": ("overruns", ".1%"),
    "calibration_error": ("ECE", ".3f"),
    "ellipse_coverage": ("in ellipse", ".0%"),
}
_ENDINGS = {
    Ending.TRACK_LOST: "the track was lost or left",
    Ending.ID_SWAPPED: "its id passed to another road user",
    Ending.RECORDING_ENDED: "the recording ended or broke off",
}


@dataclass(frozen=True)
class Evaluation:
    """All that the terminal and the page show.

    Attributes:
        subject: What was scored, in a sentence.
        worst: Each predictor's worst cases.
        signals: The signals' scores by period, if there were true lights.
    """

    subject: str
    comparison: Comparison
    scores: Sequence[Score]
    worst: Mapping[str, Examples]
    signals: Mapping[str, Mapping[str, float]]
    readings: Sequence[Reading]
    warnings: Sequence[str]

    def is_headline(self, score: Score) -> bool:
        """Whether a score's group is among the few to show first: a class, or a half of the main class."""
        kind, subset = score.group.kind, score.group.subset
        if subset in ("early", "late"):
            return kind == self.comparison.group.kind
        return kind != "all" and not subset


def score_table(scores: Iterable[Score], metrics: Sequence[str] = tuple(_METRICS)) -> Table:
    """Return a row for each score of one horizon. The first metric has its interval."""
    headings = ("group", "predictor", "cases", "left out", *(_METRICS[name][0] for name in metrics))
    rows = [
        (
            *(str(score.group), score.predictor, f"{score.cases:,}", f"{score.left_out:,}"),
            _with_interval(score.metrics[metrics[0]], _METRICS[metrics[0]][1]),
            *(_number(score.metrics[name].value, _METRICS[name][1]) for name in metrics[1:]),
        )
        for score in scores
    ]
    return Table(headings, rows)


def signal_table(scores: Mapping[str, Mapping[str, float]]) -> Table:
    """Return a row for each period's signal scores."""
    rows = [
        (period, *(_number(value, "," if isinstance(value, int) else ".3g") for value in own.values()))
        for period, own in scores.items()
    ]
    return Table(("period", *scores["all"]), rows)


def case_table(examples: Iterable[Example]) -> Table:
    """Return a row for each case, by which it can be found in its recording."""
    rows = [
        (
            each.source,
            stamp_text(int(each.case.rows["stamp_ns"][0])),
            str(each.case.ids[0]),
            f"{each.priority:.1f}",
        )
        for each in examples
    ]
    return Table(("recording", "stamp", "id", "FDE (m)"), rows)


def recording_table(readings: Iterable[Reading]) -> Table:
    """Return a row for each recording."""
    return Table(("recording", "used", "contents", "notes"), [reading.as_row() for reading in readings])


def without_truth(comparison: Comparison) -> str:
    """Say how many cases could not be scored at the main horizon, and why."""
    causes = [f"{count:,} because {_ENDINGS[ending]}" for ending, count in comparison.endings.most_common()]
    return f"Cases with no truth at {comparison.horizon:g} s, which count for nobody: {', '.join(causes)}."


def _with_interval(estimate: Estimate, form: str) -> str:
    interval = "" if math.isnan(estimate.low) else f" ({estimate.low:{form}} to {estimate.high:{form}})"
    return _number(estimate.value, form) + interval


def _number(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)
