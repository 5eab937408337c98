"""Where a command writes, and what it never replaces."""

import pytest
from support.bags import track_messages, write_bag
from support.commands import NO_PATHS, fit, ihmmgp
from support.scenes import stream, write_table

QUICKLY = ("--jobs", 1, "-p", "length_scale=10", "-p", "signal_std=4")


@pytest.fixture
def table(tmp_path_factory):
    return write_table(tmp_path_factory.mktemp("input") / "table.csv", stream(0, 2)[::5])


def tune(source, out, *options):
    """It writes one file."""
    return ihmmgp("tune", source, "--out", out, *QUICKLY, *options)


def tree(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*")}


def test_a_file_appears_with_its_parents(table, tmp_path):
    assert tune(table, tmp_path / "a/b.yaml") == 0
    assert tree(tmp_path) == {"a", "a/b.yaml"}


def test_a_file_is_replaced_only_by_force_and_only_on_success(table, tmp_path, capsys):
    (out := tmp_path / "b.yaml").write_text("old")
    assert tune(table, out) == 1
    assert "--force" in capsys.readouterr().err
    assert tune(table, out, "--force", "-p", "region=500,500,600,600") == 1
    assert (tree(tmp_path), out.read_text()) == ({"b.yaml"}, "old")
    assert tune(table, out, "--force") == 0
    assert (tree(tmp_path), "noise_std" in out.read_text()) == ({"b.yaml"}, True)


def test_force_replaces_the_earlier_run_and_nothing_else(table, tmp_path):
    for name in ("states.csv", "paths.csv", "thesis.tex"):
        (tmp_path / name).write_text("old")
    fit(table, tmp_path, "--force", *NO_PATHS)
    assert {file.name for file in tmp_path.iterdir() if file.read_bytes() == b"old"} == {"thesis.tex"}
    assert tree(tmp_path) & {"states.csv", "paths.csv"} == {"states.csv"}


@pytest.mark.parametrize("output", ["table.csv", "link.csv", "bag/new.txt", "bag/../bag/deep/new.txt"])
def test_an_input_is_never_written_to(table, capsys, output):
    bag = write_bag(table.with_name("bag"), track_messages(stream(0, 2)))
    table.with_name("link.csv").symlink_to(table.name)
    assert tune(bag if "bag" in output else table, table.parent / output, "--force") == 1
    assert "into the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("output", "cause"), [("folder", "not a plain file"), ("file/new.txt", "not a folder")]
)
def test_files_and_folders_do_not_replace_each_other(table, tmp_path, capsys, output, cause):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    assert tune(table, tmp_path / output, "--force") == 1
    assert cause in capsys.readouterr().err


def test_even_force_respects_a_link_a_mode_and_protection(table, tmp_path, capsys):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to(real)
    assert tune(table, link, "--force") == 0
    assert (link.is_symlink(), "noise_std" in real.read_text(), real.stat().st_mode & 0o777) == (
        True,
        True,
        0o640,
    )
    real.chmod(0o440)
    assert tune(table, link, "--force") == 1
    assert "write-protected" in capsys.readouterr().err
