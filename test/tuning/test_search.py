"""The walk of `tune`, over known landscapes."""

import math

import pytest

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.tuning.search import Lattice, Search
from ihmmgp_ros.tuning.trials import (
    Candidate,
    Trial,
)

LATTICE = Lattice(Candidate(10.0, 4.0, 4.0), {})


def distance(first, second):
    return sum(math.log(getattr(first, name) / value) ** 2 for name, value in vars(second).items())


def search(score, lattice=LATTICE, criterion="forecast", order=list):
    tried = []

    def try_all(candidates):
        tried.extend(candidates)
        return [score(candidate) for candidate in order(candidates)]

    trials = Search(lattice, criterion, try_all).run()
    assert len(tried) == len(set(tried)) == len(trials)
    return trials


@pytest.mark.parametrize("place", [(0, 0, -4), (2, -1, -3), (-1, 1, -13)])
def test_it_finds_the_bottom_of_a_bowl(place):
    goal = LATTICE.at(place)
    trials = search(lambda candidate: Trial(candidate, 5, distance(candidate, goal), 0.0))
    assert trials[0].candidate == goal
    errors = [trial.forecast_error for trial in trials]
    assert errors == pytest.approx(sorted(errors), rel=1e-3)


def test_each_criterion_follows_its_own_score():
    coarse, fine = LATTICE.at((0, 0, -3)), LATTICE.at((0, 0, -9))

    def score(candidate):
        return Trial(candidate, 5, distance(candidate, coarse), -distance(candidate, fine))

    assert search(score)[0].candidate == coarse
    assert search(score, criterion="likelihood")[0].candidate == fine


def test_among_equal_errors_the_likelihood_decides():
    goal = LATTICE.at((1, 0, -5))
    trials = search(lambda each: Trial(each, 2, 1.0 + 1e-9 * each.noise_std, -distance(each, goal)))
    assert trials[0].candidate == goal


def test_it_crosses_the_plateau_where_there_is_one_pattern():
    def score(candidate):
        return Trial(candidate, 1, 2.0, 0.0) if candidate.noise_std > 0.3 else Trial(candidate, 2, 1.0, 0.0)

    assert search(score)[0].patterns == 2


def test_it_goes_no_further_into_hopeless_noise():
    def score(candidate):
        if candidate.noise_std < 1.0:
            return Trial(candidate, 64, failure="reached max_patterns")
        return Trial(candidate, 5, candidate.noise_std, 0.0)

    trials = search(score)
    assert trials[0].candidate.noise_std == 1.0
    assert min(trial.candidate.noise_std for trial in trials) > 0.7


def test_ties_do_not_depend_on_which_trial_finishes_first():
    def score(candidate):
        return Trial(candidate, 5, 1.0, 0.0)

    assert search(score) == search(score, order=reversed)


def test_fixed_values_are_in_every_candidate():
    lattice = Lattice(LATTICE.origin, {"length_scale": 7.25, "noise_std": 1.2345})
    trials = search(lambda candidate: Trial(candidate, 1, candidate.signal_std, 0.0), lattice)
    assert {(trial.candidate.length_scale, trial.candidate.noise_std) for trial in trials} == {(7.25, 1.2345)}
    assert trials[0].candidate.signal_std < 2.0


def test_it_names_the_cause_when_all_are_given_up():
    with pytest.raises(InputError, match="reached max_basis_points"):
        search(lambda candidate: Trial(candidate, 1, failure="reached max_basis_points"))
