"""The grids of counts, and the keys of their cells."""

import numpy as np
import pytest

from ihmmgp_ros.state import DamagedStateError
from ihmmgp_ros.traffic.grids import CountGrid, cell_key, cell_of

CELLS = (np.arange(-12, 12)[:, None] + 1j * np.arange(-12, 12)).ravel()


def new_grid():
    return CountGrid(1.0, 8, layers=3)


def loaded(arrays):
    (grid := new_grid()).load_arrays(arrays)
    return grid


def test_saves_between_changes_lose_no_count_and_are_not_changed_later():
    random, grid, saves = np.random.default_rng(0), new_grid(), []
    expected = np.zeros((len(CELLS), 3), int)
    for stamp_ns in range(60):
        rows, layer = random.choice(len(CELLS), 4, replace=False), random.integers(3)
        grid.add(CELLS[rows], layer, stamp_ns)
        expected[rows, layer] += 1
        grid.clear(CELLS[gone := random.choice(len(CELLS), 4)])
        expected[gone] = 0
        if random.random() < 0.5:
            saves.append((grid.to_arrays(), expected.copy()))
    np.testing.assert_array_equal(grid.counts(CELLS), expected)
    for arrays, counts in saves:
        np.testing.assert_array_equal(loaded(arrays).counts(CELLS), counts)
        assert sum(len(arrays[name]) for name in arrays if "blocks/" in name) == np.count_nonzero(counts)


def test_a_count_outside_its_block_is_damage():
    (grid := new_grid()).add(CELLS[:1], 0, 0)
    arrays = grid.to_arrays()
    (name,) = (name for name in arrays if "blocks/" in name)
    arrays[name]["place"] = 8 * 8 * 3
    with pytest.raises(DamagedStateError, match="outside its block"):
        loaded(arrays)


def test_keys_are_those_that_model_files_hold():
    assert [cell_key(0, 5), cell_key(1, -1), cell_key(-1, 0)] == [5, 4_294_967_295, -4_294_967_296]


def test_a_key_gives_back_its_cell_in_every_quadrant():
    columns, rows = np.random.default_rng(0).integers(-(10**8), 10**8, (2, 100))
    assert list(map(cell_of, cell_key(columns, rows).tolist())) == (columns + 1j * rows).tolist()
