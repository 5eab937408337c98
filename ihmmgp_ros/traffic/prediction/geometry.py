"""Small array operations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import Floats, Ints, Points

_BOXES_AT_ONCE = 32  # their margins to a crowd fit in the processor's cache


def last_nonzero(vectors: Points) -> Points:
    """Replace each zero among (r, s) vectors with the last one before it in its row that is not."""
    is_kept = vectors != 0
    is_kept[:, 0] = True
    places = np.maximum.accumulate(is_kept.ravel() * np.arange(vectors.size))
    return np.asarray(vectors.take(places).reshape(vectors.shape))


def interpolate_rows(wanted: Floats, knots: Floats, values: NDArray[Any]) -> NDArray[Any]:
    """Interpolate (..., a) values at rising (..., a) knots, row by row, onto (..., b); ends are held."""
    # Laid end to end, the rows need only one call.
    shifts = (knots.max() - knots.min() + 1.0) * np.arange(knots[..., 0].size).reshape(*knots.shape[:-1], 1)
    wanted = np.minimum(np.maximum(wanted, knots[..., :1]), knots[..., -1:])
    return np.asarray(np.interp(wanted + shifts, (knots + shifts).ravel(), values.ravel()))


def weighted_medians(values: Floats, weights: Floats) -> Floats:
    """Return the (r, s) medians of (r, k, s) values under (r, k) weights."""
    values = values.transpose(0, 2, 1)
    order = values.argsort(axis=2)
    rows, steps = np.arange(len(values))[:, None], np.arange(values.shape[1])
    totals = weights.take(order + weights.shape[1] * rows[..., None]).cumsum(axis=2)
    middles = (totals >= totals[..., -1:] / 2).argmax(axis=2)
    return np.asarray(values[rows, steps, order[rows, steps, middles]])


def pairs_in_boxes(centres: Points, axes: Points, points: Points, bounds: Floats) -> tuple[Ints, Ints]:
    """Return the pairs of a row and a point that lies in that row's box.

    Args:
        centres: (n,) the boxes' origins.
        axes: (n,) their x axes, of length 1.
        points: (m,).
        bounds: (4,) or (4, n) the least x, the greatest x, the least y and the greatest y.
    """
    if not len(centres):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    # In homogeneous coordinates, one product gives every point's margin to every side.
    normals = np.array([1, -1, 1j, -1j])[:, None] * axes
    levels = ((centres - centres[0]) * normals.conj()).real + (bounds.T * [1, -1, 1, -1]).T.reshape(4, -1)
    sides, points = np.stack([normals.real, normals.imag, -levels], axis=2), points - centres[0]
    homogeneous = np.array([points.real, points.imag, np.ones(len(points))])
    is_inside = [
        (sides[:, first : first + _BOXES_AT_ONCE] @ homogeneous > 0).all(axis=0)
        for first in range(0, len(centres), _BOXES_AT_ONCE)
    ]
    return np.divmod(np.flatnonzero(np.concatenate(is_inside)), len(points))
