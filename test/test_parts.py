"""Saved state, the installed folders, and the manual's reference against the declarations."""

import runpy
import shutil
from dataclasses import asdict

import numpy as np
import pytest
from support.manual import PAGES, ROOT, commands

from ihmmgp_ros import resources
from ihmmgp_ros.arrays import are_finite, make_records
from ihmmgp_ros.cli.main import parse
from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.publishing.topics import TOPIC_TYPES
from ihmmgp_ros.state import Array, DamagedStateError, Part, Parts, Stateful, Table
from ihmmgp_ros.traffic.parameters import DECLARATIONS, Parameters, Scope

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


def share_path_of_a_copy(package):
    package.mkdir(parents=True)
    return runpy.run_path(shutil.copy(resources.__file__, package))["share_path"]


def test_a_checkout_has_the_folders_at_its_top():
    assert resources.share_path("msg") == ROOT / "msg"


@pytest.mark.parametrize("code", ["lib/python3.12/site-packages", "local/lib/python3.10/dist-packages", "."])
def test_an_install_has_them_under_its_prefix(tmp_path, code):
    (tmp_path / "share/ihmmgp_ros/config").mkdir(parents=True)
    share_path = share_path_of_a_copy(tmp_path / code / "ihmmgp_ros")
    assert share_path("config") == tmp_path / "share/ihmmgp_ros/config"


def test_a_folder_that_was_not_installed_is_named(tmp_path):
    with pytest.raises(IhmmgpError, match="the launch folder"):
        share_path_of_a_copy(tmp_path / "ihmmgp_ros")("launch")


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_command_lines_parse(page):
    assert all(callable(parse(words).run) for words in commands(page))


def test_the_node_reference_matches_the_declarations():
    reference = (ROOT / "docs/node.md").read_text()
    for name, default in asdict(Parameters()).items():
        declaration = DECLARATIONS[name]
        shown = str(list(default) if isinstance(default, tuple) else default).lower().replace("'", "") or '""'
        allowed = ", ".join(declaration.choices) or " to ".join(
            f"{end:g}" for end in declaration.limits or ()
        )
        saved = {Scope.FIXED: "fixed", Scope.SAVED: "saved", Scope.RUN: ""}[declaration.scope]
        cells = [f"`{name}`", f"{shown} {declaration.unit}".strip(), allowed, saved, declaration.description]
        assert f"| {' | '.join(cells)} |" in reference
    for topic, type_name in TOPIC_TYPES.items():
        assert f"| `~/{topic}` | {type_name.replace('/msg', '')} |" in reference
