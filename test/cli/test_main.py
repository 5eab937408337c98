"""Libraries that do not load, and output that cannot be written.

`make check-installs` has the real case of the first: apt's matplotlib under numpy 2.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from ihmmgp_ros.formats.model_file import save_model
from ihmmgp_ros.traffic import Pipeline

PRINT = "import sys; print('its own words', file=sys.stderr)"


def fit_with(library, source, folder):
    """Run `ihmmgp fit` with a library that runs this source in place of its own."""
    (folder / f"{library}.py").write_text(source)
    (folder / "tracks.csv").write_text("t,id,x,y\n0,1,0,0\n1,1,5,0\n")
    command = [sys.executable, "-m", "ihmmgp_ros", "fit", "tracks.csv", "--out", "run"]
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"PYTHONPATH": path}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("library", "source"),
    [
        ("matplotlib", f"{PRINT}; raise ImportError('numpy.core.multiarray failed to import')"),
        ("pandas", "raise ValueError('numpy.dtype size changed, may indicate binary incompatibility')"),
        ("pandas", "raise ImportError('pyarrow requires NumPy 2.0 or newer, found 1.26.4')"),
    ],
)
@pytest.mark.slow
def test_a_library_built_for_another_numpy_gets_one_line(library, source, tmp_path):
    ended = fit_with(library, source, tmp_path)
    (line,) = ended.stderr.splitlines()
    assert ended.returncode == 1
    assert "was built for another numpy" in line
    assert "scripts/install_beside_ros" in line


@pytest.mark.slow
def test_a_library_that_is_missing_is_named_in_one_line(tmp_path):
    ended = fit_with("pandas", "raise ModuleNotFoundError(name='pandas')", tmp_path)
    (line,) = ended.stderr.splitlines()
    assert ended.returncode == 1
    assert "needs pandas; docs/install.md" in line


def test_another_import_error_keeps_its_traceback_and_what_was_printed(tmp_path):
    printed = fit_with("matplotlib", f"{PRINT}; raise ImportError('a bug')", tmp_path).stderr
    assert printed.startswith("its own words\nTraceback")
    assert printed.endswith("ImportError: a bug\n")


def run_into(stdout, words, folder, *, unbuffered=""):
    command = [sys.executable, "-m", "ihmmgp_ros", *words.split()]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    return subprocess.run(
        command, cwd=folder, env=environment, stdout=stdout, stderr=subprocess.PIPE, text=True
    )


@pytest.fixture
def closed_pipe():
    """The writing end of a pipe whose reader has gone, as `head` does."""
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize("words", ["inspect model.npz", "--help"])
@pytest.mark.slow
def test_a_closed_pipe_prints_nothing(words, unbuffered, closed_pipe, tmp_path):
    save_model(Pipeline(), tmp_path / "model.npz")
    ended = run_into(closed_pipe, words, tmp_path, unbuffered=unbuffered)
    assert ended.stderr == ""
    assert ended.returncode in (0, 1)


@pytest.mark.slow
def test_a_closed_pipe_does_not_hide_a_failure_after_some_output(closed_pipe, tmp_path):
    (tmp_path / "tracks.csv").write_text("t,id,x,y,vx,vy\n-1,1,0,0,1,0\n0,1,1,0,1,0\n")
    ended = run_into(closed_pipe, "convert tracks.csv bag", tmp_path)
    (line,) = ended.stderr.splitlines()
    assert ended.returncode == 1
    assert "time -1 s" in line


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.slow
def test_a_full_disk_under_the_output_takes_one_line(tmp_path):
    save_model(Pipeline(), tmp_path / "model.npz")
    with Path("/dev/full").open("wb") as full:
        ended = run_into(full, "inspect model.npz", tmp_path)
    assert (ended.returncode, ended.stderr) == (
        1,
        "ihmmgp: cannot write the output: No space left on device\n",
    )
