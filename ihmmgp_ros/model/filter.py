"""The paper's Algorithm 1: assign each frame to its most probable pattern, then learn from it."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ihmmgp_ros.arrays import Floats, Ints
from ihmmgp_ros.errors import InputError, ParameterError
from ihmmgp_ros.model.checks import as_frame, as_rows
from ihmmgp_ros.model.patterns import Patterns, Upkeep, forget, maintain
from ihmmgp_ros.model.solvers.fields import Fields
from ihmmgp_ros.model.transitions import Transitions
from ihmmgp_ros.model.usage import PatternUsage, UsageCounter
from ihmmgp_ros.state import Part, Stateful


@dataclass(frozen=True)
class Assignment:
    """What the filter made of one frame.

    Attributes:
        pattern_id: The frame's pattern, after any merge. -1 while there is none.
        probability: Its posterior probability, given the previous pattern.
        is_new: Whether the frame created it.
        log_likelihood: The frame's log density under it, before learning from the frame.
        novelty: In [0, 1]. Above 0.5, some point fits nothing that is known.
        merged: Ids that have just gone, each with the id that took it over.
        retired: Ids that have just gone for good.
    """

    pattern_id: int
    probability: float
    is_new: bool
    log_likelihood: float
    novelty: float
    merged: Mapping[int, int] = field(default_factory=dict)
    retired: tuple[int, ...] = ()


@dataclass(frozen=True)
class PatternDistribution:
    """Probabilities that sum to 1.

    Attributes:
        pattern_ids: (k,) ascending.
        probabilities: (k,) of those patterns.
        new_pattern_probability: Of a pattern not seen so far.
    """

    pattern_ids: Ints
    probabilities: Floats
    new_pattern_probability: float


class PatternFilter(Stateful):
    """Learns recurring fields R^p -> R^d, and how they follow each other, in one pass over the frames.

    Args:
        fields: A new solver, which holds the prior over fields. The first frame fixes p and d.
        alpha: Prior weight of transitions not seen before.
        gamma: Prior weight of patterns not seen before.
        upkeep: Keeps the model bounded. None is the paper's algorithm and nothing else.
        new_id: Gives ever higher ids, where several filters must not share any. None counts from 0.
    """

    STATE = {"": Part("_patterns")}

    def __init__(
        self,
        fields: Fields,
        *,
        alpha: float = 1.0,
        gamma: float = 1.0,
        upkeep: Upkeep | None = None,
        new_id: Callable[[], int] | None = None,
    ) -> None:
        if fields.patterns:
            raise ParameterError("these fields belong to another filter; give each filter new ones")
        self._patterns = Patterns(fields, Transitions(alpha, gamma), UsageCounter(new_id))
        self._upkeep = upkeep

    def update(
        self,
        locations: ArrayLike,
        values: ArrayLike,
        *,
        learn: bool = True,
        cues: ArrayLike | None = None,
        told: int = -1,
    ) -> Assignment:
        """Assign a frame of (n, p) locations and (n, d) values to a pattern, and learn from it.

        With `learn` false, nothing changes but the current pattern, and none is created. Given (n, d)
        `cues`, the frame is scored on those. The fields that `predict` gives are still those of the values.
        `told` names the frame's pattern, as offline refinement does. No pattern then merges or retires.
        """
        patterns, fields, previous = self._patterns, self.fields, self._patterns.current_row
        locations, values = as_frame(locations, values, fields.inputs, fields.outputs)
        if told != -1 and not len(values):
            return self._stay_in(self._row_of(told), learn=learn)
        if not len(values) or not (learn or len(patterns)):
            return self._skip(len(values), learn=learn)
        if cues is not None:
            cues = as_frame(locations, cues, locations.shape[1], values.shape[1])[1]
        frame, new_row = fields.observe(locations, values, cues, learn=learn), len(patterns)

        # 1. The prior of each known pattern and of a new one, and the frame's density under each.
        log_prior = np.log(patterns.transitions.prior(previous))
        if not learn:
            log_prior[new_row] = -np.inf
        if told != -1:
            log_prior[np.arange(len(log_prior)) != self._row_of(told)] = -np.inf
        fits = fields.score(frame, log_prior)

        # 2. The most probable of them.
        log_joint = {row: log_prior[row] + fit.log_density for row, fit in fits.items()}
        row = max(log_joint, key=log_joint.__getitem__)
        probability = 1 / sum(math.exp(other - log_joint[row]) for other in log_joint.values())
        residuals = fields.residuals(row, frame, fits[row])

        if learn:
            # 3 and 4. Count the transition, and the oracle if it was used.
            patterns.transitions.count(previous, row)
            # 5. Condition the pattern on the frame.
            fields.condition(row, frame, fits[row])
            patterns.usage.record(row)
        patterns.enter(row)

        # The rest is not in the paper.
        novelty = patterns.novelty.measure(frame, residuals, row, learn=learn)
        merged, retired = self._maintain(is_told=told != -1) if learn else ({}, ())
        is_new = row == new_row and not merged
        return Assignment(
            self.current_id, probability, is_new, fits[row].log_density, novelty, merged, retired
        )

    def reserve(self, pattern_ids: Iterable[int], *, inputs: int, outputs: int) -> None:
        """Add empty patterns, so that `told` can name them. New ids must rise."""
        self.fields.set_dimensions(inputs, outputs)
        for pattern_id in pattern_ids:
            if pattern_id not in self._patterns.usage.ids:
                self._patterns.add(pattern_id)

    def renumber(self, new_ids: Mapping[int, int]) -> None:
        """Replace ids, in a way that keeps their order, so that filters learned apart share none."""
        self._patterns.renumber(new_ids)

    def start_episode(self) -> None:
        """Let the next frame follow from nothing: it counts no transition, and takes its prior from none."""
        self._patterns.in_episode = False
        self._patterns.usage.drop_stay()

    @property
    def fields(self) -> Fields:
        """The solver."""
        return self._patterns.fields

    @property
    def current_id(self) -> int:
        """The latest frame's pattern, or -1."""
        return self._patterns.current_id

    @property
    def pattern_ids(self) -> Ints:
        """(k,) the known patterns, ascending. An id is never used again."""
        return np.array(self._patterns.usage.ids, dtype=np.int64)

    def next_state(self) -> PatternDistribution:
        """Return the prior over the next frame's pattern."""
        prior = self._patterns.transitions.prior(self._patterns.current_row)
        return PatternDistribution(self.pattern_ids, prior[:-1], float(prior[-1]))

    def transition_matrix(self, steps: int = 1) -> Floats:
        """Return (k, k + 1) probabilities of the pattern `steps` frames on. The last column is a new one."""
        if not isinstance(steps, numbers.Integral) or steps < 0:
            raise ParameterError(f"steps must be a whole number from 0 up, not {steps!r}")
        return self._patterns.transitions.matrix(steps)

    def usage(self) -> PatternUsage:
        """Return each pattern's share of time and its durations."""
        return self._patterns.usage.summary()

    def predict(self, pattern_id: int, locations: ArrayLike) -> tuple[Floats, Floats]:
        """Return a field's (n, d) mean and (n, d, d) covariance at (n, p) locations, without noise."""
        field = self.fields.patterns[self._row_of(pattern_id)]
        return field.predict(as_rows("locations", locations, self.fields.inputs))

    def _row_of(self, pattern_id: int) -> int:
        ids = self._patterns.usage.ids
        if pattern_id not in ids:
            raise InputError(f"there is no pattern {pattern_id}; the known ones are {ids}")
        return ids.index(pattern_id)

    def _maintain(self, *, is_told: bool) -> tuple[dict[int, int], tuple[int, ...]]:
        if not self._upkeep:
            return {}, ()
        if is_told:
            forget(self._patterns, self._upkeep.half_life)
            return {}, ()
        return maintain(self._patterns, self._upkeep)

    def _stay_in(self, row: int, *, learn: bool) -> Assignment:
        """Handle an empty frame whose pattern is told."""
        if learn:
            self._patterns.transitions.count(self._patterns.current_row, row)
            self._patterns.usage.record(row)
            self._maintain(is_told=True)
        self._patterns.enter(row)
        return Assignment(self.current_id, 1.0, False, 0.0, 0.0)

    def _skip(self, points: int, *, learn: bool) -> Assignment:
        """Handle an empty frame, or one with no pattern to recognise: only time passes."""
        if learn and (row := self._patterns.current_row) is not None:
            self._patterns.usage.record(row)
            return Assignment(self.current_id, 1.0, False, 0.0, 0.0, *self._maintain(is_told=False))
        return Assignment(self.current_id, float(self.current_id >= 0), False, 0.0, float(points > 0))
