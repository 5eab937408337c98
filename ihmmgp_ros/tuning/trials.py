"""Runs one candidate over the frames of a recording's busiest sites, and measures how well it did."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.model import PatternFilter, SparseFields
from ihmmgp_ros.traffic import Forecast, FrameResult, Parameters, Pipeline
from ihmmgp_ros.traffic.sites.observations import Observation
from ihmmgp_ros.traffic.sites.site_model import SiteModel

Excerpt = Sequence[Observation]
"""One site's part of each frame that showed it. Every visit starts an episode."""

_ENOUGH = 1200.0  # s of traffic, beyond which no more sites are taken: over ten signal cycles
# Seconds. Far enough that the vehicles in view cannot predict themselves: only what recurs can.
_HORIZON = 10.0
_CELLS_PER_LENGTH_SCALE = 3
# A pattern's mean in a cell is shrunk toward the mean of all traffic there, with this prior weight.
_PRIOR_OBSERVATIONS = 5


@dataclass(frozen=True)
class Candidate:
    """A value for each parameter that is tuned."""

    length_scale: float
    signal_std: float
    noise_std: float


TUNED = tuple(field.name for field in fields(Candidate))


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


def with_one_pattern(parameters: Parameters) -> Parameters:
    """Return those under which frames and sites are just the node's, and the only pattern costs nothing."""
    flat = {"length_scale": 1e4, "noise_std": 1e3, "gamma": 1e-6, "solver": "sparse"}
    return parameters.updated({**flat, "learn": True, "path_horizon": 0.0})


def busiest_excerpts(pipeline: Pipeline, results: Iterable[FrameResult]) -> list[Excerpt]:
    """Return the excerpts of the busiest sites, given all of a pipeline's results."""
    by_site: defaultdict[int, list[Observation]] = defaultdict(list)
    was_divided, parameters = False, pipeline.parameters
    for result in results:
        if pipeline.is_divided and not was_divided:  # so far, one site has seen all places at once
            was_divided, by_site = True, defaultdict(list)
        for shown in result.sites:
            own = replace(result.frame, observed=shown.observed, starts_episode=shown.starts_visit)
            by_site[shown.site.site_id].append(pipeline.learner.observer.observation(own))

    excerpts: list[Excerpt] = []
    for excerpt in sorted(by_site.values(), key=lambda frames: -sum(map(len, frames))):
        if any(map(len, excerpt)) and sum(map(len, excerpts)) * parameters.frame_duration < _ENOUGH:
            excerpts.append(excerpt)
    return excerpts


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


class CellMeans:
    """Each pattern's mean velocity so far in each cell, held as rows of (sum of vx, sum of vy, count).

    They turn a forecast of patterns into one of velocities, in the same way for every candidate. Its own
    fields would bias the comparison: they revert to zero where a pattern has no data, and their resolution
    depends on the length scale. Both effects outweigh the one to be measured.
    """

    def __init__(self, cell_count: int) -> None:
        self._overall = np.zeros((cell_count, 3))
        self._by_pattern: defaultdict[int, Floats] = defaultdict(lambda: np.zeros((cell_count, 3)))

    def observe(self, pattern_id: int, cells: Ints, velocities: Floats) -> None:
        """Count (n, 2) velocities, seen in (n,) cells."""
        rows = np.column_stack([velocities, np.ones(len(cells))])
        np.add.at(self._overall, cells, rows)
        np.add.at(self._by_pattern[pattern_id], cells, rows)

    def follow(self, merged: Mapping[int, int]) -> None:
        """Add the sums of each merged pattern to the pattern that it was merged into."""
        for gone_id in merged.keys() & self._by_pattern.keys():
            self._by_pattern[merged[gone_id]] += self._by_pattern.pop(gone_id)

    def expected(self, forecast: Forecast, cells: Ints) -> Floats:
        """Return the (n, 2) velocities to expect in (n,) cells, at the forecast's first horizon."""
        overall = self._overall[cells]
        usual = overall[:, :2] / np.maximum(overall[:, 2:], 1)
        sums = np.array([self._by_pattern[pattern_id][cells] for pattern_id in forecast.pattern_ids.tolist()])
        sums = sums.reshape(-1, len(cells), 3)
        departures = (sums[..., :2] - sums[..., 2:] * usual) / (sums[..., 2:] + _PRIOR_OBSERVATIONS)
        expected: Floats = usual + np.tensordot(forecast.probabilities[0], departures, axes=1)
        return expected


def cells_of(positions: Floats, spacing: float) -> Ints:
    """Return the (n,) square that each of (n, 2) positions is in. Occupied squares are numbered from 0."""
    columns, rows = ((positions - positions.min(axis=0)) // spacing).T
    return np.unique(columns + 1j * rows, return_inverse=True)[1].astype(np.int64)


def _episodes(frames: Excerpt) -> Ints:
    return np.cumsum([frame.starts_episode for frame in frames], dtype=np.int64)


def _require_room(model: PatternFilter, parameters: Parameters) -> None:
    if len(model.pattern_ids) >= parameters.max_patterns:
        raise ParameterError("reached max_patterns")
    if isinstance(model.fields, SparseFields) and model.fields.basis_size >= parameters.max_basis_points:
        raise ParameterError("reached max_basis_points")
