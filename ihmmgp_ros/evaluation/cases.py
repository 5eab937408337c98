"""Cases: a road user at one instant, what each predictor said of it, and where it then went."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from operator import itemgetter

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, Strings, as_points, join
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.index import SnippetIndex
from ihmmgp_ros.traffic.results import PATH_STEP, Paths
from ihmmgp_ros.traffic.tracks import to_nanoseconds

OURS, CONSTANT_VELOCITY = "ihmmgp", "constant_velocity"
MODES = 6
"""How many of a predictor's paths count, as in Argoverse."""
MAIN_HORIZON = 5.0
"""Seconds ahead, for the headline figures."""
CLASS_NAMES = ("vehicle", "bicycle", "pedestrian")
"""In the order of `RoadUserClass`."""
UNKNOWN = complex(np.nan, np.nan)

CASE = np.dtype(
    [
        ("frame", "i8"),  # counted from the recording's first
        ("stamp_ns", "i8"),
        ("key", "i8"),  # of the road user
        ("position", "c16"),
        ("velocity", "c16"),
        ("class", "i8"),  # a RoadUserClass
        ("ending", "i8"),  # why its truth ends early, if it does
    ]
)

_MOVING_SPEED = 0.5  # m/s
_MINUTE_NS, _PER_MINUTE = to_nanoseconds(60), 2  # examples, while other minutes have any
_SURROUNDINGS = 130.0  # m


class Ending(IntEnum):
    """Why a road user's later positions are not known."""

    TRACK_LOST = 0
    ID_SWAPPED = 1
    RECORDING_ENDED = 2


@dataclass(frozen=True)
class Predictions:
    """One predictor's k paths of s points, PATH_STEP apart, for each of n cases.

    Attributes:
        paths: (n, k, s) the most confident first. NaN where there is no path, and beyond a path's end.
        confidences: (n, k) they sum to 1, and are 0 where there is no path.
        covariances: (n, k, s, 2, 2), if the predictor gives any.
    """

    paths: Points
    confidences: Floats
    covariances: Floats | None = None

    def __getitem__(self, rows: Ints | Bools) -> Predictions:
        covariances = None if self.covariances is None else self.covariances[rows]
        return Predictions(self.paths[rows], self.confidences[rows], covariances)

    @staticmethod
    def none(count: int, points: int) -> Predictions:
        """Return room for the paths of some cases."""
        return Predictions(np.full((count, MODES, points), UNKNOWN), np.zeros((count, MODES)))

    @staticmethod
    def of(paths: Paths) -> Predictions:
        """Return the pipeline's paths, with a case for each track."""
        is_first, points = paths.modes == 0, len(paths.horizons)
        own, places = Predictions.none(int(is_first.sum()), points), (is_first.cumsum() - 1, paths.modes)
        covariances = np.zeros((*own.paths.shape, 2, 2))
        own.paths[places], own.confidences[places] = as_points(paths.positions), paths.confidences
        covariances[places] = paths.covariances
        return Predictions(own.paths, own.confidences, covariances)

    @staticmethod
    def constant_velocity(cases: Records, points: int) -> Predictions:
        """Return the baseline: each road user keeps the velocity of its latest sample."""
        paths = cases["position"][:, None] + cases["velocity"][:, None] * PATH_STEP * np.arange(points)
        return Predictions(paths[:, None], np.ones((len(cases), 1)))

    @staticmethod
    def concatenate(parts: Sequence[Predictions]) -> Predictions:
        """Join one predictor's cases."""
        covariances = [part.covariances for part in parts if part.covariances is not None]
        return Predictions(
            np.concatenate([part.paths for part in parts]),
            np.concatenate([part.confidences for part in parts]),
            np.concatenate(covariances) if covariances else None,
        )


@dataclass(frozen=True)
class Cases:
    """n cases, in map coordinates.

    Attributes:
        rows: (n,) of type CASE.
        ids: (n,) the input's track ids.
        truth: (n, s) where each one was at the times of the paths' points. NaN once that is not known.
        predictions: By the predictor's name.
    """

    rows: Records
    ids: Strings
    truth: Points
    predictions: dict[str, Predictions]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Ints | Bools) -> Cases:
        predictions = {name: own[rows] for name, own in self.predictions.items()}
        return Cases(self.rows[rows], self.ids[rows], self.truth[rows], predictions)

    @staticmethod
    def concatenate(parts: Sequence[Cases]) -> Cases:
        """Join cases that have the same predictors."""
        return Cases(
            join(*(part.rows for part in parts)),
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.truth for part in parts]),
            {
                name: Predictions.concatenate([part.predictions[name] for part in parts])
                for name in parts[0].predictions
            },
        )


@dataclass(frozen=True)
class Example:
    """One case to draw.

    Attributes:
        priority: The figure by which it was chosen.
        source: The recording that it is from.
        neighbours: (k, s) where the other road users near it were, and then went.
        road: (m,) places near it where traffic has been.
    """

    priority: float
    case: Cases
    source: str
    neighbours: Points
    road: Points


@dataclass(frozen=True)
class Examples:
    """A few cases to draw, the highest priority first.

    No road user has two, which would look alike. They are spread over the minutes of the recordings, or the
    worst would all be from a new model's first.
    """

    count: int
    kept: tuple[Example, ...] = ()

    def with_cases(self, cases: Cases, priorities: Floats, index: SnippetIndex, source: str = "") -> Examples:
        """Return the best of these and of some more cases. One whose priority is NaN is never kept."""
        order = np.argsort(-priorities, kind="stable")[: np.isfinite(priorities).sum()]
        firsts = np.sort(np.unique(cases.rows["key"][order], return_index=True)[1])[: self.count]
        nothing = np.zeros(0, complex)
        new = [Example(priorities[row], cases[row[None]], source, nothing, nothing) for row in order[firsts]]
        best = (
            each if len(each.road) else _with_surroundings(each, cases, index)
            for each in self.merged(new).kept
        )
        return Examples(self.count, tuple(best))

    def merged(self, others: Iterable[Example]) -> Examples:
        """Return the best of these and of others."""
        best: dict[tuple[str, int], tuple[int, Example]] = {}
        by_minute: Counter[tuple[str, int]] = Counter()
        for each in sorted([*self.kept, *others], key=lambda each: -each.priority):
            key, stamp_ns = each.case.rows[["key", "stamp_ns"]][0].tolist()
            if (each.source, key) not in best:
                best[each.source, key] = by_minute[each.source, stamp_ns // _MINUTE_NS] // _PER_MINUTE, each
                by_minute[each.source, stamp_ns // _MINUTE_NS] += 1
        chosen = [each for _, each in sorted(best.values(), key=itemgetter(0))[: self.count]]
        return Examples(self.count, tuple(sorted(chosen, key=lambda each: -each.priority)))


def _with_surroundings(example: Example, cases: Cases, index: SnippetIndex) -> Example:
    """Add its neighbours and its road, given the cases of the frames around it."""
    row, places = example.case.rows[0], cases.rows["position"]
    is_near = np.abs(places - row["position"]) < _SURROUNDINGS
    is_neighbour = is_near & (cases.rows["frame"] == row["frame"]) & (cases.rows["key"] != row["key"])
    road = np.concatenate([places[is_near], *index.places_around(row["position"], _SURROUNDINGS)])
    road = np.unique(road.round())  # one to a square metre
    return replace(example, neighbours=cases.truth[is_neighbour], road=road)


def is_moving(cases: Records) -> Bools:
    """Return which cases move at their start. The others stand."""
    return np.asarray(np.abs(cases["velocity"]) > _MOVING_SPEED)


def step_at(horizon: float) -> int:
    """Return the last point of a path that is no more than so many seconds ahead."""
    return int(horizon / PATH_STEP + 1e-9)


def main_step(parameters: Parameters) -> int:
    """Return the point of a path at MAIN_HORIZON, or the last one of a shorter path."""
    return step_at(min(MAIN_HORIZON, parameters.path_horizon))
