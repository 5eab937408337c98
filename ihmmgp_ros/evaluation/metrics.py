"""The metrics of motion forecasting: each case's, and their sums in a fixed amount of memory.

docs/evaluating.md defines them.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records
from ihmmgp_ros.evaluation.cases import CLASS_NAMES, MODES, Predictions, is_moving
from ihmmgp_ros.traffic.paths.loss import REGION_90
from ihmmgp_ros.traffic.results import LIKELY

MEANS = ("fde", "ade", "min_fde", "min_ade", "miss_rate", "brier_min_fde", "overrun_rate", "ellipse_coverage")
"""The metrics whose score is their mean over the cases."""
OUTCOME = np.dtype(
    [
        *((name, "f4") for name in MEANS),
        ("confidences", "f4", (MODES,)),  # of the paths that reach the horizon
        ("nearest", "i1"),  # which of them ends nearest the truth
    ]
)

MISS_DISTANCE = 2.0  # m, as in Argoverse
OVERRUN_DISTANCE = 5.0  # m

METRICS = (*MEANS[:2], "p99_fde", *MEANS[2:], "calibration_error")
CELLS = (len(CLASS_NAMES), 2, 2)
"""Cases are counted by their class, by whether they move, and by whether they are late in the run."""

_ANY = slice(None)
_SUBSETS: dict[str, tuple[int | slice, int | slice]] = {
    "": (_ANY, _ANY),
    "moving": (1, _ANY),
    "standing": (0, _ANY),
    "early": (_ANY, 0),
    "late": (_ANY, 1),
}
_BUCKETS, _RESAMPLES = 128, 500
_CONFIDENCE_BINS = 10
_ERROR_EDGES = np.r_[0, np.geomspace(0.01, 1000, 580)]  # m; 2% apart, which bounds p99_fde's error


def measure(truth: Points, predicted: Predictions, steps: Ints) -> Records:
    """Return the (n, h) OUTCOME of n cases at h of their points.

    The metrics are NaN where the truth or the most confident path does not reach that point.
    """
    errors = np.abs(predicted.paths - truth[:, None])
    final = errors[..., steps]
    errors[..., 0] = 0.0  # the start is no prediction
    average = errors.cumsum(axis=2)[..., steps] / np.maximum(steps, 1)
    reaches = np.isfinite(final)
    confidences, nearest = (
        predicted.confidences[..., None] * reaches,
        np.where(reaches, final, np.inf).argmin(1),
    )
    min_fde, nearest_confidence = (
        np.take_along_axis(each, nearest[:, None], 1)[:, 0] for each in (final, confidences)
    )
    lengths = np.abs(predicted.paths[..., steps] - truth[:, None, :1])
    furthest = np.where(confidences >= LIKELY, lengths, 0).max(axis=1)
    metrics = {
        "fde": final[:, 0],
        "ade": average[:, 0],
        "min_fde": min_fde,
        "min_ade": np.fmin.reduce(average, axis=1),
        "miss_rate": min_fde > MISS_DISTANCE,
        "brier_min_fde": min_fde + (1 - nearest_confidence) ** 2,
        "overrun_rate": np.abs(truth[:, steps] - truth[:, :1]) > furthest + OVERRUN_DISTANCE,
        "ellipse_coverage": np.nan,
    }
    if predicted.covariances is not None:
        offsets = (predicted.paths[:, 0] - truth)[:, steps]
        metrics["ellipse_coverage"] = is_in_ellipse(offsets, predicted.covariances[:, 0, steps])

    outcomes = np.zeros(nearest.shape, OUTCOME)
    for name, values in metrics.items():
        outcomes[name] = np.where(reaches[:, 0], values, np.nan)
    outcomes["confidences"][..., : confidences.shape[1]] = confidences.swapaxes(1, 2)
    outcomes["nearest"] = nearest
    return outcomes


def is_in_ellipse(offsets: Points, covariances: Floats) -> Bools:
    """Return which (...) offsets lie in the 90% regions of Gaussians with (..., 2, 2) covariances."""
    x, y = offsets.real, offsets.imag
    xx, xy, yy = covariances[..., 0, 0], covariances[..., 0, 1], covariances[..., 1, 1]
    return np.asarray(yy * x**2 - 2 * xy * x * y + xx * y**2 < REGION_90 * (xx * yy - xy**2))


@dataclass(frozen=True)
class Group:
    """Some of the cases: those of one class or of "all", and perhaps only a subset such as "moving"."""

    kind: str
    subset: str = ""

    def __str__(self) -> str:
        return "/".join(filter(None, [self.kind, self.subset]))

    def cells(self) -> Bools:
        """Return which of the CELLS are the group's."""
        is_own = np.zeros(CELLS, bool)
        is_own[(_ANY if self.kind == "all" else CLASS_NAMES.index(self.kind), *_SUBSETS[self.subset])] = True
        return is_own

    def total(self, by_cell: NDArray[Any]) -> Floats:
        """Sum an array, whose first axes are CELLS, over the group's cells."""
        return np.asarray(by_cell[self.cells()].sum(axis=0), float)


GROUPS = tuple(Group(kind, subset) for kind in (*CLASS_NAMES, "all") for subset in _SUBSETS)


@dataclass(frozen=True)
class Estimate:
    """A figure, and the ends of its 95% interval. Each is NaN if it is not known."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan


@dataclass(frozen=True)
class Reliability:
    """The paths in each of b bins of confidence, from the cases that have several.

    Attributes:
        paths: (b,) their number.
        confidences: (b,) their mean confidence.
        shares: (b,) how often such a path ended nearest the truth.
    """

    paths: Floats
    confidences: Floats
    shares: Floats


def cells_of(cases: Records, is_late: Bools | bool = False) -> Ints:
    """Return each case's index into the flattened CELLS."""
    return np.asarray(np.ravel_multi_index((cases["class"], is_moving(cases), is_late), CELLS))


class Tally:
    """Sums by cell, horizon and bucket.

    A road user's cases are correlated, so they share a bucket, and the bootstrap resamples whole buckets.

    Args:
        horizons: How many the outcomes have.
        with_intervals: Without them, one bucket is enough.
    """

    def __init__(self, horizons: int, *, with_intervals: bool = True) -> None:
        self._shape = (*CELLS, horizons, _BUCKETS if with_intervals else 1)
        self._sums = np.zeros((*self._shape, len(MEANS)))
        self._errors = np.zeros((*self._shape, len(_ERROR_EDGES) - 1), np.int32)
        self._confidences = np.zeros((*self._shape, 3, _CONFIDENCE_BINS))  # count, confidence, times nearest

    def add(self, cells: Ints, keys: Ints, outcomes: Records, is_wanted: Bools | bool = True) -> None:
        """Count those of the (n, h) outcomes that are wanted and known, given (n,) cells and road users."""
        rows, columns = np.nonzero(np.isfinite(outcomes["fde"]) & is_wanted)
        horizons, buckets = self._shape[-2:]
        places, own = (
            (cells[rows] * horizons + columns) * buckets + keys[rows] % buckets,
            outcomes[rows, columns],
        )
        for column, name in enumerate(MEANS):
            self._sums[..., column] += _summed(places, own[name], self._shape)
        bins = np.searchsorted(_ERROR_EDGES[1:-1], own["fde"], side="right")
        np.add.at(self._errors.reshape(-1), places * self._errors.shape[-1] + bins, np.int32(1))

        rows, modes = np.nonzero((own["confidences"] > 0) & (own["confidences"][:, 1:2] > 0))
        stated = own["confidences"][rows, modes]
        bins = np.minimum(stated * _CONFIDENCE_BINS, _CONFIDENCE_BINS - 1).astype(np.int64)
        for row, weights in enumerate([np.ones(len(rows)), stated, own["nearest"][rows] == modes]):
            self._confidences[..., row, :] += _summed(
                places[rows] * _CONFIDENCE_BINS + bins, weights, (*self._shape, _CONFIDENCE_BINS)
            )

    def cases(self, group: Group, column: int) -> int:
        """Return how many were counted, at one of the horizons."""
        return int(group.total(self._errors[:, :, :, column].sum(axis=(-2, -1))))

    def scores(self, group: Group, column: int) -> dict[str, Estimate]:
        """Return the METRICS at one of the horizons."""
        parts = [group.total(each[:, :, :, column]) for each in (self._sums, self._errors, self._confidences)]
        is_used = parts[1].any(axis=1)
        if not is_used.any():
            return dict.fromkeys(METRICS, Estimate())
        weights = _bootstrap_weights(int(is_used.sum()))
        figures = _figures(*(np.tensordot(weights, part[is_used], 1) for part in parts))
        return {name: _estimate(figures[name]) for name in METRICS}

    def reliability(self, group: Group, column: int) -> Reliability:
        """Return the points of a reliability diagram, at one of the horizons."""
        paths, *sums = group.total(self._confidences[:, :, :, column]).sum(axis=0)
        return Reliability(paths[paths > 0], *(each[paths > 0] / paths[paths > 0] for each in sums))


def _summed(places: Ints, weights: Floats, shape: tuple[int, ...]) -> Floats:
    return np.asarray(np.bincount(places, weights, int(np.prod(shape))).reshape(shape), float)


@cache
def _bootstrap_weights(count: int) -> Floats:
    """Return how often each resample draws each bucket. The first row is the sample itself."""
    draws = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES * (count > 1))
    return np.vstack([np.ones(count), draws])


def _figures(sums: Floats, errors: Floats, confidences: Floats) -> dict[str, Floats]:
    """Return each metric in each of r resamples, given their totals."""
    paths, stated, nearest = confidences.swapaxes(0, 1)
    with np.errstate(invalid="ignore"):  # no case has several paths
        calibration = np.abs(stated - nearest).sum(axis=1) / paths.sum(axis=1)
    means = dict(zip(MEANS, sums.T / errors.sum(axis=1), strict=True))
    return means | {"p99_fde": _quantiles(errors, 0.99), "calibration_error": calibration}


def _quantiles(histograms: Floats, share: float) -> Floats:
    """Return a quantile of each of (r, b) histograms, interpolated within its bin."""
    rows, below = np.arange(len(histograms)), histograms.cumsum(axis=1)
    rank = share * below[:, -1]
    bins = (below >= rank[:, None]).argmax(axis=1)
    beyond = (below[rows, bins] - rank) / histograms[rows, bins]
    return np.asarray(_ERROR_EDGES[bins + 1] - beyond * np.diff(_ERROR_EDGES)[bins])


def _estimate(figures: Floats) -> Estimate:
    resampled = figures[1:][np.isfinite(figures[1:])]
    return Estimate(float(figures[0]), *(np.percentile(resampled, [2.5, 97.5]) if len(resampled) else ()))
