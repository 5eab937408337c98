"""A Gaussian HMM from hmmlearn. It needs vectors of one length, so velocities are pooled into cells."""

import logging
from collections.abc import Iterable

import numpy as np
from hmmlearn.hmm import GaussianHMM
from sklearn.cluster import KMeans

from benchmarks.eight_fields import Frames
from ihmmgp_ros.arrays import Floats, Ints

_RESTARTS = 5

# Under a prior, EM's last step may lower the bare likelihood by a hair, which hmmlearn warns of.
logging.getLogger("hmmlearn").setLevel(logging.ERROR)


def pooled_velocities(frames: Frames, cells: int) -> Floats:
    """Return (t, 2 cells) mean velocities, zero in an empty cell. k-means puts the cells where traffic is."""
    locations = np.vstack([locations for locations, _ in frames])
    cell = KMeans(cells, n_init=1, random_state=0).fit_predict(locations)
    frame = np.repeat(np.arange(len(frames)), [len(velocities) for _, velocities in frames])
    sums, counts = np.zeros((len(frames), cells, 2)), np.zeros((len(frames), cells, 1))
    np.add.at(sums, (frame, cell), np.vstack([velocities for _, velocities in frames]))
    np.add.at(counts, (frame, cell), 1)
    return (sums / np.maximum(counts, 1)).reshape(len(frames), -1)


def gaussian_hmm(
    frames: Frames, *, cells: int, state_counts: Iterable[int], prior_frames: float = 0.1
) -> Ints:
    """Return the (t,) Viterbi path of the model with the least BIC, over restarts and numbers of states.

    `prior_frames` is the weight of the variances' prior. Where cells are often empty, and so read exactly
    zero, it must be heavy enough to keep states from forming around that alone.
    """
    features = pooled_velocities(frames, cells)
    models = [
        GaussianHMM(
            states,
            "diag",
            covars_prior=prior_frames * features.var(),
            covars_weight=prior_frames,
            transmat_prior=1.01,  # so that a state which is never left still has a row
            n_iter=100,
            tol=0.1,
            random_state=seed,
        ).fit(features)
        for states in state_counts
        for seed in range(_RESTARTS)
    ]
    return min(models, key=lambda model: model.bic(features)).predict(features)
