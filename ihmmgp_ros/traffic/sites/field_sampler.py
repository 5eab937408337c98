"""Evaluates each pattern's field at the places where it has seen traffic."""

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.model import PatternFilter
from ihmmgp_ros.traffic.results import VelocityField
from ihmmgp_ros.traffic.sites.occupancy import Occupancy

_PLACES_PER_QUICK_CALL = 32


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
