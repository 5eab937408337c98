"""Everything that is learned, and the step that updates it with one frame."""

from typing import Protocol

import numpy as np

from ihmmgp_ros.arrays import NamedArrays, nest, unnest
from ihmmgp_ros.model import Assignment, ExactFields, Fields, Kernel, PatternFilter, SparseFields, Upkeep
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths import PathPredictor
from ihmmgp_ros.traffic.results import FrameResult, PatternState
from ihmmgp_ros.traffic.sites.forecast import Forecaster
from ihmmgp_ros.traffic.sites.occupancy import Occupancy

_REMEMBERED_MERGES = 256


class _PatternStatistics(Protocol):
    """Something learned for each pattern, which must follow the filter's merges and retirements."""

    def merge(self, gone_id: int, kept_id: int) -> None: ...
    def retire(self, pattern_id: int) -> None: ...
    def to_arrays(self) -> NamedArrays: ...
    def load_arrays(self, arrays: NamedArrays) -> None: ...


class Learner:
    """The pattern filter, with the statistics that are kept for its patterns."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.filter = build_filter(parameters)
        self.forecaster = Forecaster(parameters)
        self.occupancy = Occupancy(
            spacing=parameters.length_scale / 3,  # by default, about a lane's width
            standing_speed=parameters.standing_speed,
            half_life=_half_life_in_frames(parameters),
        )
        self._path_predictor = PathPredictor(parameters)
        self._statistics: dict[str, _PatternStatistics] = {
            "forecast": self.forecaster,
            "occupancy": self.occupancy,
            "paths": self._path_predictor,
        }
        self._age_frames = 0
        self._merged: dict[int, int] = {}

    def step(self, frame: Frame, *, learn: bool, with_paths: bool) -> FrameResult:
        """Find the frame's pattern, learn from it, and look ahead."""
        if frame.starts_episode:
            self.filter.start_episode()
            self._age_frames = 0

        previous_id = self.filter.current_id
        positions, velocities = frame.positions[frame.observed], frame.velocities[frame.observed]
        assignment = self.filter.update(positions, velocities, learn=learn)
        pattern_id = assignment.pattern_id
        self._follow_upkeep(assignment)
        stayed = pattern_id == assignment.merged.get(previous_id, previous_id)
        self._age_frames = self._age_frames + 1 if stayed else 1
        if learn and len(positions):
            self.occupancy.observe(pattern_id, positions, velocities)

        self.forecaster.observe(pattern_id, starts_episode=frame.starts_episode, learn=learn)
        forecast = self.forecaster.predict(self.filter.pattern_ids, self.filter.transition_matrix())

        paths = None
        if self._parameters.path_horizon:
            self._path_predictor.observe(frame, pattern_id, learn=learn)
            paths = self._path_predictor.predict() if with_paths else None

        state = self._state(assignment, vehicles=len(positions))
        return FrameResult(frame, state, self.filter.next_state(), forecast, paths, self._merged)

    def to_arrays(self) -> NamedArrays:
        """A copy of all that was learned."""
        arrays = nest("filter", self.filter.to_arrays())
        for name, statistics in self._statistics.items():
            arrays |= nest(name, statistics.to_arrays())
        merged = np.array(list(self._merged.items()), np.int64).reshape(-1, 2)
        return arrays | {"age_frames": np.array(self._age_frames), "merged": merged}

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Carry on from `to_arrays`."""
        self.filter.load_arrays(unnest("filter", arrays))
        for name, statistics in self._statistics.items():
            statistics.load_arrays(unnest(name, arrays))
        self._age_frames = int(arrays["age_frames"])
        self._merged = dict(arrays["merged"].tolist())

    def _follow_upkeep(self, assignment: Assignment) -> None:
        for gone_id, kept_id in assignment.merged.items():
            for statistics in self._statistics.values():
                statistics.merge(gone_id, kept_id)
            # A new dictionary, since earlier results hold the old one.
            merges = [*self._merged.items(), (gone_id, kept_id)][-_REMEMBERED_MERGES:]
            self._merged = {old: kept_id if new == gone_id else new for old, new in merges}
        for pattern_id in assignment.retired:
            for statistics in self._statistics.values():
                statistics.retire(pattern_id)

    def _state(self, assignment: Assignment, *, vehicles: int) -> PatternState:
        return PatternState(
            pattern_id=int(assignment.pattern_id),
            probability=float(assignment.probability),
            is_new=bool(assignment.is_new),
            age=self._age_frames * self._parameters.frame_duration,
            vehicles=vehicles,
            pattern_count=len(self.filter.pattern_ids),
            log_likelihood=float(assignment.log_likelihood),
            novelty=float(assignment.novelty),
        )


def build_filter(parameters: Parameters) -> PatternFilter:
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
    return PatternFilter(fields, alpha=parameters.alpha, gamma=parameters.gamma, upkeep=upkeep)


def _half_life_in_frames(parameters: Parameters) -> float:
    return 0.0 if parameters.algorithm == "paper" else parameters.half_life / parameters.frame_duration
