"""The patterns' fields as users see them: where each has seen traffic, and the velocity to expect."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import PatternFilter
from ihmmgp_ros.state import Array, DamagedStateError, Parts, Stateful
from ihmmgp_ros.traffic.grids import cell_key
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.results import NO_PATTERN, Forecast, VelocityField

_MAX_CELLS = 4096  # for each pattern; many times a large intersection

_PLACES_PER_QUICK_CALL = 32


@dataclass(frozen=True)
class Places:
    """The g cells that a pattern has visited.

    Attributes:
        keys: (g,) ascending. A cell keeps its key.
        positions: (g, 2) the mean of the vehicles seen in each.
        vehicles: (g,) how many are there in an average frame.
        standing: (g,) the share of them that stood.
    """

    keys: Ints
    positions: Floats
    vehicles: Floats
    standing: Floats


@dataclass
class _Grid(Stateful):
    """The cells that one pattern has visited, in order of key.

    A row of `sums` adds up, over the vehicles seen in that cell: 1, whether it stood, x, and y.
    """

    STATE = {
        "frames": Array("frames", least=0),
        "keys": Array("keys", np.int64, ("g",)),
        "sums": Array("sums", float, ("g", 4)),
    }

    frames: float = 0.0
    keys: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    sums: Floats = field(default_factory=lambda: np.empty((0, 4)))

    def add(self, frames: float, keys: Ints, sums: Floats) -> None:
        self.frames += frames
        rows = np.searchsorted(self.keys, keys)
        if not len(self.keys) or not np.array_equal(self.keys.take(rows, mode="clip"), keys):
            all_keys = np.array(sorted({*self.keys.tolist(), *keys.tolist()}), np.int64)
            all_sums = np.zeros((len(all_keys), 4))
            all_sums[np.searchsorted(all_keys, self.keys)] = self.sums
            self.keys, self.sums = all_keys, all_sums
            rows = np.searchsorted(self.keys, keys)
        np.add.at(self.sums, rows, sums)
        if len(self.keys) > _MAX_CELLS:
            busiest = np.sort(np.argsort(self.sums[:, 0], kind="stable")[-_MAX_CELLS * 3 // 4 :])
            self.keys, self.sums = self.keys[busiest], self.sums[busiest]

    def after_decode(self) -> None:
        if np.any(np.diff(self.keys) <= 0):
            raise DamagedStateError("the cells of a pattern's occupancy are out of order")


class Occupancy(Stateful):
    """Counts vehicles on a square grid, for each pattern.

    Args:
        spacing: The side of a cell.
        standing_speed: A slower vehicle stands.
        half_life: In frames; 0 never forgets.
    """

    STATE = {"patterns": Parts("_grids", add="_grid")}

    def __init__(self, *, spacing: float, standing_speed: float, half_life: float) -> None:
        self.spacing = spacing
        self._standing_speed = standing_speed
        self._decay = 0.5 ** (1 / half_life) if half_life else 1.0
        self._grids: dict[int, _Grid] = {}

    def observe(self, pattern_id: int, positions: Floats, velocities: Floats) -> None:
        """Count one frame's (n, 2) vehicles."""
        if self._decay < 1:
            for grid in self._grids.values():
                grid.frames *= self._decay
                grid.sums *= self._decay
        cells = np.floor(positions / self.spacing).astype(np.int64)
        sums = np.ones((len(positions), 4))
        sums[:, 1] = np.hypot(velocities[:, 0], velocities[:, 1]) < self._standing_speed
        sums[:, 2:] = positions
        self._grid(pattern_id).add(1.0, cell_key(cells[:, 0], cells[:, 1]), sums)

    def places(self, pattern_id: int) -> Places:
        """Return the cells in which a pattern has seen traffic."""
        grid = self._grids.get(pattern_id) or _Grid()
        # A cell whose count has decayed to almost nothing is no longer a place where traffic goes.
        rows = np.flatnonzero(grid.sums[:, 0] > 0.01)
        visits, standing, x, y = grid.sums[rows].T
        return Places(
            grid.keys[rows],
            np.column_stack([x / visits, y / visits]),
            visits / grid.frames,
            standing / visits,
        )

    def rename(self, new_ids: Mapping[int, int]) -> None:
        """Add patterns' counts to those of other ids. NO_PATTERN forgets them."""
        renamed = {old: self._grids.pop(old) for old in new_ids if old in self._grids}
        for old, grid in renamed.items():
            if new_ids[old] != NO_PATTERN:
                self._grid(new_ids[old]).add(grid.frames, grid.keys, grid.sums)

    def _grid(self, pattern_id: int | str) -> _Grid:
        if int(pattern_id) not in self._grids:
            self._grids[int(pattern_id)] = _Grid()
        return self._grids[int(pattern_id)]


@dataclass(frozen=True)
class _Values:
    """A field at g cells: their keys, (g, 4) velocities and stds, and the calls since each was made."""

    keys: Ints
    values: Floats
    ages: Floats


class FieldSampler:
    """Remembers the latest values, since working out a whole field costs more than learning a frame."""

    def __init__(self, model: PatternFilter, occupancy: Occupancy) -> None:
        self._model = model
        self._occupancy = occupancy
        self._latest: dict[int, _Values] = {}

    def sample(self, pattern_id: int, *, quick: bool) -> VelocityField:
        """Return the field. If `quick`, only new places and the oldest few are worked out again."""
        places = self._occupancy.places(pattern_id)
        values, ages = np.empty((len(places.keys), 4)), np.full(len(places.keys), np.inf)
        if quick and (earlier := self._latest.get(pattern_id)):
            _, rows, earlier_rows = np.intersect1d(places.keys, earlier.keys, True, return_indices=True)
            values[rows], ages[rows] = earlier.values[earlier_rows], earlier.ages[earlier_rows] + 1

        due = np.argsort(-ages, kind="stable")[: max(_PLACES_PER_QUICK_CALL, int(np.isinf(ages).sum()))]
        if len(due):
            means, covariances = self._model.predict(pattern_id, places.positions[due])
            values[due], ages[due] = np.hstack([means, np.sqrt(covariances.diagonal(0, 1, 2))]), 0

        known = set(self._model.pattern_ids.tolist())
        self._latest = {known_id: latest for known_id, latest in self._latest.items() if known_id in known}
        self._latest[pattern_id] = _Values(places.keys, values.copy(), ages)
        velocities, stds = np.hsplit(values, 2)
        spacing = self._occupancy.spacing
        return VelocityField(
            pattern_id, spacing, places.positions, velocities, stds, places.vehicles, places.standing
        )


def expected_velocity(
    model: PatternFilter, forecast: Forecast, parameters: Parameters, positions: ArrayLike, horizon: float
) -> tuple[Floats, Floats]:
    """Return the mixture's (n, 2) mean and (n, 2, 2) covariance at (n, 2) positions."""
    places = np.atleast_2d(np.asarray(positions, float))
    if places.shape[1:] != (2,) or not np.isfinite(places).all():
        raise InputError(f"positions must be finite and of shape (n, 2); these have shape {places.shape}")
    if not horizon >= 0:
        raise InputError(f"horizon must be 0 or more seconds, not {horizon}")

    weights = _pattern_weights(forecast, model.current_id, horizon)
    # What the known patterns leave goes to an unseen one, whose field is the prior.
    prior = parameters.signal_std**2 * np.array([[1.0, parameters.rho], [parameters.rho, 1.0]])
    mean = np.zeros((len(places), 2))
    second_moment = np.tile(max(1.0 - weights.sum(), 0.0) * prior, (len(places), 1, 1))
    for pattern_id, weight in zip(forecast.pattern_ids.tolist(), weights, strict=True):
        if weight > 0:
            field_mean, field_covariance = model.predict(pattern_id, places)
            mean += weight * field_mean
            second_moment += weight * (field_covariance + _outer(field_mean))
    return mean, second_moment - _outer(mean)


def _pattern_weights(forecast: Forecast, current_id: int, horizon: float) -> Floats:
    """Interpolate from the present through the forecast's horizons. Past the last, it holds."""
    order = np.argsort(forecast.horizons)
    horizons = np.r_[0.0, forecast.horizons[order]]
    probabilities = np.vstack([forecast.pattern_ids == current_id, forecast.probabilities[order]])
    return np.array([np.interp(horizon, horizons, column) for column in probabilities.T])


def _outer(vectors: Floats) -> Floats:
    return vectors[:, :, None] * vectors[:, None, :]
