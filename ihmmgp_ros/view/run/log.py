"""What the plots need to know of a run, in a few dozen bytes a frame."""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.traffic.results import FrameResult
from ihmmgp_ros.view.run.path_errors import PathErrors, PathScorer
from ihmmgp_ros.view.run.sequence import PatternSequence, likeliest

_MAX_STEPS, _MAX_SAMPLED_FRAMES = 60_000, 4000


@dataclass(frozen=True)
class TrackSteps:
    """A sample of m vehicles' moves from one frame to the next.

    Attributes:
        ends: (m, 2, 2) the position before and after, in map coordinates.
        pattern_ids: (m,) the pattern that held.
    """

    ends: Floats
    pattern_ids: Ints


class RunLog:
    """Collects a pipeline's results for the plots. A merged pattern counts as the one that it became."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.pipeline = pipeline
        self._pattern_ids, self._forecast_ids = array("i"), array("i")
        self._novelty, self._starts_episode = array("f"), array("b")
        self._merged: dict[int, int] = {}
        self._latest_merges: Mapping[int, int] = {}
        self._previous: Frame | None = None
        self._steps: list[tuple[int, Floats]] = []
        self._step_count, self._stride = 0, 1
        self._paths = PathScorer(pipeline.parameters)

    def add(self, result: FrameResult) -> None:
        """Take the next frame's result."""
        frame, state = result.frame, result.state
        if self._previous and not frame.starts_episode and len(self._pattern_ids) % self._stride == 0:
            self._add_steps(state.pattern_id, _steps_between(self._previous, frame))
        self._previous = frame
        self._pattern_ids.append(state.pattern_id)
        self._forecast_ids.extend(pattern_id for pattern_id, _ in likeliest(result.forecast))
        self._novelty.append(state.novelty)
        self._starts_episode.append(frame.starts_episode)
        if result.merged is not self._latest_merges:
            self._latest_merges = result.merged
            self._merged.update(result.merged)
        self._paths.add(result)

    def history(self) -> PatternSequence:
        """Return each frame's pattern, forecast and novelty."""
        parameters = self.pipeline.parameters
        horizons = np.array(parameters.forecast_horizons)
        return PatternSequence(
            frame_duration=parameters.frame_duration,
            pattern_ids=self._current_ids(np.array(self._pattern_ids, np.int64)),
            starts_episode=np.array(self._starts_episode, bool),
            novelty=np.array(self._novelty, float),
            horizons=horizons,
            forecast_ids=self._current_ids(np.array(self._forecast_ids, np.int64)).reshape(-1, len(horizons)),
        )

    def track_steps(self) -> TrackSteps:
        """Return the moves of vehicles in frames spread evenly over the run."""
        pattern_ids = np.array([pattern_id for pattern_id, _ in self._steps], np.int64)
        parts = [ends for _, ends in self._steps]
        return TrackSteps(
            np.concatenate([np.empty((0, 2, 2)), *parts]),
            np.repeat(self._current_ids(pattern_ids), [len(ends) for ends in parts]),
        )

    def path_errors(self) -> PathErrors:
        """Return how far the paths were from where the vehicles went."""
        return self._paths.errors()

    def _add_steps(self, pattern_id: int, ends: Floats) -> None:
        self._steps.append((pattern_id, ends))
        self._step_count += len(ends)
        if self._step_count > _MAX_STEPS or len(self._steps) > _MAX_SAMPLED_FRAMES:
            self._steps, self._stride = self._steps[::2], 2 * self._stride
            self._step_count = sum(len(ends) for _, ends in self._steps)

    def _current_ids(self, pattern_ids: Ints) -> Ints:
        distinct, rows = np.unique(pattern_ids, return_inverse=True)
        for row in range(len(distinct)):
            while distinct[row] in self._merged:
                distinct[row] = self._merged[int(distinct[row])]
        return distinct[rows]


def _steps_between(before: Frame, after: Frame) -> Floats:
    if not len(before.track_ids):
        return np.empty((0, 2, 2))
    rows = np.searchsorted(before.track_ids, after.track_ids).clip(max=len(before.track_ids) - 1)
    stayed: Bools = after.observed & (before.track_ids[rows] == after.track_ids)
    return np.stack([before.positions[rows[stayed]], after.positions[stayed]], axis=1)
