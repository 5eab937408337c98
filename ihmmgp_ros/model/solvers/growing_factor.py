"""A large Cholesky factor that gains rows without moving the ones it has."""

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.model.solvers.gaussian import solve_lower

PANEL_ROWS = 128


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
