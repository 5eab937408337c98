"""Compares the predictors on the same cases, from the outcomes on disk, and writes their scores."""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, as_pairs
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.evaluation.cases import CLASS_NAMES, Ending
from ihmmgp_ros.evaluation.metrics import (
    CELLS,
    GROUPS,
    METRICS,
    Estimate,
    Group,
    Reliability,
    Tally,
    cells_of,
)
from ihmmgp_ros.evaluation.scoring import Outcomes, Scored, scored_steps
from ihmmgp_ros.evaluation.signals import SignalScorer
from ihmmgp_ros.formats.tables.true_lights import Lane
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import PATH_STEP

SCORES, SIGNAL_SCORES = "scores.csv", "signal_scores.csv"

_CURVE_POINTS, _MAP_CELLS = 20, 80
_SMALLEST_CELL = 2.0  # m


@dataclass(frozen=True)
class Score:
    """A predictor's figures for one group at one horizon.

    Attributes:
        cases: How many all predictors were scored on.
        left_out: How many cases with a truth this one gave no path for.
        no_truth: How many more had no truth.
    """

    predictor: str
    group: Group
    horizon: float
    cases: int
    left_out: int
    no_truth: int
    metrics: dict[str, Estimate]


class BinnedErrors:
    """Each predictor's mean error in a grid.

    Attributes:
        edges: Of the bins, along each axis.
    """

    def __init__(self, *edges: Floats) -> None:
        self.edges = edges
        self._sums: dict[str, Floats] = {}
        self._counts: dict[str, Floats] = {}

    def add(self, predictor: str, places: Floats, errors: Floats) -> None:
        """Take (n,) errors at (n, axes) places."""
        for totals, weights in ((self._sums, errors), (self._counts, None)):
            totals[predictor] = (
                totals.get(predictor, 0) + np.histogramdd(places, self.edges, weights=weights)[0]
            )

    def means(self) -> dict[str, Floats]:
        """Return them for each predictor that has a case, with NaN in the bins where it has none."""
        return {
            name: self._sums[name] / np.where(counts, counts, np.nan)
            for name, counts in self._counts.items()
            if counts.any()
        }


class Comparison:
    """Every predictor's scores. It reads the outcomes twice, and holds only sums.

    A case counts if every predictor has a path for it. One that has no path at all for a class at a horizon
    is not asked there, so that a short or a specialised predictor does not cost the others their cases.

    Attributes:
        predictors: Their names, ours first.
        horizon: The main one, in seconds. The attributes below are at that horizon.
        group: The main class: vehicles, if there are any.
        endings: How many cases had no truth, by cause.
        curve: The main class's errors, by seconds of traffic since the start.
        map: Those of all classes, by x and y.
    """

    def __init__(self, recordings: Sequence[Scored], parameters: Parameters) -> None:
        self._recordings, self._frames = recordings, sum(each.frame_count for each in recordings)
        steps, self._main = scored_steps(parameters)
        self._horizons, self._frame_duration = (PATH_STEP * steps).tolist(), parameters.frame_duration
        self.horizon: float = self._horizons[self._main]
        self.endings: Counter[Ending] = Counter()
        self._cases, self._with_truth = np.zeros((2, *CELLS, len(steps)))
        self._answered: dict[str, Floats] = {}
        self._corners = np.array([[np.inf] * 2, [-np.inf] * 2])
        for outcomes, _, cells in self._outcomes():
            self._count(outcomes, cells)
        if not self._with_truth[..., self._main].any():
            raise InputError(
                f"too short to score: no road user is tracked for {self.horizon:g} s in these "
                f"{self.duration:g} s of traffic; give a longer recording, or lower path_horizon"
            )

        self.predictors = list(self._answered)
        self.group = next(
            group for group in map(Group, CLASS_NAMES) if group.total(self._with_truth)[self._main]
        )
        self.curve = BinnedErrors(np.linspace(0, self.duration, _CURVE_POINTS + 1))
        cell = max(np.ptp(self._corners, axis=0).max() / _MAP_CELLS, _SMALLEST_CELL)
        self.map = BinnedErrors(
            *(np.arange(low - cell / 2, high + cell, cell) for low, high in self._corners.T)
        )
        self._tallies = {name: Tally(len(steps)) for name in self.predictors}
        for outcomes, frames, cells in self._outcomes():
            self._tally(outcomes, frames, cells)

    @property
    def duration(self) -> float:
        """Seconds of traffic."""
        return self._frames * self._frame_duration

    def scores(self, *, with_halves: bool) -> list[Score]:
        """Return those of every group that has a truth, perhaps with the run's halves apart."""
        return [
            Score(
                name,
                group,
                horizon,
                cases=tally.cases(group, column),
                left_out=int(group.total(self._with_truth - self._answered[name])[column]),
                no_truth=int(group.total(self._cases - self._with_truth)[column]),
                metrics=tally.scores(group, column),
            )
            for group in GROUPS
            if with_halves or group.subset not in ("early", "late")
            for column, horizon in enumerate(self._horizons)
            if group.total(self._with_truth)[column]
            for name, tally in self._tallies.items()
        ]

    def reliability(self, predictor: str) -> Reliability:
        """Return that of a predictor's confidences, over all classes."""
        return self._tallies[predictor].reliability(Group("all"), self._main)

    def signal_scores(self, lanes: Sequence[Lane], *, with_halves: bool) -> dict[str, dict[str, float]]:
        """Return those of "all" frames, and perhaps of the "early" and the "late" ones."""
        lines = self._recordings[-1].lines
        scorers = {
            name: SignalScorer(lines, lanes, self._frame_duration) for name in ("all", "early", "late")
        }
        frames = (frame for recording in self._recordings for frame in recording.signals)
        for number, frame in enumerate(frames):
            scorers["all"].add(frame)
            if with_halves:
                scorers["late" if 2 * number >= self._frames else "early"].add(frame)
        return {name: scorer.scores() for name, scorer in scorers.items() if with_halves or name == "all"}

    def warnings(self) -> list[str]:
        """Name the predictors that leave out most cases."""
        known = self._with_truth[..., self._main].sum()
        return [
            f"{name} has a path of {self.horizon:g} s for only {answered:,.0f} of {known:,.0f} cases; "
            f"--ignore {name} leaves it out of the comparison"
            for name, own in self._answered.items()
            if 2 * (answered := own[..., self._main].sum()) < known
        ]

    def _outcomes(self) -> Iterator[tuple[Outcomes, Ints, Ints]]:
        """Yield them with each case's frame, counted from the first recording's first, and its cell."""
        before = 0
        for recording in self._recordings:
            for outcomes in recording.outcomes:
                frames = before + outcomes.rows["frame"]
                yield outcomes, frames, cells_of(outcomes.rows, 2 * frames >= self._frames)
            before += recording.frame_count

    def _count(self, outcomes: Outcomes, cells: Ints) -> None:
        has_truth = outcomes.has_truth
        counted = [(self._cases, np.ones_like(has_truth)), (self._with_truth, has_truth)]
        for name, own in outcomes.by_predictor.items():
            counted.append(
                (self._answered.setdefault(name, np.zeros_like(self._cases)), np.isfinite(own["fde"]))
            )
        for counts, is_counted in counted:
            np.add.at(counts.reshape(-1, len(self._horizons)), cells, is_counted.astype(float))
        self.endings.update(map(Ending, outcomes.rows["ending"][~has_truth[:, self._main]].tolist()))
        places = as_pairs(outcomes.rows["position"][has_truth[:, self._main]])
        lows, highs = (np.vstack([corner, places]) for corner in self._corners)
        self._corners = np.array([lows.min(axis=0), highs.max(axis=0)])

    def _tally(self, outcomes: Outcomes, frames: Ints, cells: Ints) -> None:
        rows, is_shared = outcomes.rows, self._is_shared(outcomes)
        is_main_class = rows["class"] == CLASS_NAMES.index(self.group.kind)
        for name, own in outcomes.by_predictor.items():
            self._tallies[name].add(cells, rows["key"], own, is_shared)
            errors = own["fde"][:, self._main]
            is_scored = is_shared[:, self._main] & np.isfinite(errors)
            self.map.add(name, as_pairs(rows["position"][is_scored]), errors[is_scored])
            is_scored &= is_main_class
            self.curve.add(
                name, self._frame_duration * frames[is_scored, None].astype(float), errors[is_scored]
            )

    def _is_shared(self, outcomes: Outcomes) -> Bools:
        """Return the (n, h) cases that all predictors answer, of those that are asked."""
        is_shared = outcomes.has_truth.copy()
        for name, answered in self._answered.items():
            is_asked = answered.sum(axis=(1, 2))[outcomes.rows["class"]] > 0
            own = outcomes.by_predictor.get(name)
            is_shared &= ~is_asked | (False if own is None else np.isfinite(own["fde"]))
        return is_shared


def write_scores(folder: Path, scores: Iterable[Score]) -> None:
    """Write a row for each predictor, group and horizon."""
    ends = [f"{name}_{end}" for name in METRICS for end in ("low", "high")]
    rows = (
        [
            *(score.predictor, str(score.group), score.horizon, score.cases),
            *(score.metrics[name].value for name in METRICS),
            *(score.left_out, score.no_truth),
            *(end for name in METRICS for end in (score.metrics[name].low, score.metrics[name].high)),
        ]
        for score in scores
    )
    header = ["predictor", "group", "horizon", "cases", *METRICS, "left_out", "no_truth", *ends]
    _write(folder / SCORES, header, rows)


def write_signal_scores(folder: Path, scores: Mapping[str, Mapping[str, float]]) -> None:
    """Write a row for each period."""
    rows = ([period, *own.values()] for period, own in scores.items())
    _write(folder / SIGNAL_SCORES, ["period", *scores["all"]], rows)


def _write(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *(map(_cell, row) for row in rows)])


def _cell(value: object) -> object:
    return ("" if np.isnan(value) else f"{value:.5g}") if isinstance(value, float) else value
