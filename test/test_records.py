import numpy as np
import pytest

from ihmmgp_ros.arrays import are_finite

MIXED = np.dtype([("a", "f4"), ("b", "c8", (2,)), ("c", "i4"), ("d", "f4"), ("e", "f8"), ("f", "c16")])


@pytest.mark.parametrize("column", "abdef")
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_found_in_any_column(column, bad):
    records = np.zeros(3, MIXED)
    records["c"] = -1  # as a float, its bytes would be a NaN
    assert are_finite(records)
    records[column].flat[-1] = complex(0, bad) if MIXED[column].base.kind == "c" else bad
    assert not are_finite(records)
