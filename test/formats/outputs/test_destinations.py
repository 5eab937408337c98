import pytest

from ihmmgp_ros.formats.outputs.destinations import OutputError, output_file, output_folder


def tree(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_text() for path in folder.rglob("*")}


def write(path, text, *, interrupt=False, **options):
    with output_file(path, **options) as staged:
        staged.write_text(text)
        if interrupt:
            raise KeyboardInterrupt


def test_a_file_appears_with_its_parents(tmp_path):
    write(tmp_path / "a/b.txt", "new")
    assert tree(tmp_path) == {"a": False, "a/b.txt": "new"}


def test_a_failed_run_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "a/b.txt", "half", interrupt=True)
    assert tree(tmp_path) == {}


def test_a_file_is_replaced_only_by_force_and_only_on_success(tmp_path):
    write(tmp_path / "b.txt", "old")
    with pytest.raises(OutputError, match="--force"):
        write(tmp_path / "b.txt", "new")
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path / "b.txt", "half", interrupt=True, force=True)
    assert tree(tmp_path) == {"b.txt": "old"}
    write(tmp_path / "b.txt", "new", force=True)
    assert tree(tmp_path) == {"b.txt": "new"}


def test_force_replaces_the_earlier_run_and_nothing_else(tmp_path):
    for name in ("states.csv", "paths.csv", "thesis.tex"):
        (tmp_path / name).write_text("old")
    with output_folder(tmp_path, ["states.csv", "paths.csv"], force=True) as staged:
        (staged / "states.csv").write_text("new")
    assert tree(tmp_path) == {"states.csv": "new", "thesis.tex": "old"}


@pytest.mark.parametrize("output", ["table.csv", "link.csv", "bag/new.txt", "bag/../bag/deep/new.txt"])
def test_an_input_is_never_written_to(tmp_path, output):
    (tmp_path / "bag").mkdir()
    (tmp_path / "table.csv").write_text("tracks")
    (tmp_path / "link.csv").symlink_to("table.csv")
    with pytest.raises(OutputError, match="into the input"):
        write(tmp_path / output, "new", force=True, inputs=[tmp_path / "bag", tmp_path / "table.csv"])


@pytest.mark.parametrize(
    ("output", "cause"), [("folder", "not a plain file"), ("file/new.txt", "not a folder")]
)
def test_files_and_folders_do_not_replace_each_other(tmp_path, output, cause):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    with pytest.raises(OutputError, match=cause):
        write(tmp_path / output, "new", force=True)


def test_even_force_respects_a_link_a_mode_and_protection(tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to(real)
    with output_file(link, force=True) as staged:
        staged.write_text("new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (True, "new", 0o640)
    real.chmod(0o440)
    with pytest.raises(OutputError, match="write-protected"), output_file(link, force=True):
        pass
