"""The paper's solver for frames that are all measured at the same locations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.kernel import Kernel
from ihmmgp_ros.model.solvers.fields import Field, Fields, Fit, Observation, solver_state
from ihmmgp_ros.model.solvers.gaussian import LOG_2PI
from ihmmgp_ros.state import Array


@dataclass(frozen=True)
class _Spectrum:
    """K = V diag(eigenvalues) V^T at N locations, which are sorted by the last coordinate first."""

    locations: Floats
    eigenvalues: Floats
    vectors: Floats

    @staticmethod
    def of(kernel: Kernel, locations: Floats) -> _Spectrum:
        eigenvalues, vectors = np.linalg.eigh(kernel(locations, locations))
        return _Spectrum(locations, np.maximum(eigenvalues, 0), vectors)


class SpectralFields(Fields):
    """An exact solver for fixed sensors: every frame has the first one's locations, in any order."""

    solver = "spectral"
    STATE = solver_state(solver, {"spectral/locations": Array("_locations", float, ("n", "inputs"))})
    _spectrum = _Spectrum(np.empty((0, 0)), np.empty(0), np.empty((0, 0)))

    def new_field(self) -> Field:
        """Return a field that has seen nothing."""
        return _SpectralField(self, self._spectrum)

    def _observe(self, locations: Floats, values: Floats, *, learn: bool) -> Observation:  # noqa: ARG002
        order = np.lexsort(locations.T)
        locations = locations[order]
        if not self.patterns:
            self._locations = locations
        elif not np.array_equal(locations, self._locations):
            raise InputError(
                f"SpectralFields needs every frame at the first frame's {len(self._locations)} "
                "locations; use SparseFields for locations that change"
            )
        return Observation(locations, values[order], self._spectrum.vectors, None)

    @property
    def _locations(self) -> Floats:
        return self._spectrum.locations

    @_locations.setter
    def _locations(self, locations: Floats) -> None:
        self._spectrum = _Spectrum.of(self.kernel, locations)


class _SpectralField(Field):
    """A count of frames and their sum. Along K's eigenvectors, the posterior is N independent numbers."""

    STATE = {
        "count": Array("_count", least=0),
        "sum": Array("_sum", float, (...,)),
        "shift_sum": Array("_shift_sum", float, (...,), optional=True),
    }

    def __init__(self, prior: Fields, spectrum: _Spectrum) -> None:
        super().__init__(prior)
        self._spectrum = spectrum
        self._count = 0.0
        self._sum: Floats = np.zeros((len(spectrum.locations), self.outputs))
        self._shift_sum: Floats = np.zeros_like(self._sum)
        self.refactor()

    def fit(self, frame: Observation) -> Fit:
        residuals = frame.values - self._mean
        spectral = self._spectrum.vectors.T @ residuals
        log_density = 0.0
        for channel, gain in zip(self.channels, self._gains, strict=True):
            variance = self.noise * (1 + gain * self._spectrum.eigenvalues)[:, None]
            log_density -= 0.5 * np.sum(
                (spectral @ channel.axes) ** 2 / variance + np.log(variance) + LOG_2PI
            )
        return Fit(float(log_density), residuals)

    def condition(self, frame: Observation, fit: Fit) -> None:  # noqa: ARG002
        self._add(1.0, frame.values, frame.plain_values - frame.values)

    def expected_shifts(self, frame: Observation, fit: Fit) -> Floats:  # noqa: ARG002
        return self._at_sensors(self._coefficients(self._shift_sum))

    def marginals(self, locations: Floats) -> tuple[Floats, Floats]:
        cross = self.kernel(locations, self._spectrum.locations) @ self._spectrum.vectors
        variances = [
            channel.scale * (self.kernel.variance - self._count * cross**2 @ gain)
            for channel, gain in zip(self.channels, self._gains, strict=True)
        ]
        return cross @ self._coefficients(self._sum + self._shift_sum), np.array(variances)

    def moments(self) -> tuple[Floats, float, Floats]:
        eigenvalues = self._spectrum.eigenvalues
        sums = np.column_stack([self._sum, np.full(len(self._sum), self._count)])
        spectral = self._spectrum.vectors.T @ sums
        kernel_norm = float(self._count**2 * eigenvalues @ eigenvalues)
        return (spectral.T * eigenvalues) @ spectral, kernel_norm, sums.sum(axis=0)

    def distance_to(self, other: _SpectralField) -> float:
        return float(np.sum((self._mean - other._mean) ** 2) / len(self._mean))

    def absorb(self, other: _SpectralField) -> None:
        self._add(other._count, other._sum, other._shift_sum)

    def discount(self, factor: float) -> None:
        self._count *= factor
        self._sum *= factor
        self._shift_sum *= factor
        self.refactor()

    def refactor(self) -> None:
        eigenvalues = self._spectrum.eigenvalues
        self._gains = [
            channel.scale / (self.noise + self._count * channel.scale * eigenvalues)
            for channel in self.channels
        ]
        self._mean = self._at_sensors(self._coefficients(self._sum))

    def _coefficients(self, sums: Floats) -> Floats:
        spectral = self._spectrum.vectors.T @ sums
        parts = zip(self.channels, self._gains, strict=True)
        return np.asarray(sum(gain[:, None] * (spectral @ each.axes @ each.axes.T) for each, gain in parts))

    def _at_sensors(self, coefficients: Floats) -> Floats:
        return self._spectrum.vectors @ (self._spectrum.eigenvalues[:, None] * coefficients)

    def _add(self, count: float, values: Floats, shifts: Floats) -> None:
        self._count += count
        self._sum += values
        self._shift_sum += shifts
        self.refactor()
