"""All that is learned of one site's patterns, and the step that updates it with one frame."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ihmmgp_ros.model import Assignment, ExactFields, Fields, Kernel, PatternFilter, SparseFields, Upkeep
from ihmmgp_ros.state import Array, Part, Stateful
from ihmmgp_ros.traffic.frames import MOST_LEARNED, learned_share
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_PATTERN, NO_SITE, Forecast, PatternState
from ihmmgp_ros.traffic.signals.cycle import Cycle
from ihmmgp_ros.traffic.signals.estimator import SignalEstimator
from ihmmgp_ros.traffic.sites.fields import FieldSampler, Occupancy
from ihmmgp_ros.traffic.sites.forecast.pattern_history import Forecaster, PatternHistory
from ihmmgp_ros.traffic.sites.observations import Observation


@dataclass
class Ids(Stateful):
    """The next id of each kind. They outlast what is forgotten, so that none is used again."""

    STATE = {
        "site": Array("site", np.int64, least=0),
        "pattern": Array("pattern", np.int64, least=0),
        "line": Array("line", np.int64, least=0),
    }

    site: int = 0
    pattern: int = 0
    line: int = 0

    def new_pattern(self) -> int:
        """Take a pattern's id."""
        self.pattern += 1
        return self.pattern - 1

    def new_line(self) -> int:
        """Take a stop line's id."""
        self.line += 1
        return self.line - 1


class SiteModel(Stateful):
    """The pattern filter, with the statistics that are kept for its patterns, and the signal estimator."""

    STATE = {
        "filter": Part("filter"),
        "history": Part("history"),
        "cycle": Part("cycle"),
        "occupancy": Part("occupancy"),
        "signals": Part("signals"),
        "age_frames": Array("_age_frames", np.int64, least=0, transient=True),
    }

    def __init__(self, parameters: Parameters, site_id: int = NO_SITE, ids: Ids | None = None) -> None:
        self.filter = build_filter(parameters, ids.new_pattern if ids else None)
        self.signals = SignalEstimator(parameters.frame_duration, site_id, (ids or Ids()).new_line)
        self.history = PatternHistory(parameters.frame_duration)
        self.cycle = Cycle(parameters.frame_duration)
        self.occupancy = Occupancy(
            spacing=parameters.field_spacing,
            standing_speed=parameters.standing_speed,
            half_life=_half_life_in_frames(parameters),
        )
        self.sampler = FieldSampler(self.filter, self.occupancy)
        self._forecaster = Forecaster(parameters, self.history, self.cycle)
        self._frame_duration = parameters.frame_duration
        self._is_bounded = parameters.algorithm != "paper"
        self._age_frames = 0

    def step(
        self, seen: Observation, *, learn: bool, told: int = NO_PATTERN, junction: complex | None = None
    ) -> tuple[PatternState, Mapping[int, int]]:
        """Find the pattern of a frame's vehicles, and the lights. Return the pattern, and any merges."""
        vehicles, traffic = len(seen), seen.traffic
        if self._is_bounded and vehicles > MOST_LEARNED:
            seen = replace(
                seen, vehicles=seen.vehicles[learned_share(vehicles, self._age_frames)], traffic=None
            )
        positions, velocities = seen.positions, seen.velocities
        if seen.starts_episode:
            self.filter.start_episode()
            self._age_frames = 0

        previous_id = self.filter.current_id
        assignment = self.filter.update(positions, velocities, learn=learn, cues=seen.cues, told=told)
        pattern_id = assignment.pattern_id
        for change in (*assignment.merged.items(), *((each, NO_PATTERN) for each in assignment.retired)):
            self._rename(dict([change]))
        stayed = pattern_id == assignment.merged.get(previous_id, previous_id)
        self._age_frames = self._age_frames + 1 if stayed else 1
        if learn and len(positions):
            self.occupancy.observe(pattern_id, positions, velocities)
        # The patterns' history and the lines' keep the same frames, so that one alignment serves both.
        keeps = learn and not (traffic and self.signals.is_deserted(traffic))
        self.history.add(pattern_id, starts_episode=seen.starts_episode, learn=keeps)
        if seen.time is not None:  # also while nothing is learned, since a plan holds only for hours
            self.cycle.add(pattern_id, seen.time, self.signals.greens)
        if traffic:
            found = self.signals.detect(traffic, junction, starts_visit=seen.starts_episode, learn=keeps)
            self.signals.estimate(traffic, found, self.history.align, self.cycle, learn=learn)
        return self._state(assignment, vehicles=vehicles), assignment.merged

    def forecast(self) -> Forecast:
        """Look ahead from the latest frame."""
        model = self.filter
        return self._forecaster.predict(model.current_id, model.pattern_ids, model.transition_matrix())

    def renumber(self, new_ids: Mapping[int, int]) -> None:
        """Replace pattern ids, in a way that keeps their order."""
        self.filter.renumber(new_ids)
        self._rename(new_ids)

    def _rename(self, new_ids: Mapping[int, int]) -> None:
        self.history.rename(new_ids)
        self.cycle.rename(new_ids)
        self.occupancy.rename(new_ids)

    def _state(self, assignment: Assignment, *, vehicles: int) -> PatternState:
        return PatternState(
            pattern_id=int(assignment.pattern_id),
            probability=float(assignment.probability),
            is_new=bool(assignment.is_new),
            age=self._age_frames * self._frame_duration,
            vehicles=vehicles,
            pattern_count=len(self.filter.pattern_ids),
            log_likelihood=float(assignment.log_likelihood),
            novelty=float(assignment.novelty),
        )


def build_filter(parameters: Parameters, new_id: Callable[[], int] | None = None) -> PatternFilter:
    """Return the filter that the parameters describe, with nothing learned."""
    is_bounded = parameters.algorithm != "paper"
    kernel = Kernel(parameters.length_scale, parameters.signal_std)
    fields: Fields
    if parameters.solver == "exact":
        fields = ExactFields(
            kernel, parameters.noise_std, rho=parameters.rho, estimate_rho=parameters.estimate_rho
        )
    else:
        fields = SparseFields(
            kernel,
            parameters.noise_std,
            rho=parameters.rho,
            estimate_rho=parameters.estimate_rho,
            max_basis_points=parameters.max_basis_points if is_bounded else None,
        )
    upkeep = Upkeep(parameters.max_patterns, _half_life_in_frames(parameters)) if is_bounded else None
    return PatternFilter(fields, alpha=parameters.alpha, gamma=parameters.gamma, upkeep=upkeep, new_id=new_id)


def _half_life_in_frames(parameters: Parameters) -> float:
    return 0.0 if parameters.algorithm == "paper" else parameters.half_life / parameters.frame_duration
