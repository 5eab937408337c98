"""Runs one candidate over a recording, and measures how well it did."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.model import PatternFilter, SparseFields
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.sites.site_model import SiteModel
from ihmmgp_ros.traffic.tuning.candidates import Candidate
from ihmmgp_ros.traffic.tuning.cell_means import CellMeans, cells_of
from ihmmgp_ros.traffic.tuning.excerpts import Excerpt

# Seconds. Far enough that the vehicles in view cannot predict themselves: only what recurs can.
_HORIZON = 10.0
_CELLS_PER_LENGTH_SCALE = 3


@dataclass(frozen=True)
class Trial:
    """How a candidate did.

    Attributes:
        candidate: What was tried.
        patterns: How many it ended with, at the site that has most.
        forecast_error: The root mean square distance between forecast and observed velocities, in m/s.
        log_likelihood: The sum over all frames of the chosen pattern's log predictive density.
        failure: Why it was given up, if it was. Its scores are then the worst possible.
    """

    candidate: Candidate
    patterns: int
    forecast_error: float = math.inf
    log_likelihood: float = -math.inf
    failure: str = ""


class Experiment:
    """What all trials share. It is sent whole to each worker.

    Args:
        excerpts: Of the sites to learn.
        parameters: The settings that are not tuned.
        length_scale: The recording's own, which sizes the cells that velocities are forecast in.

    Attributes:
        horizon: How many seconds ahead velocities are forecast. Short episodes get a short one.
    """

    def __init__(self, excerpts: Sequence[Excerpt], parameters: Parameters, length_scale: float) -> None:
        longest = max(int(np.bincount(_episodes(excerpt)).max()) for excerpt in excerpts)
        lead = max(min(round(_HORIZON / parameters.frame_duration), longest // 4), 1)
        self.horizon = lead * parameters.frame_duration
        self._sites = [_SiteFrames(excerpt, lead, length_scale) for excerpt in excerpts]
        if not any(site.targets for site in self._sites):
            raise InputError(
                "the recording is too short to test a forecast on; give a few minutes of traffic"
            )
        # The exact solver would choose the same patterns, and take hours over it.
        self._parameters = parameters.updated({"solver": "sparse", "forecast_horizons": (self.horizon,)})

    def run(self, candidate: Candidate) -> Trial:
        """Learn every site, unless the candidate reaches a cap."""
        parameters = self._parameters.updated(asdict(candidate))
        patterns, log_likelihood, errors = 0, 0.0, []
        with threadpool_limits(1):
            for site in self._sites:
                model = SiteModel(parameters)
                try:
                    own_likelihood, own_errors = site.run(model, parameters)
                except ParameterError as error:
                    return Trial(candidate, len(model.filter.pattern_ids), failure=str(error))
                patterns = max(patterns, len(model.filter.pattern_ids))
                log_likelihood += own_likelihood
                errors += own_errors
        return Trial(
            candidate, patterns, float(np.sqrt(np.mean(np.concatenate(errors) ** 2))), log_likelihood
        )


class _SiteFrames:
    """One site's frames, with the cell of each vehicle.

    Attributes:
        targets: The indices of the frames to forecast, by that of the frame that each is forecast from.
    """

    def __init__(self, frames: Excerpt, lead: int, length_scale: float) -> None:
        self._frames = frames
        cells = cells_of(
            np.vstack([frame.positions for frame in frames]), length_scale / _CELLS_PER_LENGTH_SCALE
        )
        self._cell_count = int(cells.max()) + 1
        self._cells = np.split(cells, np.cumsum([len(frame) for frame in frames[:-1]], dtype=np.int64))
        episodes = _episodes(frames)
        sources = [
            index
            for index, target in enumerate(frames[lead:])
            if len(target) and episodes[index] == episodes[index + lead]
        ]
        # The first half mostly shows how fast a candidate learns, and not how well.
        self.targets = {index: index + lead for index in sources[len(sources) // 2 :]}

    def run(self, model: SiteModel, parameters: Parameters) -> tuple[float, list[Floats]]:
        """Train a new model. Return the log-likelihood, and the errors of each forecast frame."""
        means = CellMeans(self._cell_count)
        log_likelihood, errors = 0.0, []
        for index, frame in enumerate(self._frames):
            state, merged = model.step(frame, learn=True)
            _require_room(model.filter, parameters)
            log_likelihood += state.log_likelihood
            means.follow(merged)
            means.observe(state.pattern_id, self._cells[index], frame.velocities)
            if target := self.targets.get(index):
                expected = means.expected(model.forecast(), self._cells[target])
                errors.append(np.linalg.norm(self._frames[target].velocities - expected, axis=1))
        return log_likelihood, errors


def _episodes(frames: Excerpt) -> Ints:
    return np.cumsum([frame.starts_episode for frame in frames], dtype=np.int64)


def _require_room(model: PatternFilter, parameters: Parameters) -> None:
    if len(model.pattern_ids) >= parameters.max_patterns:
        raise ParameterError("reached max_patterns")
    if isinstance(model.fields, SparseFields) and model.fields.basis_size >= parameters.max_basis_points:
        raise ParameterError("reached max_basis_points")
