"""A local search over the lattice of candidates, in rounds whose trials run in parallel."""

from collections.abc import Callable, Iterable, Sequence

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.traffic.tuning.candidates import Candidate, Lattice, Steps
from ihmmgp_ros.traffic.tuning.trials import Trial

CRITERIA: dict[str, Callable[[Trial], tuple[float, ...]]] = {
    # Candidates that find the same patterns have the same error, and then the better fields should win.
    "forecast": lambda trial: (float(f"{trial.forecast_error:.4g}"), -trial.log_likelihood),
    "likelihood": lambda trial: (-trial.log_likelihood,),
}
"""The loss to minimise, by the criterion's name."""

_FIRST_NOISE_STEPS = 6
_MOST_NOISE_STEPS = 24
_HILL_CLIMBING_ROUNDS = 3
_SHORTEST_LENGTH_STEP = -1  # each step down can double the basis, and quadruple a frame's cost


class Search:
    """One search. Its rounds do not depend on the number of workers, and so neither does its choice.

    Args:
        lattice: Where to look.
        criterion: A key of CRITERIA.
        try_all: Returns a trial of each candidate, in any order.
    """

    def __init__(
        self, lattice: Lattice, criterion: str, try_all: Callable[[Sequence[Candidate]], Iterable[Trial]]
    ) -> None:
        self._lattice = lattice
        self._loss = CRITERIA[criterion]
        self._try_all = try_all
        self._places: list[Steps] = []
        self._trials: dict[Candidate, Trial] = {}

    def run(self) -> list[Trial]:
        """Return every trial, the best first.

        Raises:
            InputError: If every candidate was given up.
        """
        self._lower_noise()
        for _ in range(_HILL_CLIMBING_ROUNDS):
            self._visit(_neighbours(self._best_place()))
        trials = sorted(dict.fromkeys(map(self._trial, self._places)), key=self._loss)
        if trials[0].failure:
            causes = ", ".join(sorted({trial.failure for trial in trials}))
            raise InputError(
                f"every candidate was given up ({causes}); raise that with -p, or narrow the input "
                "with region or --duration"
            )
        return trials

    def _lower_noise(self) -> None:
        """Lower the noise from a high value, where trials are quick, until the loss stops improving."""
        self._visit([(0, 0, -step) for step in range(1, _FIRST_NOISE_STEPS + 1)])
        for step in range(_FIRST_NOISE_STEPS + 1, _MOST_NOISE_STEPS, 2):
            lowest = self._trial(self._places[-1])
            # Until a second pattern appears, the criterion is nearly flat.
            if lowest.failure or (lowest.patterns > 1 and lowest is not self._trial(self._best_place())):
                return
            self._visit([(0, 0, -step), (0, 0, -step - 1)])

    def _visit(self, places: Sequence[Steps]) -> None:
        self._places += places
        if untried := [c for c in dict.fromkeys(map(self._lattice.at, places)) if c not in self._trials]:
            self._trials |= {trial.candidate: trial for trial in self._try_all(untried)}

    def _trial(self, place: Steps) -> Trial:
        return self._trials[self._lattice.at(place)]

    def _best_place(self) -> Steps:
        return min(self._places, key=lambda place: self._loss(self._trial(place)))


def _neighbours(place: Steps) -> list[Steps]:
    """Return the neighbouring kernels, each with three noise levels, since the best noise varies with it."""
    length, signal, noise = place
    return [
        (length + longer, signal + stronger, noise + noisier)
        for longer, stronger in ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
        for noisier in (-1, 0, 1)
        if length + longer >= _SHORTEST_LENGTH_STEP
    ]
