"""Saving, and carrying on."""

import io
import re
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest
from model.scenes import SOLVERS, cycle, flows, new_filter, run, same_arrays

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model import ExactFields, SparseFields, Upkeep

every_solver = pytest.mark.parametrize("solver", SOLVERS)


def through_a_file(arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    file.seek(0)
    return dict(np.load(file, allow_pickle=False))


def trained(solver):
    model = new_filter(solver)
    run(model, flows([0, 1, 2, 1], solver))
    return model


@every_solver
@pytest.mark.parametrize("cut", [0, 1, 31, 130])
@pytest.mark.parametrize(
    "options", [{}, {"rho": -0.3, "estimate_rho": True, "upkeep": Upkeep(3, half_life=200)}], ids=str
)
@pytest.mark.slow
def test_carrying_on_equals_an_unbroken_run(solver, cut, options):
    frames = flows(cycle(4, 10, 4), solver, points=4, noise=2.5)
    unbroken, resumed = new_filter(solver, **options), new_filter(solver, **options)
    run(unbroken, frames[:cut])
    if cut == 31:
        unbroken.start_episode()
    resumed.load_arrays(through_a_file(unbroken.to_arrays()))
    assert same_arrays(resumed.to_arrays(), unbroken.to_arrays())
    for expected, actual in zip(run(unbroken, frames[cut:]), run(resumed, frames[cut:]), strict=True):
        assert astuple(actual)[:5] == pytest.approx(astuple(expected)[:5], abs=1e-7)
        assert astuple(actual)[5:] == astuple(expected)[5:]
    np.testing.assert_array_equal(resumed.usage().duration_counts, unbroken.usage().duration_counts)


@every_solver
def test_saved_arrays_are_copies_both_ways(solver):
    model, resumed = trained(solver), new_filter(solver)
    arrays = model.to_arrays()
    before = through_a_file(arrays)
    resumed.load_arrays(arrays)
    for learner in (model, resumed):
        run(learner, flows(cycle(), solver))
        learner.to_arrays()
    assert same_arrays(arrays, before)


@every_solver
def test_any_missing_misshapen_or_nan_array_is_refused(solver):
    arrays = trained(solver).to_arrays()
    for name, array in arrays.items():
        longer = np.concatenate([array, array[-1:]]) if array.ndim else array[None]
        others = {other: arrays[other] for other in arrays if other != name}
        damaged = [others, others | {name: array[None]}, others | {name: np.full(array.shape, np.nan)}]
        if not name.endswith("basis_points"):
            damaged.append(others | {name: longer})
        for broken in damaged:
            with pytest.raises(InputError, match="saved model"):
                new_filter(solver).load_arrays(broken)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("current_id", 7),
        ("history/next_id", 2),
        ("history/pattern_ids", [0, 2, 1]),
        ("fields/rho", [0.0, 1.0, 0.0]),
        ("fields/sparse/basis_points", [[0.0, 0.0]]),
        ("transitions/counts", -np.ones((3, 3))),
    ],
)
def test_contradictory_values_are_refused(name, value):
    with pytest.raises(InputError, match="damaged"):
        new_filter().load_arrays(trained(SparseFields).to_arrays() | {name: np.array(value)})


def test_sums_that_no_points_could_give_are_refused():
    arrays = trained(SparseFields).to_arrays()
    arrays["fields/sparse/0/feature_products"] *= -1
    with pytest.raises(InputError, match="damaged"):
        new_filter().load_arrays(arrays)


def test_another_solvers_arrays_are_refused():
    with pytest.raises(InputError, match="another solver"):
        new_filter(SparseFields).load_arrays(trained(ExactFields).to_arrays())


def test_the_manual_lists_exactly_the_saved_arrays():
    manual = (Path(__file__).parents[2] / "docs" / "model.md").read_text().split("## Saved arrays")[1]
    saved = set()
    for solver in SOLVERS:
        model, (locations, values) = trained(solver), flows([0], solver)[0]
        model.update(locations, values, cues=values + 1)
        saved |= {re.sub(r"/\d+/", "/ROW/", name) for name in model.to_arrays()}
    rows = re.findall(r"^\| (?:`(\S+)`|the top) \|(.*)", manual, re.MULTILINE)
    listed = {f"{under}{name}" for under, cell in rows for name in re.findall(r"`(\w+)`", cell)}
    assert {name.replace("ROW/", "") for name in listed} == {name.replace("ROW/", "") for name in saved}
