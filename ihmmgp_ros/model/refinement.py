"""Offline refinement: Viterbi training with leave-one-block-out fields. This is not in the paper.

Each round fits a field to each pattern's frames, scores every frame by the fields as they would be without
its own block of frames, and takes the likeliest sequence. A pattern that explains only the moment that
created it then explains nothing, and is dropped if another explains that moment.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, unnest
from ihmmgp_ros.model.filter import PatternFilter
from ihmmgp_ros.model.solvers.gaussian import add_to_diagonal, cholesky, solve_lower
from ihmmgp_ros.model.solvers.sparse.basis import Basis
from ihmmgp_ros.model.solvers.sparse.field import Statistics, padded

Frames = Callable[[], Iterable[tuple[Floats, Floats]]]
"""Gives the (n, p) locations and (n, d) values of every frame, each time that it is called."""

_ROUNDS = 4
_TEMPERING = 0.5  # of log densities, since a frame's points are scored as if they were independent
_IMPOSSIBLE = -1e6  # as a log density
_TOLERANCE = 1e-3  # of the basis; coarser than the solver's, since only the assignments are kept


def refine(
    frames: Frames, starts: Bools, labels: Ints, earlier: PatternFilter, *, block: int, max_basis_points: int
) -> Ints:
    """Return a better pattern for each of T frames, from among those that `labels` and `earlier` have.

    Args:
        frames: They are never held all at once.
        starts: (T,) which of them start an episode.
        labels: (T,) their patterns so far, or -1.
        earlier: The filter as it was before these frames. Its kernel and noise are used, and its data.
        block: How many frames in a row may resemble each other just by being close in time.
        max_basis_points: Places beyond so many are not learned.
    """
    scorer = _Scorer(frames, earlier, block, max_basis_points)
    for _ in range(_ROUNDS):
        pattern_ids, log_densities = scorer.scores(labels)
        if not log_densities.size:
            break
        log_steps = _log_transitions(labels, starts, pattern_ids)
        episodes = np.split(_TEMPERING * log_densities, np.flatnonzero(starts[1:]) + 1)
        rows = np.concatenate([_viterbi(episode, log_steps) for episode in episodes])
        labels, before = pattern_ids[rows], labels
        if np.array_equal(labels, before):
            break
    return labels


class _Block:
    """Some frames in a row, with their points in the basis."""

    def __init__(self, first: int, frames: Sequence[tuple[Floats, Floats]], basis: Basis) -> None:
        self.rows = slice(first, first + len(frames))
        self.frame_of_point = np.repeat(np.arange(len(frames)), [len(values) for _, values in frames])
        self.values = np.concatenate([values for _, values in frames])
        self.features = basis.features(np.concatenate([locations for locations, _ in frames]))
        self.missing = basis.missing(self.features).clip(min=0)

    def sums(self, labels: Ints) -> dict[int, Floats]:
        """Return F^T [F X] over each pattern's points."""
        owners = np.where(self.missing <= 2 * _TOLERANCE, labels[self.rows][self.frame_of_point], -1)
        both = np.hstack([self.features, self.values])
        return {
            owner: self.features[owners == owner].T @ both[owners == owner]
            for owner in np.unique(owners[owners >= 0]).tolist()
        }


class _Scorer:
    """Scores frames by Bayesian linear regression on a sparse basis, from sums that add and subtract."""

    def __init__(self, frames: Frames, earlier: PatternFilter, block: int, max_basis_points: int) -> None:
        self._frames, self._block = frames, block
        self._noise, self._variance = earlier.fields.noise_std**2, earlier.fields.kernel.variance
        self._basis = Basis(earlier.fields.kernel)
        known = unnest("sparse", earlier.fields.to_arrays())
        if len(known.get("basis_points", ())):
            self._basis.restore(known["basis_points"])
        for some in self._in_blocks():
            if len(locations := np.concatenate([locations for locations, _ in some])):
                room = max_basis_points - len(self._basis)
                self._basis.grow(locations, self._basis.features(locations), _TOLERANCE, room)

        self._earlier: dict[int, Floats] = {}
        size, outputs = len(self._basis), earlier.fields.outputs
        for row, pattern_id in enumerate(earlier.pattern_ids.tolist() if known else ()):
            (statistics := Statistics(outputs)).load_arrays(unnest(str(row), known))
            sums = padded(statistics.sums[:, :-1], size, outputs)
            self._earlier[pattern_id] = np.hstack([padded(statistics.gram, size, size), sums])

    def scores(self, labels: Ints) -> tuple[Ints, Floats]:
        """Return the (k,) patterns that have any data, and each frame's (T, k) log densities."""
        totals, sources = dict(self._earlier), Counter(list(self._earlier))
        for block in self._blocks():
            for pattern_id, sums in block.sums(labels).items():
                totals[pattern_id] = sums + totals.get(pattern_id, 0.0)
                sources[pattern_id] += 1
        pattern_ids = sorted(totals)
        posteriors = {pattern_id: self._posterior(sums) for pattern_id, sums in totals.items()}
        log_densities = np.zeros((len(labels), len(pattern_ids)))
        for block in self._blocks():
            without = {each: self._posterior(totals[each] - own) for each, own in block.sums(labels).items()}
            for column, pattern_id in enumerate(pattern_ids):
                by_point = self._log_densities(block, *without.get(pattern_id, posteriors[pattern_id]))
                if pattern_id in without and sources[pattern_id] == 1:
                    # Without this block it knows nothing, so it may keep frames but take none.
                    by_point[labels[block.rows][block.frame_of_point] != pattern_id] = _IMPOSSIBLE
                np.add.at(log_densities[block.rows, column], block.frame_of_point, by_point)
        return np.array(pattern_ids, np.int64), log_densities

    def _posterior(self, sums: Floats) -> tuple[Floats, Floats]:
        """Return the Cholesky factor L of the weights' precision, and L^T times their mean."""
        factor = cholesky(add_to_diagonal(sums[:, : len(sums)] / self._noise, 1.0))
        return factor, solve_lower(factor, sums[:, len(sums) :] / self._noise)

    def _log_densities(self, block: _Block, factor: Floats, whitened_mean: Floats) -> Floats:
        whitened = solve_lower(factor, block.features.T)
        variances = self._noise + np.einsum("ij,ij->j", whitened, whitened) + self._variance * block.missing
        squares = np.square(block.values - whitened.T @ whitened_mean).sum(axis=1)
        return np.asarray(-0.5 * (squares / variances + block.values.shape[1] * np.log(variances)))

    def _blocks(self) -> Iterator[_Block]:
        for number, some in enumerate(self._in_blocks()):
            yield _Block(number * self._block, some, self._basis)

    def _in_blocks(self) -> Iterator[list[tuple[Floats, Floats]]]:
        frames = iter(self._frames())
        while some := list(islice(frames, self._block)):
            yield some


def _log_transitions(labels: Ints, starts: Bools, pattern_ids: Ints) -> Floats:
    """Return (k, k) from the steps between these labels, and one more step from each, spread over all."""
    is_known, rows = np.isin(labels, pattern_ids), np.searchsorted(pattern_ids, labels)
    is_step = is_known[:-1] & is_known[1:] & ~starts[1:]
    counts = np.full((len(pattern_ids),) * 2, 1 / len(pattern_ids))
    np.add.at(counts, (rows[:-1][is_step], rows[1:][is_step]), 1.0)
    return np.asarray(np.log(counts / counts.sum(axis=1, keepdims=True)))


def _viterbi(log_densities: Floats, log_steps: Floats) -> Ints:
    """Return the likeliest column for each of an episode's frames."""
    best = log_densities.copy()
    for frame in range(1, len(best)):
        best[frame] += (best[frame - 1, :, None] + log_steps).max(axis=0)
    path = np.full(len(best), best[-1].argmax())
    for frame in range(len(best) - 2, -1, -1):
        path[frame] = (best[frame] + log_steps[:, path[frame + 1]]).argmax()
    return path
