"""Searches a lattice of candidates, scaled to the recording, in rounds whose trials run in parallel."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.jobs.running import Job, Run, open_run
from ihmmgp_ros.jobs.workers import Workers
from ihmmgp_ros.model import Kernel, fit_kernel
from ihmmgp_ros.traffic.parameters import DECLARATIONS
from ihmmgp_ros.tuning.trials import (
    TUNED,
    Candidate,
    Excerpt,
    Experiment,
    Trial,
    busiest_excerpts,
    cells_of,
    with_one_pattern,
)

Steps = tuple[int, int, int]
"""A lattice point: the number of steps from the origin along each of TUNED."""

CRITERIA: dict[str, Callable[[Trial], tuple[float, ...]]] = {
    # Candidates that find the same patterns have the same error, and then the better fields should win.
    "forecast": lambda trial: (float(f"{trial.forecast_error:.4g}"), -trial.log_likelihood),
    "likelihood": lambda trial: (-trial.log_likelihood,),
}
"""The loss to minimise, by the criterion's name."""

_FIRST_NOISE_STEPS = 6
_MOST_NOISE_STEPS = 24
_HILL_CLIMBING_ROUNDS = 3
_SHORTEST_LENGTH_STEP = -1  # each step down can double the basis, and quadruple a frame's cost
_FITTED_FRAMES = 30
_FITTED_VEHICLES = 60  # of each frame: the fit's cost is cubic in them
_BASIS_POINTS_PER_CELL = 5  # a generous count, for a square one length_scale wide
# The number of patterns is far more sensitive to the noise than to the kernel.
_RATIOS = (2**0.5, 2**0.5, 2**0.25)

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuned:
    """The result of a search.

    Attributes:
        trials: The best first.
        horizon: How many seconds ahead their velocities were forecast.
        traffic: Seconds of it at the busiest site.
        overview: What the recording holds, in a line.
        topics: Its track topics that were read.
    """

    trials: list[Trial]
    horizon: float
    traffic: float
    overview: str
    topics: tuple[str, ...]


def tune(job: Job, fixed: Mapping[str, float], criterion: str, workers: Workers) -> Tuned:
    """Search a recording for the best values of TUNED, apart from the fixed ones."""
    parameters = job.parameters
    with open_run(replace(job, parameters=with_one_pattern(parameters))) as run:
        excerpts = _excerpts(run)
    lattice = Lattice.around(excerpts[0], fixed, max_basis_points=parameters.max_basis_points)
    experiment = Experiment(excerpts, parameters, lattice.origin.length_scale)

    def try_all(candidates: Sequence[Candidate]) -> Iterator[Trial]:
        return workers.map(lambda candidate, _: experiment.run(candidate), candidates, unit="trial")

    traffic = sum(len(frame) > 0 for frame in excerpts[0]) * parameters.frame_duration
    trials = Search(lattice, criterion, try_all).run()
    return Tuned(trials, experiment.horizon, traffic, run.overview, run.recording.topics)


def _excerpts(run: Run) -> list[Excerpt]:
    """Read the recording through, and return the frames to try candidates on."""
    excerpts = busiest_excerpts(run.pipeline, run.results())
    run.warn_of_drops()
    for warning in run.input_warnings():
        _logger.warning(warning)
    if not excerpts and run.pipeline.is_divided and not run.pipeline.sites:
        raise InputError(
            f"no intersection was found in {run.job.path}; give more traffic, or list some in sites"
        )
    if not excerpts:
        raise run.no_samples("a motor vehicle")
    return excerpts


@dataclass(frozen=True)
class Lattice:
    """A log-spaced grid of candidates around an origin.

    Attributes:
        origin: The kernel fitted to single frames, with a noise equal to the velocities' root mean square.
        fixed: Values that every candidate has.
    """

    origin: Candidate
    fixed: Mapping[str, float]

    @staticmethod
    def around(frames: Excerpt, fixed: Mapping[str, float], *, max_basis_points: int) -> Lattice:
        """Measure one site's scales, so that the search starts near its goal in any units."""
        positions = np.vstack([frame.positions for frame in frames])
        speed = float(np.sqrt(np.mean(np.vstack([frame.velocities for frame in frames]) ** 2)))
        spread = float(np.linalg.norm(positions.std(axis=0)))
        if speed == 0 or not np.ptp(positions, axis=0).any():
            raise InputError("no vehicle is seen to move, so there is nothing to tune; give more traffic")
        # A kernel cannot be fitted to single vehicles, so fall back on the scene's size.
        kernel = _fitted_kernel(frames) or Kernel(spread / 4, speed)
        length_scale = _coverable_scale(min(kernel.length_scale, spread), positions, max_basis_points)
        signal_std = float(np.clip(kernel.signal_std, speed / 2, speed * 2))
        return Lattice(Candidate(length_scale, signal_std, speed), fixed)

    def at(self, steps: Steps) -> Candidate:
        """Return the candidate at a place."""
        values = {
            name: _rounded(name, getattr(self.origin, name) * ratio**count)
            for name, ratio, count in zip(TUNED, _RATIOS, steps, strict=True)
        }
        return Candidate(**{**values, **self.fixed})


class Search:
    """One search. Its rounds do not depend on the number of workers, and so neither does its choice.

    Args:
        lattice: Where to look.
        criterion: A key of CRITERIA.
        try_all: Returns a trial of each candidate, in any order.
    """

    def __init__(
        self, lattice: Lattice, criterion: str, try_all: Callable[[Sequence[Candidate]], Iterable[Trial]]
    ) -> None:
        self._lattice = lattice
        self._loss = CRITERIA[criterion]
        self._try_all = try_all
        self._places: list[Steps] = []
        self._trials: dict[Candidate, Trial] = {}

    def run(self) -> list[Trial]:
        """Return every trial, the best first.

        Raises:
            InputError: If every candidate was given up.
        """
        self._lower_noise()
        for _ in range(_HILL_CLIMBING_ROUNDS):
            self._visit(_neighbours(self._best_place()))
        trials = sorted(dict.fromkeys(map(self._trial, self._places)), key=self._loss)
        if trials[0].failure:
            causes = ", ".join(sorted({trial.failure for trial in trials}))
            raise InputError(
                f"every candidate was given up ({causes}); raise that with -p, or narrow the input "
                "with region or --duration"
            )
        return trials

    def _lower_noise(self) -> None:
        """Lower the noise from a high value, where trials are quick, until the loss stops improving."""
        self._visit([(0, 0, -step) for step in range(1, _FIRST_NOISE_STEPS + 1)])
        for step in range(_FIRST_NOISE_STEPS + 1, _MOST_NOISE_STEPS, 2):
            lowest = self._trial(self._places[-1])
            # Until a second pattern appears, the criterion is nearly flat.
            if lowest.failure or (lowest.patterns > 1 and lowest is not self._trial(self._best_place())):
                return
            self._visit([(0, 0, -step), (0, 0, -step - 1)])

    def _visit(self, places: Sequence[Steps]) -> None:
        self._places += places
        if untried := [c for c in dict.fromkeys(map(self._lattice.at, places)) if c not in self._trials]:
            self._trials |= {trial.candidate: trial for trial in self._try_all(untried)}

    def _trial(self, place: Steps) -> Trial:
        return self._trials[self._lattice.at(place)]

    def _best_place(self) -> Steps:
        return min(self._places, key=lambda place: self._loss(self._trial(place)))


def _neighbours(place: Steps) -> list[Steps]:
    """Return the neighbouring kernels, each with three noise levels, since the best noise varies with it."""
    length, signal, noise = place
    return [
        (length + longer, signal + stronger, noise + noisier)
        for longer, stronger in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
        for noisier in (-1, 0, 1)
        if length + longer >= _SHORTEST_LENGTH_STEP
    ]


def _fitted_kernel(frames: Excerpt) -> Kernel | None:
    """Fit the busiest frame of each stretch of the recording, if they can be fitted."""
    stretch = -(-len(frames) // _FITTED_FRAMES)
    busiest = [
        max(frames[start : start + stretch], key=lambda frame: len(frame.positions))
        for start in range(0, len(frames), stretch)
    ]
    try:
        return fit_kernel(
            (frame.positions[:_FITTED_VEHICLES], frame.velocities[:_FITTED_VEHICLES]) for frame in busiest
        ).kernel
    except InputError:
        return None


def _coverable_scale(length_scale: float, positions: Floats, max_basis_points: int) -> float:
    """Increase the length scale until the basis points can cover the (n, 2) positions."""
    most_cells = max(max_basis_points // _BASIS_POINTS_PER_CELL, 1)
    while cells_of(positions, length_scale).max() >= most_cells:
        length_scale *= _RATIOS[0]
    return length_scale


def _rounded(name: str, value: float) -> float:
    """Round before the trial, so that the value in the parameter file is the one that was tried."""
    least, greatest = DECLARATIONS[name].limits or (value, value)
    return float(f"{min(max(value, least), greatest):.3g}")
