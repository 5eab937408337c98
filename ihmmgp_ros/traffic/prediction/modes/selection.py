"""Chooses the candidates that are worth a path of their own."""

import numpy as np

from ihmmgp_ros.arrays import Floats, Points

MAX_MODES = 6

_LEAST_GAIN = 0.005  # usual errors, by which a mode must lower the expected distance to the nearest one
_LEAD = 1e-6  # of the first path's confidence over any other's


def confidences_of(ends: Points, probabilities: Floats) -> Floats:
    """Return the confidences of (n, c) candidates, given their ends in usual errors. Those left out have 0.

    The first is always kept, and others are added greedily. Each that is left out passes its probability to
    the nearest that is kept.
    """
    ends, weights = ends.astype(np.complex64), probabilities.astype(np.float32)[..., None]
    apart, rows = np.abs(ends[:, :, None] - ends[:, None]), np.arange(len(ends))
    distances, owners = apart[:, 0].copy(), np.zeros(ends.shape, np.int64)
    for _ in range(MAX_MODES - 1):
        gains = (np.maximum(distances[:, None] - apart, 0) @ weights)[..., 0] * (probabilities > 0)
        best = gains.argmax(axis=1)
        to_best = apart[rows, best]
        is_nearer = (to_best < distances) & (gains[rows, best, None] > _LEAST_GAIN)
        np.copyto(distances, to_best, where=is_nearer)
        np.copyto(owners, best[:, None], where=is_nearer)
    cells = (owners + ends.shape[1] * rows[:, None]).ravel()
    confidences = np.bincount(cells, probabilities.ravel(), ends.size).reshape(ends.shape)

    # The first path has the least expected error, so it stays the one that planners take.
    level = (confidences[:, :1] + confidences.max(axis=1, keepdims=True)) / 2
    confidences = np.minimum(confidences, level - _LEAD)
    confidences[:, 0] = 1 - confidences[:, 1:].sum(axis=1)
    return np.asarray(confidences)
