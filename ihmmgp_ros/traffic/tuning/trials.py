"""Runs one candidate over a recording, and measures how well it did."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ihmmgp_ros.arrays import Ints
from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.model import PatternFilter, SparseFields
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.learner import Learner
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.tuning.candidates import Candidate
from ihmmgp_ros.traffic.tuning.cell_means import CellMeans, cells_of

# Seconds. Far enough that the vehicles in view cannot predict themselves: only what recurs can.
_HORIZON = 10.0
_CELLS_PER_LENGTH_SCALE = 3


@dataclass(frozen=True)
class Trial:
    """How a candidate did.

    Attributes:
        candidate: What was tried.
        patterns: How many it ended with.
        forecast_error: The root mean square distance between forecast and observed velocities, in m/s.
        log_likelihood: The sum over all frames of the chosen pattern's log predictive density.
        failure: Why it was given up, if it was. Its scores are then the worst possible.
    """

    candidate: Candidate
    patterns: int
    forecast_error: float = math.inf
    log_likelihood: float = -math.inf
    failure: str = ""


def frame_maker(parameters: Parameters) -> Pipeline:
    """Return a pipeline that learns nothing. It only makes frames, and makes them just as the node would."""
    return Pipeline(parameters.updated({"learn": False, "path_horizon": 0.0}))


def observed_part(frame: Frame) -> Frame:
    """Keep only the vehicles that the model sees, with one sample each, so that the frame travels light."""
    seen = frame.observed
    latest = frame.latest[seen]
    return Frame(
        frame.end_ns,
        frame.starts_episode,
        samples=latest,
        track_rows=np.arange(len(latest)),
        latest=latest,
        positions=frame.positions[seen],
        velocities=frame.velocities[seen],
        observed=seen[seen],
    )


class Experiment:
    """What all trials share. It is sent whole to each worker.

    Args:
        frames: The recording, each frame as `observed_part` gives it.
        parameters: The settings that are not tuned.
        length_scale: The recording's own, which sizes the cells that velocities are forecast in.

    Attributes:
        horizon: How many seconds ahead velocities are forecast. A short recording gets a short one.
    """

    def __init__(self, frames: Sequence[Frame], parameters: Parameters, length_scale: float) -> None:
        self._frames = frames
        positions = [frame.positions for frame in frames]
        cells = cells_of(np.vstack(positions), length_scale / _CELLS_PER_LENGTH_SCALE)
        self._cell_count = int(cells.max()) + 1
        self._cells = np.split(cells, np.cumsum([len(each) for each in positions[:-1]]))
        episodes = np.cumsum([frame.starts_episode for frame in frames], dtype=np.int64)
        longest = int(np.bincount(episodes).max())
        lead = max(min(round(_HORIZON / parameters.frame_duration), longest // 4), 1)
        self.horizon = lead * parameters.frame_duration
        self._targets = _forecast_targets(frames, episodes, lead)
        # The exact solver would choose the same patterns, and take hours over it.
        self._parameters = parameters.updated(
            {"solver": "sparse", "path_horizon": 0.0, "forecast_horizons": (self.horizon,)}
        )

    def run(self, candidate: Candidate) -> Trial:
        """Learn from the whole recording, unless the candidate proves hopeless."""
        learner = Learner(self._parameters.updated(asdict(candidate)))
        try:
            with threadpool_limits(1):
                forecast_error, log_likelihood = self._measure(learner)
        except ParameterError as error:
            return Trial(candidate, len(learner.filter.pattern_ids), failure=str(error))
        return Trial(candidate, len(learner.filter.pattern_ids), forecast_error, log_likelihood)

    def _measure(self, learner: Learner) -> tuple[float, float]:
        means = CellMeans(self._cell_count)
        log_likelihood, misses = 0.0, []
        for index, frame in enumerate(self._frames):
            result = learner.step(frame, learn=True, with_paths=False)
            _require_room(learner.filter, self._parameters)
            log_likelihood += result.state.log_likelihood
            means.follow(result.merged)
            means.observe(result.state.pattern_id, self._cells[index], frame.velocities)
            if target := self._targets.get(index):
                expected = means.expected(result.forecast, self._cells[target])
                misses.append(np.linalg.norm(self._frames[target].velocities - expected, axis=1))
        return float(np.sqrt(np.mean(np.concatenate(misses) ** 2))), log_likelihood


def _forecast_targets(frames: Sequence[Frame], episodes: Ints, lead: int) -> dict[int, int]:
    """Return the indices of the frames to forecast, by that of the frame that each is forecast from."""
    sources = [
        index
        for index, target in enumerate(frames[lead:])
        if len(target.positions) and episodes[index] == episodes[index + lead]
    ]
    if not sources:
        raise InputError("the recording is too short to test a forecast on; give a few minutes of traffic")
    # The first half mostly shows how fast a candidate learns, and not how well.
    return {index: index + lead for index in sources[len(sources) // 2 :]}


def _require_room(model: PatternFilter, parameters: Parameters) -> None:
    if len(model.pattern_ids) >= parameters.max_patterns:
        raise ParameterError("reached max_patterns")
    if isinstance(model.fields, SparseFields) and model.fields.basis_size >= parameters.max_basis_points:
        raise ParameterError("reached max_basis_points")
