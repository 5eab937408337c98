"""Groups the lines that share a light, by agglomerative clustering of their labels."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records
from ihmmgp_ros.traffic.signals.labels import Labels
from ihmmgp_ros.traffic.signals.traffic import are_abreast

_LEAST_AGREEMENT = 2.0  # s of go in common
_CROSSING_AGREEMENT = 8.0  # s more, for lines at right angles, which seldom share a light
_DISAGREEMENT_COST = 10.0  # times as much agreement outweighs it


def group_lines(lines: Records, labels: Labels, frame_duration: float) -> tuple[Ints, Bools]:
    """Return the (m,) group of each line, counted from 0, and which lines' go labels count for it.

    A lane that turns on red also goes with other lights than its own, so it may only follow a lane beside it.
    """
    go = labels.flows | labels.starts
    agreement = frame_duration * overlaps(go, go)
    against = frame_duration * _DISAGREEMENT_COST * overlaps(labels.stop, labels.flows)
    sines = (lines["heading"] * lines["heading"].conj()[:, None]).imag
    scores = agreement - against - against.T - _CROSSING_AGREEMENT * sines**2
    obeys = lines["obeys"]
    groups = _clustered(np.where(obeys & obeys[:, None], scores, -np.inf))

    scores = np.where(are_abreast(lines, lanes=1) & obeys, agreement - against, -np.inf)
    follows = ~obeys & (scores.max(axis=1) >= _LEAST_AGREEMENT)
    groups[follows] = groups[scores.argmax(axis=1)[follows]]
    return np.unique(groups, return_inverse=True)[1].astype(np.int64), ~follows


def overlaps(some: Bools, others: Bools) -> Floats:
    """Return for how many columns each pair of rows holds together."""
    return np.asarray(some.astype(np.float32) @ others.T.astype(np.float32), float)


def _clustered(scores: Floats) -> Ints:
    """Merge the pair of clusters with the highest sum of scores, for as long as that is enough."""
    clusters = np.arange(len(scores))
    np.fill_diagonal(scores, -np.inf)
    while scores.max() >= _LEAST_AGREEMENT:
        kept, gone = divmod(int(scores.argmax()), len(scores))
        clusters[clusters == gone] = kept
        scores[kept] = scores[:, kept] = scores[kept] + scores[gone]
        scores[gone] = scores[:, gone] = -np.inf
    return clusters
