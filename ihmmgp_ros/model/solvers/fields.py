"""The one interface between the filter and the solvers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.model.checks import require_positive
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.solvers.gaussian import Channel, Innovation, channels, least_rho, moment_rho
from ihmmgp_ros.state import Array, DamagedStateError, Member, Parts, Stateful

# A new rho means factorising the whole pattern again, which a smaller change is not worth.
_RHO_STEP = 0.01


@dataclass(frozen=True)
class Observation:
    """A frame, with the work that all patterns share already done.

    Attributes:
        locations: (n, p).
        values: (n, d) what it is scored on: the cues, if it has any.
        features: (n, m) the locations in the solver's basis, if it has one.
        remainder: (n, n) the prior covariance that the features leave out. None if they leave none.
        shifts: (n, d) from the cues to the plain values, if it has cues.
    """

    locations: Floats
    values: Floats
    features: Floats
    remainder: Floats | None
    shifts: Floats | None = None

    @property
    def plain_values(self) -> Floats:
        """(n, d) what the fields are asked about."""
        return self.values if self.shifts is None else self.values + self.shifts


@dataclass(frozen=True)
class Fit:
    """How well one field predicts a frame.

    Attributes:
        log_density: Of the whole frame, jointly.
        residuals: (n, d) the values less the field's mean.
        innovations: One per channel: the work that conditioning on the frame can reuse.
    """

    log_density: float
    residuals: Floats
    innovations: Sequence[Innovation] = ()

    @staticmethod
    def of(residuals: Floats, innovations: Sequence[Innovation]) -> Fit:
        """Combine the channels, which are independent."""
        return Fit(sum(map(Innovation.log_density, innovations)), residuals, innovations)


class Field(Stateful, ABC):
    """One pattern's posterior. It starts as the prior.

    A posterior's covariance does not depend on the values. So beside the cues, a field learns their shifts
    to the plain values for next to nothing.
    """

    def __init__(self, prior: Fields) -> None:
        self.kernel = prior.kernel
        self.noise = float(prior.noise_std**2)
        self.outputs = prior.outputs
        self.rho = prior.rho

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The independent parts of the outputs, under this field's rho."""
        return channels(self.rho, self.outputs)

    def predict(self, locations: Floats) -> tuple[Floats, Floats]:
        """Return the (n, d) mean and (n, d, d) covariance at (n, p) locations, without noise."""
        mean, variances = self.marginals(locations)
        projections = np.array([channel.axes @ channel.axes.T for channel in self.channels])
        return mean, np.einsum("cn,cab->nab", np.maximum(variances, 0), projections)

    def update_rho(self) -> None:
        """Match rho to the moments of all the points seen."""
        products, kernel_norm, totals = self.moments()
        if self.outputs > 1 and kernel_norm > 0:
            estimate = moment_rho(products, kernel_norm, totals[:-1] / totals[-1])
            if abs(estimate - self.rho) > _RHO_STEP:
                self.rho = estimate
                self.refactor()

    @abstractmethod
    def fit(self, frame: Observation) -> Fit:
        """Score a frame."""

    @abstractmethod
    def condition(self, frame: Observation, fit: Fit) -> None:
        """Learn from the frame that was just scored."""

    @abstractmethod
    def expected_shifts(self, frame: Observation, fit: Fit) -> Floats:
        """Return the (n, d) mean shifts in the frame that was just scored."""

    @abstractmethod
    def marginals(self, locations: Floats) -> tuple[Floats, Floats]:
        """Return the plain values' (n, d) mean and each channel's variance, (channels, n)."""

    @abstractmethod
    def moments(self) -> tuple[Floats, float, Floats]:
        """Return [X 1]^T K [X 1], the sum of K's squared entries, and the column sums of [X 1]."""

    @abstractmethod
    def distance_to(self, other: Any) -> float:
        """Return the mean squared distance between two fields' means, over this one's points."""

    @abstractmethod
    def absorb(self, other: Any) -> None:
        """Add another field's data to this one's."""

    @abstractmethod
    def discount(self, factor: float) -> None:
        """Multiply the weight of all data so far."""

    @abstractmethod
    def refactor(self) -> None:
        """Work out the posterior again from the data."""

    def after_decode(self) -> None:
        """See `Stateful`."""
        try:
            self.refactor()
        except ParameterError as error:
            raise DamagedStateError("no points could give a pattern's sums") from error


class Fields(Stateful, ABC):
    """The patterns' fields, under one prior: x = field(z) + noise, with covariance K (x) Omega(rho).

    Choose a solver by its subclass, and give it to one PatternFilter, which calls its methods.

    Args:
        kernel: K.
        noise_std: The paper's sigma.
        rho: The correlation between any two outputs of a field.
        estimate_rho: Learn rho for each pattern. A new pattern starts from `rho`.
    """

    solver: ClassVar[str]

    def __init__(
        self, kernel: Kernel, noise_std: float, *, rho: float = 0.0, estimate_rho: bool = False
    ) -> None:
        require_positive(noise_std=noise_std)
        self.kernel = kernel
        self.noise_std = noise_std
        self.rho = rho
        self.estimate_rho = estimate_rho
        self.patterns: list[Field] = []
        self._dimensions = 0, 0

    @cached_property
    def prior(self) -> Field:
        """What a new pattern expects. It exists once a frame has fixed p and d."""
        return self.new_field()

    def set_dimensions(self, inputs: int, outputs: int) -> None:
        """Fix p and d, unless they are fixed."""
        if not self.outputs:
            self._dimensions = inputs, outputs

    def observe(
        self, locations: Floats, values: Floats, cues: Floats | None = None, *, learn: bool
    ) -> Observation:
        """Prepare a checked frame for scoring. The first one fixes p and d."""
        self.set_dimensions(locations.shape[1], values.shape[1])
        if cues is None:
            return self._observe(locations, values, learn=learn)
        frame = self._observe(locations, np.hstack([cues, values - cues]), learn=learn)
        return replace(frame, values=frame.values[:, : self.outputs], shifts=frame.values[:, self.outputs :])

    def score(self, frame: Observation, log_prior: Floats) -> dict[int, Fit]:
        """Return the frame's fit by row: one for each of the k patterns, and row k for a new one.

        A solver may leave out rows that it proves to have no chance under this (k + 1,) log prior.
        """
        candidates = [*self.patterns, self.prior]
        return {row: field.fit(frame) for row, field in enumerate(candidates) if log_prior[row] > -np.inf}

    def residuals(self, row: int, frame: Observation, fit: Fit) -> Floats:
        """Return the (n, d) plain values less a pattern's mean, before it learns from them."""
        if frame.shifts is None:
            return fit.residuals
        field = self.patterns[row] if row < len(self.patterns) else self.prior
        return fit.residuals + frame.shifts - field.expected_shifts(frame, fit)

    def condition(self, row: int, frame: Observation, fit: Fit) -> None:
        """Condition a pattern on the frame. Row k creates a new one."""
        if row == len(self.patterns):
            self.patterns.append(self.new_field())
        self.patterns[row].condition(frame, fit)
        if self.estimate_rho:
            self.patterns[row].update_rho()

    def absorb(self, kept: int, gone: int) -> None:
        """Add one pattern's data to another's."""
        self.patterns[kept].absorb(self.patterns[gone])
        if self.estimate_rho:
            self.patterns[kept].update_rho()

    @abstractmethod
    def new_field(self) -> Field:
        """Return a field that has seen nothing."""

    @abstractmethod
    def _observe(self, locations: Floats, values: Floats, *, learn: bool) -> Observation: ...

    @property
    def _dimensions(self) -> tuple[int, int]:
        return self.inputs, self.outputs

    @_dimensions.setter
    def _dimensions(self, dimensions: tuple[int, int]) -> None:
        if not least_rho(dimensions[1]) < self.rho < 1:
            raise ParameterError(f"rho must lie between {least_rho(dimensions[1]):.3g} and 1, not {self.rho}")
        self.inputs, self.outputs = dimensions
        vars(self).pop("prior", None)

    @property
    def _pattern_rhos(self) -> list[float]:
        return [field.rho for field in self.patterns]

    @_pattern_rhos.setter
    def _pattern_rhos(self, rhos: list[float]) -> None:
        """Make an empty field for each saved pattern."""
        self.patterns = [self.new_field() for _ in rhos]
        for field, rho in zip(self.patterns, rhos, strict=True):
            if not (self.inputs and self.outputs and least_rho(self.outputs) < rho < 1):
                raise DamagedStateError("its rho or dimensions are impossible")
            field.rho = rho


def solver_state(solver: str, shared: dict[str, Member]) -> dict[str, Member]:
    """Return the `STATE` of a solver, given the members that all its patterns share.

    The dimensions are p and d, or zeros before the first frame.
    """
    return {
        "dimensions": Array("_dimensions", np.int64, (2,), least=0),
        **shared,
        "rho": Array("_pattern_rhos", float, ("k",)),
        solver: Parts("patterns"),
    }
