"""Frenet coordinates: in them a route is straight, real is along it, and imaginary is to its left."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ihmmgp_ros.arrays import Floats, Ints, Points, unit
from ihmmgp_ros.traffic.prediction.geometry import interpolate_rows, last_nonzero


@dataclass(frozen=True)
class Routes:
    """The shapes of n paths. Beyond its end, each runs straight on.

    Attributes:
        middles: (n, s) the progress at the middle of each step.
        directions: (n, s) of the steps, of length 1.
    """

    middles: Floats
    directions: Points

    @staticmethod
    def of(steps: Points, headings: Points) -> Routes:
        """Take them from (n, s) steps, and the (n,) headings that hold until the first move."""
        directions = last_nonzero(np.column_stack([np.where(headings == 0, 1, headings), unit(steps)]))
        return Routes(_middles(np.abs(steps)), directions[:, 1:])

    def take(self, rows: Ints) -> Routes:
        """Return those at `rows`."""
        return Routes(self.middles[rows], self.directions[rows])

    def directions_at(self, lengths: Floats) -> Points:
        """Return the routes' directions where (n, t) steps of these lengths pass."""
        if not len(lengths):
            return np.zeros(lengths.shape, complex)
        return unit(interpolate_rows(_middles(lengths), self.middles, self.directions))

    def to_frenet(self, steps: Points) -> Points:
        """Return (n, t) steps in the map as steps in Frenet coordinates."""
        return np.asarray(steps * self.directions_at(np.abs(steps)).conj())


def _middles(lengths: Floats) -> Floats:
    return np.asarray(lengths.cumsum(axis=1) - lengths / 2)
