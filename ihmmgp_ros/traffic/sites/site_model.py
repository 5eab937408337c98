"""All that is learned of one site's patterns, and the step that updates it with one frame."""

from collections.abc import Callable, Mapping

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, nest, unnest
from ihmmgp_ros.model import Assignment, ExactFields, Fields, Kernel, PatternFilter, SparseFields, Upkeep
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_PATTERN, Forecast, PatternState
from ihmmgp_ros.traffic.sites.field_sampler import FieldSampler
from ihmmgp_ros.traffic.sites.forecast.cycle import CycleEstimator
from ihmmgp_ros.traffic.sites.forecast.forecaster import Forecaster
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory
from ihmmgp_ros.traffic.sites.observations import Observation
from ihmmgp_ros.traffic.sites.occupancy import Occupancy


class SiteModel:
    """The pattern filter, with the statistics that are kept for its patterns."""

    def __init__(self, parameters: Parameters, new_id: Callable[[], int] | None = None) -> None:
        self.filter = build_filter(parameters, new_id)
        self.history = PatternHistory(parameters.frame_duration)
        self.clock = CycleEstimator(parameters.frame_duration)
        self.occupancy = Occupancy(
            spacing=parameters.field_spacing,
            standing_speed=parameters.standing_speed,
            half_life=_half_life_in_frames(parameters),
        )
        self.sampler = FieldSampler(self.filter, self.occupancy)
        self._forecaster = Forecaster(parameters, self.history, self.clock)
        self._frame_duration = parameters.frame_duration
        self._age_frames = 0

    def step(
        self, seen: Observation, *, starts_visit: bool, learn: bool, told: int = NO_PATTERN
    ) -> tuple[PatternState, Mapping[int, int]]:
        """Find the pattern of a frame's vehicles, and learn from them. Return it, and any merges."""
        positions, velocities = seen.positions, seen.velocities
        if starts_visit:
            self.filter.start_episode()
            self._age_frames = 0

        previous_id = self.filter.current_id
        assignment = self.filter.update(positions, velocities, learn=learn, cues=seen.cues, told=told)
        pattern_id = assignment.pattern_id
        self._follow_upkeep(assignment)
        stayed = pattern_id == assignment.merged.get(previous_id, previous_id)
        self._age_frames = self._age_frames + 1 if stayed else 1
        if learn and len(positions):
            self.occupancy.observe(pattern_id, positions, velocities)
        self.history.add(pattern_id, starts_episode=starts_visit, learn=learn)
        if seen.time is not None:  # also while nothing is learned, since a plan holds only for hours
            self.clock.add(pattern_id, seen.time)
        if seen.time is not None and self.clock.cycle and pattern_id != NO_PATTERN:
            self._forecaster.challenge_clock(
                pattern_id, self.filter.pattern_ids, self.filter.transition_matrix()
            )
        return self._state(assignment, vehicles=len(positions)), assignment.merged

    def forecast(self) -> Forecast:
        """Look ahead from the latest frame."""
        model = self.filter
        return self._forecaster.predict(model.current_id, model.pattern_ids, model.transition_matrix())

    def to_arrays(self) -> NamedArrays:
        """A copy of all that was learned."""
        return {
            **nest("filter", self.filter.to_arrays()),
            **nest("history", self.history.to_arrays()),
            **nest("clock", self.clock.to_arrays()),
            **nest("occupancy", self.occupancy.to_arrays()),
            "age_frames": np.array(self._age_frames),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`."""
        self.filter.load_arrays(unnest("filter", arrays))
        self.history.load_arrays(unnest("history", arrays))
        self.clock.load_arrays(unnest("clock", arrays))
        self.occupancy.load_arrays(unnest("occupancy", arrays))
        self._age_frames = int(stored(arrays, "age_frames", (), np.int64))

    def _follow_upkeep(self, assignment: Assignment) -> None:
        for gone_id, kept_id in assignment.merged.items():
            self.history.rename(gone_id, kept_id)
            self.clock.rename(gone_id, kept_id)
            self.occupancy.merge(gone_id, kept_id)
        for pattern_id in assignment.retired:
            self.history.rename(pattern_id, NO_PATTERN)
            self.clock.rename(pattern_id, NO_PATTERN)
            self.occupancy.retire(pattern_id)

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
