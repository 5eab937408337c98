"""The paper's solver: every pattern keeps all its points, and a Cholesky factor that grows with them."""

from __future__ import annotations

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.solvers.fields import Field, Fields, Fit, Observation, solver_state
from ihmmgp_ros.model.solvers.gaussian import Innovation, add_to_diagonal, solve_lower, with_ones
from ihmmgp_ros.state import Array

PANEL_ROWS = 128

# A point's noise is divided by its weight, which therefore must not fade to zero.
_LEAST_WEIGHT = 1e-12
# Enough to tell two fields apart. All points would cost more than the frames themselves.
_DISTANCE_POINTS = 500


class GrowingFactor:
    """A lower triangular L, (N, N), kept as panels of rows.

    LAPACK would need L in one piece, and so a copy of all of it for every frame. With panels,
    a solve is a run of matrix products on memory that stays where it is.
    """

    def __init__(self) -> None:
        self._size = 0
        self._panels: list[Floats] = []
        self._corners: list[Floats] = []

    def extend(self, left: Floats, corner: Floats) -> None:
        """Append n rows: (n, N) under the old columns, and an (n, n) lower triangle."""
        for row in np.hstack([left, corner]):
            place = self._size % PANEL_ROWS
            if place == 0:
                self._panels.append(np.zeros((PANEL_ROWS, self._size + PANEL_ROWS)))
            self._size += 1
            self._panels[-1][place, : self._size] = row[: self._size]
        del self._corners[-1:]
        for panel in self._panels[len(self._corners) :]:
            start = panel.shape[1] - PANEL_ROWS
            self._corners.append(np.asfortranarray(panel[: self._size - start, start : self._size]))

    def solve(self, right: Floats) -> Floats:
        """Return L^-1 right, (N, n)."""
        solution = np.empty(right.shape)
        for rows, left, corner in self._parts():
            solution[rows] = solve_lower(corner, right[rows] - left @ solution[: rows.start])
        return solution

    def solve_transposed(self, right: Floats) -> Floats:
        """Return L^-T right, (N, n)."""
        solution = right.copy()
        for rows, left, corner in reversed(self._parts()):
            solution[rows] = solve_lower(corner, solution[rows], transposed=True)
            solution[: rows.start] -= left.T @ solution[rows]
        return solution

    def _parts(self) -> list[tuple[slice, Floats, Floats]]:
        starts = range(0, self._size, PANEL_ROWS)
        return [
            (slice(start, start + len(corner)), panel[: len(corner), :start], corner)
            for start, panel, corner in zip(starts, self._panels, self._corners, strict=True)
        ]


class ExactFields(Fields):
    """The reference solver. Time and memory grow with the square of a pattern's points."""

    solver = "exact"
    STATE = solver_state(solver, {})

    def new_field(self) -> Field:
        """Return a field that has seen nothing."""
        return _ExactField(self)

    def _observe(self, locations: Floats, values: Floats, *, learn: bool) -> Observation:  # noqa: ARG002
        return Observation(locations, values, locations[:, :0], self.kernel(locations, locations))


class _ExactField(Field):
    """Per channel, L L^T = scale K + noise over the N points seen, and L^-1 X.

    It saves the points' locations, values and any shifts, and their weights, which divide the noise variance.
    """

    STATE = {
        "locations": Array("_locations", float, ("n", ...)),
        "values": Array("_values", float, ("n", ...)),
        "weights": Array("_weights", float, ("n",), least=_LEAST_WEIGHT),
        "shifts": Array("_shifts", float, ("n", ...), optional=True),
    }

    def __init__(self, prior: Fields) -> None:
        super().__init__(prior)
        self._locations: Floats = np.empty((0, prior.inputs))
        self._values: Floats = np.empty((0, prior.outputs))
        self._shifts: Floats = np.empty((0, prior.outputs))
        self._weights: Floats = np.empty(0)
        self._products: Floats = np.zeros((self.outputs + 1, self.outputs + 1))
        self._kernel_norm, self._points_in_moments = 0.0, 0
        self.refactor()

    def fit(self, frame: Observation) -> Fit:
        assert frame.remainder is not None
        return self._fit(frame.locations, frame.values, frame.remainder, self.noise)

    def condition(self, frame: Observation, fit: Fit) -> None:
        self._extend_factors(fit)
        self._append(
            frame.locations, frame.values, frame.plain_values - frame.values, np.ones(len(frame.values))
        )

    def expected_shifts(self, frame: Observation, fit: Fit) -> Floats:  # noqa: ARG002
        return self._shifts_at([innovation.link for innovation in fit.innovations])

    def marginals(self, locations: Floats) -> tuple[Floats, Floats]:
        links, mean = self._links_and_mean(locations)
        variances = [
            channel.scale * self.kernel.variance - np.einsum("ij,ij->i", link, link)
            for channel, link in zip(self.channels, links, strict=True)
        ]
        return mean + self._shifts_at(links), np.array(variances)

    def moments(self) -> tuple[Floats, float, Floats]:
        weighted = with_ones(self._values) * self._weights[:, None]
        for block in _blocks(self._points_in_moments, len(weighted)):
            cross = self.kernel(self._locations[block], self._locations[: block.stop])
            # Pairs of a new and an old point occur twice in K, once on each side of the diagonal.
            once = np.where(np.arange(block.stop) < block.start, 1.0, 0.5)
            half = weighted[block].T @ (cross * once) @ weighted[: block.stop]
            self._products += half + half.T
            squares = self._weights[block] @ cross**2 @ (once * self._weights[: block.stop])
            self._kernel_norm += 2 * float(squares)
        self._points_in_moments = len(weighted)
        return self._products, self._kernel_norm, weighted.sum(axis=0)

    def distance_to(self, other: _ExactField) -> float:
        sample = slice(None, None, 1 + len(self._weights) // _DISTANCE_POINTS)
        offsets = self._mean_at(self._locations[sample]) - other._mean_at(self._locations[sample])
        return float(np.average((offsets**2).sum(axis=1), weights=self._weights[sample]))

    def absorb(self, other: _ExactField) -> None:
        known = len(self._weights)
        self._append(other._locations, other._values, other._shifts, other._weights)
        self._factor_from(known)

    def discount(self, factor: float) -> None:
        self._weights = np.maximum(self._weights * factor, _LEAST_WEIGHT)
        self._products = np.zeros_like(self._products)
        self._kernel_norm, self._points_in_moments = 0.0, 0
        self.refactor()

    def refactor(self) -> None:
        self._factors = [GrowingFactor() for _ in self.channels]
        self._whitened: list[Floats] = [np.empty((0, channel.axes.shape[1])) for channel in self.channels]
        self._factor_from(0)

    def _fit(self, locations: Floats, values: Floats, prior: Floats, noise: float | Floats) -> Fit:
        links, mean = self._links_and_mean(locations)
        residuals = values - mean
        innovations = [
            Innovation.of(
                residuals @ channel.axes, add_to_diagonal(channel.scale * prior - link @ link.T, noise), link
            )
            for channel, link in zip(self.channels, links, strict=True)
        ]
        return Fit.of(residuals, innovations)

    def _links_and_mean(self, locations: Floats) -> tuple[list[Floats], Floats]:
        """Return each channel's (L^-1 scale K(points, locations))^T, (n, N), and the (n, d) mean."""
        cross = self.kernel(locations, self._locations[: len(self._whitened[0])])
        links, mean = [], np.zeros((len(locations), self.outputs))
        for channel, factor, whitened in zip(self.channels, self._factors, self._whitened, strict=True):
            links.append(factor.solve(channel.scale * cross.T).T)
            mean += links[-1] @ whitened @ channel.axes.T
        return links, mean

    def _shifts_at(self, links: list[Floats]) -> Floats:
        mean = np.zeros((len(links[0]), self.outputs))
        if self._shifts.any():
            for channel, factor, link in zip(self.channels, self._factors, links, strict=True):
                mean += link @ factor.solve(self._shifts @ channel.axes) @ channel.axes.T
        return mean

    def _mean_at(self, locations: Floats) -> Floats:
        coefficients = sum(
            channel.scale * factor.solve_transposed(whitened) @ channel.axes.T
            for channel, factor, whitened in zip(self.channels, self._factors, self._whitened, strict=True)
        )
        blocks = _blocks(0, len(locations))
        return np.vstack([self.kernel(locations[block], self._locations) @ coefficients for block in blocks])

    def _extend_factors(self, fit: Fit) -> None:
        """The Schur complement of the new points is their predictive covariance, so the work is done."""
        for index, innovation in enumerate(fit.innovations):
            self._factors[index].extend(innovation.link, innovation.factor)
            self._whitened[index] = np.vstack([self._whitened[index], innovation.whitened])

    def _factor_from(self, start: int) -> None:
        for block in _blocks(start, len(self._weights)):
            locations, noise = self._locations[block], self.noise / self._weights[block]
            prior = self.kernel(locations, locations)
            self._extend_factors(self._fit(locations, self._values[block], prior, noise))

    def _append(self, locations: Floats, values: Floats, shifts: Floats, weights: Floats) -> None:
        self._locations = np.vstack([self._locations, locations])
        self._values = np.vstack([self._values, values])
        self._shifts = np.vstack([self._shifts, shifts])
        self._weights = np.concatenate([self._weights, weights])


def _blocks(start: int, stop: int) -> list[slice]:
    return [slice(first, min(first + PANEL_ROWS, stop)) for first in range(start, stop, PANEL_ROWS)]
