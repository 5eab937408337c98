import numpy as np

from ihmmgp_ros.traffic.cell_keys import cell_key, cell_of


def test_keys_are_those_that_model_files_hold():
    assert [cell_key(0, 5), cell_key(1, -1), cell_key(-1, 0)] == [5, 4_294_967_295, -4_294_967_296]


def test_a_key_gives_back_its_cell_in_every_quadrant():
    columns, rows = np.random.default_rng(0).integers(-(10**8), 10**8, (2, 100))
    assert list(map(cell_of, cell_key(columns, rows).tolist())) == (columns + 1j * rows).tolist()
