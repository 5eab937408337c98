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
    apart, rows = np.abs(ends[:, :, None] - ends[:, None]), np.arange(len(ends))
    distances, owners = apart[:, 0], np.zeros(ends.shape, np.int64)
    for _ in range(MAX_MODES - 1):
        gains = (np.maximum(distances[:, None] - apart, 0) @ probabilities[..., None])[..., 0] * (probabilities > 0)
        best, is_worthwhile = gains.argmax(axis=1), gains.max(axis=1, keepdims=True) > _LEAST_GAIN
        is_nearer = (apart[rows, best] < distances) & is_worthwhile
        distances, owners = np.where(is_nearer, apart[rows, best], distances), np.where(is_nearer, best[:, None], owners)
    cells = (owners + ends.shape[1] * rows[:, None]).ravel()
    confidences = np.bincount(cells, probabilities.ravel(), ends.size).reshape(ends.shape)

    # The first path has the least expected error, so it stays the one that planners take.
    level = (confidences[:, :1] + confidences.max(axis=1, keepdims=True)) / 2
    confidences = np.minimum(confidences, level - _LEAD)
    confidences[:, 0] = 1 - confidences[:, 1:].sum(axis=1)
    return confidences
