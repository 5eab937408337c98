"""Saved state comes back as it was, and damage is named."""

import numpy as np
import pytest

from ihmmgp_ros.arrays import are_finite, make_records
from ihmmgp_ros.state import Array, DamagedStateError, Part, Parts, Stateful, Table

ROW = np.dtype([("key", "i8"), ("pair", "f8", (2,))])


class Leaf(Stateful):
    STATE = {"count": Array("count", np.int64, least=0), "now": Array("now", transient=True)}

    def __init__(self, count=0, now=0.0):
        self.count, self.now = count, now


class Tree(Stateful):
    STATE = {
        "keys": Array("_keys", np.int64, ("n",)),
        "values": Array("values", float, ("n", 2)),
        "rows": Table("rows", ROW),
        "first": Part("first"),
        "others": Parts("others", add="add"),
    }

    def __init__(self):
        self._keys, self.values, self.rows = [], np.zeros((0, 2)), np.zeros(0, ROW)
        self.first, self.others = Leaf(), {}

    def add(self, key):
        self.others[key] = Leaf()


@pytest.fixture
def tree():
    tree = Tree()
    tree._keys, tree.values, tree.rows = [4, 5], np.eye(2), make_records(ROW, key=[7], pair=[1, 2])
    tree.first, tree.others = Leaf(1, 0.5), {"a": Leaf(2, 1.5)}
    return tree


def test_state_comes_back_in_its_own_types(tree):
    (loaded := Tree()).load_arrays(tree.to_arrays())
    assert (loaded._keys, vars(loaded.others["a"])) == ([4, 5], {"count": 2, "now": 1.5})
    np.testing.assert_equal(loaded.to_arrays(), tree.to_arrays())


def test_knowledge_loads_without_transient_state(tree):
    knowledge = tree.to_arrays(with_transient=False)
    assert tree.to_arrays().keys() - knowledge.keys() == {"first/now", "others/a/now"}
    (loaded := Tree()).load_arrays(knowledge, with_transient=False)
    assert vars(loaded.first) == {"count": 1, "now": 0.0}


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("values", np.eye(3, 2), r"values has shape \(3, 2\), not \(2, 2\)"),
        ("values", np.full((2, 2), np.nan), "values holds impossible"),
        ("keys", np.array([0.5, 1]), "keys holds impossible"),
        ("keys", np.array(["a", "b"]), "keys holds impossible"),
        ("rows/pair", np.zeros((2, 2)), "rows/pair has shape"),
        ("others/a/count", np.array(-1), "others/a/count holds impossible"),
        ("first/count", None, "lacks first/count"),
    ],
)
def test_damage_is_named(tree, name, damage, cause):
    arrays = {key: array for key, array in (tree.to_arrays() | {name: damage}).items() if array is not None}
    with pytest.raises(DamagedStateError, match=cause):
        Tree().load_arrays(arrays)


def test_a_member_that_is_unlearned_stays_new(tree):
    (loaded := Tree()).load_arrays(tree.to_arrays(), unlearned={"first", "others/a/count"})
    assert (loaded.first.count, vars(loaded.others["a"])) == (0, {"count": 0, "now": 1.5})


MIXED = np.dtype([("a", "f4"), ("b", "c8", (2,)), ("c", "i4"), ("d", "f4"), ("e", "f8"), ("f", "c16")])


@pytest.mark.parametrize("column", "abdef")
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_value_that_is_not_finite_is_found_in_any_column(column, bad):
    records = np.zeros(3, MIXED)
    records["c"] = -1  # as a float, its bytes would be a NaN
    assert are_finite(records)
    records[column].flat[-1] = complex(0, bad) if MIXED[column].base.kind == "c" else bad
    assert not are_finite(records)
