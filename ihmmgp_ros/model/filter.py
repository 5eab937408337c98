"""The paper's Algorithm 1: assign each frame to its most probable pattern, then learn from it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ihmmgp_ros.arrays import Floats, Ints, NamedArrays, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import as_frame, as_rows, stored
from ihmmgp_ros.model.fields import Fields
from ihmmgp_ros.model.history import History, PatternUsage
from ihmmgp_ros.model.transitions import Transitions
from ihmmgp_ros.model.upkeep import Upkeep


@dataclass(frozen=True)
class Assignment:
    """What the filter made of one frame."""

    pattern_id: int
    probability: float
    is_new: bool
    log_likelihood: float
    novelty: float
    merged: Mapping[int, int] = field(default_factory=dict)
    retired: tuple[int, ...] = ()


@dataclass(frozen=True)
class PatternDistribution:
    """Probabilities of k known patterns and of one not seen so far. They sum to 1."""

    pattern_ids: Ints
    probabilities: Floats
    new_pattern_probability: float


class PatternFilter:
    """Learns patterns from a stream of frames, in one pass."""

    def __init__(
        self, fields: Fields, *, alpha: float = 1.0, gamma: float = 1.0, upkeep: Upkeep | None = None
    ) -> None:
        self.fields = fields
        self._transitions = Transitions(alpha, gamma)
        self._upkeep = upkeep
        self._history = History()
        self.current_id = -1
        self._in_episode = False

    @property
    def pattern_ids(self) -> Ints:
        """(k,) ascending."""
        return np.array(self._ids, dtype=np.int64)

    @property
    def _ids(self) -> list[int]:
        return self._history.ids

    @property
    def _previous(self) -> int | None:
        return self._ids.index(self.current_id) if self._in_episode else None

    def update(self, locations: ArrayLike, values: ArrayLike, *, learn: bool = True) -> Assignment:
        """Assign a frame of (n, p) locations and (n, d) values to a pattern."""
        locations, values = as_frame(locations, values, self.fields.inputs, self.fields.outputs)
        if not len(values) or not (learn or self._ids):
            return Assignment(self.current_id, float(self.current_id >= 0), False, 0.0, 0.0)
        frame = self.fields.observe(locations, values, learn=learn)
        log_prior = np.log(self._transitions.prior(self._previous))
        if not learn:
            log_prior[-1] = -np.inf
        fits = self.fields.score(frame, log_prior)
        scores = {row: log_prior[row] + fit.log_density for row, fit in fits.items()}
        row = max(scores, key=scores.__getitem__)
        is_new = row == len(self._ids)
        if learn:
            self._transitions.count(self._previous, row)
            self.fields.condition(row, frame, fits[row])
            self._history.record(row)
        self.current_id, self._in_episode = self._ids[row], True
        probability = 1 / sum(np.exp(score - scores[row]) for score in scores.values())
        worst = float((fits[row].residuals ** 2).sum(axis=1).max()) / self.fields.noise_std**2
        return Assignment(
            self.current_id, float(probability), is_new, fits[row].log_density, worst / (worst + 50)
        )

    def start_episode(self) -> None:
        """Let the next frame follow from nothing."""
        self._in_episode = False

    def next_state(self) -> PatternDistribution:
        """Return the prior over the next frame's pattern."""
        prior = self._transitions.prior(self._previous)
        return PatternDistribution(self.pattern_ids, prior[:-1], float(prior[-1]))

    def transition_matrix(self, steps: int = 1) -> Floats:
        """Return the (k, k + 1) probabilities of each pattern `steps` frames after each."""
        return self._transitions.matrix(steps)

    def usage(self) -> PatternUsage:
        """Return each pattern's share of time and durations."""
        return self._history.usage()

    def predict(self, pattern_id: int, locations: ArrayLike) -> tuple[Floats, Floats]:
        """Return a pattern's (n, d) mean and (n, d, d) covariance at (n, p) locations, without noise."""
        if pattern_id not in self._ids:
            raise InputError(f"there is no pattern {pattern_id}; choose from {self._ids}")
        return self.fields.patterns[self._ids.index(pattern_id)].predict(
            as_rows("locations", locations, self.fields.inputs)
        )

    def to_arrays(self) -> NamedArrays:
        """Return copies of all that was learned."""
        return {
            **nest("history", self._history.to_arrays()),
            "current_id": np.array(self.current_id, dtype=np.int64),
            "in_episode": np.array(self._in_episode),
            **nest("transitions", self._transitions.to_arrays()),
            **nest("fields", self.fields.to_arrays()),
        }

    def load_arrays(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        """Carry on from `to_arrays`."""
        self.fields.load_arrays(unnest("fields", arrays))
        self._history.load_arrays(unnest("history", arrays), len(self.fields.patterns))
        self.current_id = int(stored(arrays, "current_id", (), np.int64))
        self._in_episode = bool(stored(arrays, "in_episode", (), np.bool_))
        self._transitions.load_arrays(unnest("transitions", arrays), len(self._ids))
