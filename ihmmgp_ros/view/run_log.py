"""The log of a run, from which the plots and the report are drawn. It takes a few dozen bytes a frame."""

from __future__ import annotations

import copy
from array import array
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.arrays import Bools, EvenSample, Floats, Ints, as_pairs
from ihmmgp_ros.evaluation.cases import (
    CONSTANT_VELOCITY,
    OURS,
    Cases,
    Example,
    Examples,
    is_moving,
    main_step,
    step_at,
)
from ihmmgp_ros.evaluation.collector import CaseCollector
from ihmmgp_ros.evaluation.metrics import Group, Tally, cells_of, measure
from ihmmgp_ros.model import PatternFilter
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import NO_PATTERN, NO_SITE, PATH_STEP, FrameResult, SiteResult, StopLine
from ihmmgp_ros.view.colours import Colour, pattern_colours
from ihmmgp_ros.view.sequence import ForecastAccuracy, PatternSequence, forecast_accuracy, likeliest

_MAX_STEPS, _MAX_STEPS_OF_ONE_AMONG_MANY = 60_000, 12_000
_MAX_ROUTE_POINTS = 20_000
_SIGNALS_KEPT = 600.0  # s in view: about six cycles, which one diagram can show
_EXAMPLES = 4  # of each kind
_PRIME = 1_000_003


@dataclass(frozen=True)
class TrackSteps:
    """A sample of m vehicles' moves from one frame to the next.

    Attributes:
        ends: (m, 2, 2) the position before and after, in map coordinates.
        pattern_ids: (m,) the pattern that held.
    """

    ends: Floats
    pattern_ids: Ints


@dataclass(frozen=True)
class PathErrors:
    """Distances in metres at h horizons, all over the same cases. NaN where there is no case.

    The cases are motor vehicles or, in a run that has none to score, all road users.

    Attributes:
        horizons: (h,) in seconds.
        cases: (h,) the number of predictions whose vehicle was still tracked at the horizon.
        most_confident: (h,) the mean error of each vehicle's first path.
        closest: (h,) the mean of the smallest error among each vehicle's paths.
        constant_velocity: (h,) the mean error of the constant-velocity baseline.
        most_confident_p99: (h,) the 99th percentile of the first path's error.
        constant_velocity_p99: (h,) that of the baseline's.
        main_row: That of the horizon to quote. It is 0 if no path could be checked.
        examples: Some moving road users of any class, at random, and then the worst cases.
    """

    horizons: Floats
    cases: Ints
    most_confident: Floats
    closest: Floats
    constant_velocity: Floats
    most_confident_p99: Floats
    constant_velocity_p99: Floats
    main_row: int
    examples: tuple[Example, ...]


class RunLog:
    """Collects a pipeline's results for the plots. A merged pattern counts as the one that it became.

    Patterns are those of one site: the one chosen with `at`, or else the one in view the longest.

    Attributes:
        pipeline: The pipeline that made the results.
        frames: The number of frames.
        episodes: The number of episodes, which are stretches of unbroken time.
    """

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self.frames = self.episodes = 0
        self._sites: dict[int, _SiteLog] = {}
        self._chosen_id: int | None = None
        self._merged: dict[int, int] = {}
        self._previous: Frame | None = None
        self._traffic = _StepSample(_MAX_STEPS)
        self._route, self._route_breaks = EvenSample[tuple[int, complex]](_MAX_ROUTE_POINTS), 0
        self._cases, self._path_totals = CaseCollector(pipeline.parameters), _PathTotals(pipeline)

    def add(self, result: FrameResult) -> None:
        """Take the next frame's result."""
        frame = result.frame
        before, self._previous = None if frame.starts_episode else self._previous, frame
        self.frames += 1
        self.episodes += before is None
        for seen in result.sites:
            log = self._sites.get(seen.site.site_id)
            if log is None or log.is_outdated_by(seen):
                log = self._sites[seen.site.site_id] = _SiteLog(self.pipeline)
            log.add(seen, before, result)
        self._merged.update(result.merged)
        if self.pipeline.is_divided:
            self._traffic.add_moves(before, frame, frame.observed, NO_PATTERN)
        self._route_breaks += before is None or before.ego is None
        if frame.ego:
            self._route.add((self._route_breaks, frame.ego.position))
        self._path_totals.add(self._cases.add(result))

    def sites(self) -> list[RunLog]:
        """Return the log at each site that was seen and is still known, the longest in view first."""
        return [self.at(site_id) for site_id in self._site_ids()]

    def at(self, site_id: int) -> RunLog:
        """Return the log so far, for plots of another site."""
        self.pipeline.site_filter(site_id)  # refuses an unknown one
        log = copy.copy(self)
        log._chosen_id = site_id
        return log

    @property
    def site_id(self) -> int:
        """The site whose patterns are shown."""
        return next(iter(self._site_ids()), NO_SITE) if self._chosen_id is None else self._chosen_id

    @property
    def stop_lines(self) -> tuple[StopLine, ...]:
        """The site's stop lines, as they were known when it was last in view."""
        return self._log().stop_lines

    def filter(self) -> PatternFilter:
        """Return the site's filter."""
        return self.pipeline.filter if self.site_id == NO_SITE else self.pipeline.site_filter(self.site_id)

    def history(self) -> PatternSequence:
        """Return the pattern, forecast and novelty of each frame that showed the site."""
        parameters, log = self.pipeline.parameters, self._log()
        horizons = np.array(parameters.forecast_horizons)
        return PatternSequence(
            frame_duration=parameters.frame_duration,
            pattern_ids=self._current_ids(np.array(log.pattern_ids, np.int64)),
            starts_episode=np.array(log.starts_visit, bool),
            novelty=np.array(log.novelty, float),
            horizons=horizons,
            forecast_ids=self._current_ids(np.array(log.forecast_ids, np.int64)).reshape(-1, len(horizons)),
        )

    def histories(self) -> list[PatternSequence]:
        """Return the history of every site, unless `at` chose one."""
        return [log.history() for log in (self.sites() if self._chosen_id is None else [self])]

    def colours(self) -> dict[int, Colour]:
        """Return the colour of each of the site's patterns, those that have been retired too."""
        return pattern_colours([*self.filter().pattern_ids.tolist(), *self.history().shares])

    def track_steps(self) -> TrackSteps:
        """Return the moves of the site's vehicles, in frames spread evenly over the run."""
        steps = self._log().steps.steps()
        return replace(steps, pattern_ids=self._current_ids(steps.pattern_ids))

    def go(self, line_ids: Sequence[int]) -> Floats:
        """Return the (f, m) probability of go at m lines, or NaN, in the site's last ten minutes in view."""
        frames = (dict(frame.tolist()) for frame in self._log().go)
        rows = [[frame.get(line_id, np.nan) for line_id in line_ids] for frame in frames]
        return np.reshape(rows, (len(rows), len(line_ids)))

    def traffic(self) -> Floats:
        """Return (m, 2, 2) moves of vehicles anywhere."""
        return (self._traffic.steps() if self.pipeline.is_divided else self.track_steps()).ends

    def route(self) -> Floats:
        """Return the vehicle's own (m, 2) positions, with NaN where they break off."""
        points = np.array([point for _, point in self._route], complex)
        breaks = 1 + np.flatnonzero(np.diff([count for count, _ in self._route]))
        return as_pairs(np.insert(points, breaks, complex(np.nan, np.nan)))

    def forecast_accuracy(self) -> ForecastAccuracy:
        """Return how often the forecasts were right, in all the `histories`."""
        return forecast_accuracy(self.histories() or [self.history()])

    def path_errors(self) -> PathErrors:
        """Return how far the paths were from where the vehicles went, anywhere."""
        totals = copy.deepcopy(self._path_totals)  # The waiting cases may yet get more of their truth.
        totals.add(self._cases.remaining())
        return totals.errors()

    def _site_ids(self) -> list[int]:
        known = [site.site_id for site in self.pipeline.sites if site.site_id in self._sites]
        return sorted(known, key=lambda site_id: -len(self._sites[site_id].pattern_ids))

    def _log(self) -> _SiteLog:
        return self._sites.get(self.site_id) or _SiteLog(self.pipeline)

    def _current_ids(self, pattern_ids: Ints) -> Ints:
        distinct, rows = np.unique(pattern_ids, return_inverse=True)
        for row in range(len(distinct)):
            while distinct[row] in self._merged:
                distinct[row] = self._merged[int(distinct[row])]
        return distinct[rows]


class _SiteLog:
    """The frames that showed one site."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pattern_ids, self.forecast_ids = array("i"), array("i")
        self.novelty, self.starts_visit = array("f"), array("b")
        self.steps = _StepSample(_MAX_STEPS_OF_ONE_AMONG_MANY if pipeline.is_divided else _MAX_STEPS)
        self.go: deque[Floats] = deque(
            maxlen=max(round(_SIGNALS_KEPT / pipeline.parameters.frame_duration), 1)
        )
        self.stop_lines: tuple[StopLine, ...] = ()
        self._newest_id = NO_PATTERN

    def add(self, seen: SiteResult, before: Frame | None, result: FrameResult) -> None:
        self.steps.add_moves(before, result.frame, seen.observed, seen.state.pattern_id)
        self.pattern_ids.append(seen.state.pattern_id)
        self.forecast_ids.extend(pattern_id for pattern_id, _ in likeliest(seen.forecast))
        self.novelty.append(seen.state.novelty)
        self.starts_visit.append(seen.starts_visit)
        self.stop_lines = seen.site.stop_lines
        pairs = zip(result.signals.lines, result.signals.go.tolist(), strict=True)
        self.go.append(
            np.array([(line.line_id, go) for line, go in pairs if line.site_id == seen.site.site_id])
        )
        self._newest_id = max(self._newest_id, seen.state.pattern_id)

    def is_outdated_by(self, seen: SiteResult) -> bool:
        """Whether the site's model was reset, so that all its patterns are newer than those logged."""
        return self._newest_id != NO_PATTERN and bool(np.all(seen.site.pattern_ids > self._newest_id))


class _StepSample(EvenSample[tuple[int, Floats]]):
    """The pattern and the vehicles' moves, of frames spread evenly over the run."""

    def add_moves(self, before: Frame | None, after: Frame, observed: Bools, pattern_id: int) -> None:
        """Take those of the (n,) `observed` tracks."""
        if before and len(before.track_ids):
            rows = np.searchsorted(before.track_ids, after.track_ids).clip(max=len(before.track_ids) - 1)
            stayed = observed & (before.track_ids[rows] == after.track_ids)
            ends = np.stack([before.positions[rows[stayed]], after.positions[stayed]], 1)
            self.add((pattern_id, ends), len(ends) + 3)  # even an empty frame takes memory

    def steps(self) -> TrackSteps:
        """Return the sample."""
        pattern_ids, parts = np.array([each for each, _ in self], np.int64), [ends for _, ends in self]
        counts = np.array(list(map(len, parts)), np.int64)
        return TrackSteps(np.concatenate([np.empty((0, 2, 2)), *parts]), np.repeat(pattern_ids, counts))


class _PathTotals:
    """Scores paths as `ihmmgp evaluate` does, and keeps a few to draw."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline, parameters = pipeline, pipeline.parameters
        self._steps, self._main = np.arange(1 + step_at(parameters.path_horizon)), main_step(parameters)
        self._tallies = {
            name: Tally(len(self._steps), with_intervals=False) for name in (OURS, CONSTANT_VELOCITY)
        }
        self._random = self._worst = Examples(_EXAMPLES)

    def add(self, due: list[Cases]) -> None:
        index = self._pipeline.learner.predictor.index
        for cases in due:
            rows = cases.rows
            outcomes = {
                name: measure(cases.truth, own, self._steps) for name, own in cases.predictions.items()
            }
            for name, own in outcomes.items():
                self._tallies[name].add(cells_of(rows), rows["key"], own)
            errors, hashes = outcomes[OURS]["fde"][:, self._main], (rows["key"] ^ rows["stamp_ns"]) % _PRIME
            self._worst = self._worst.with_cases(cases, errors, index)
            self._random = self._random.with_cases(
                cases, np.where(is_moving(rows) & (errors >= 0), hashes, np.nan), index
            )

    def errors(self) -> PathErrors:
        tally, steps = self._tallies[OURS], self._steps.tolist()
        group = Group("vehicle" if tally.cases(Group("vehicle"), 0) else "all")
        ours, steady = ([own.scores(group, step) for step in steps] for own in self._tallies.values())
        cases = np.array([tally.cases(group, step) for step in steps])
        return PathErrors(
            horizons=PATH_STEP * self._steps.astype(float),
            cases=cases,
            most_confident=np.array([scores["fde"].value for scores in ours]),
            closest=np.array([scores["min_fde"].value for scores in ours]),
            constant_velocity=np.array([scores["fde"].value for scores in steady]),
            most_confident_p99=np.array([scores["p99_fde"].value for scores in ours]),
            constant_velocity_p99=np.array([scores["p99_fde"].value for scores in steady]),
            main_row=int(np.flatnonzero(cases[: self._main + 1]).max(initial=0)),
            examples=self._random.kept + self._worst.kept,
        )
