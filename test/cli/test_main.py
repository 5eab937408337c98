"""Libraries that do not load. `make check-installs` has the real case: apt's matplotlib under numpy 2."""

import os
import subprocess
import sys

import numpy as np
import pytest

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
    ],
)
@pytest.mark.slow
def test_a_library_built_for_another_numpy_is_named_in_one_line(library, source, tmp_path):
    ended = fit_with(library, source, tmp_path)
    (line,) = ended.stderr.splitlines()
    assert ended.returncode == 1
    assert f"{library} was built for another numpy than {np.__version__}" in line
    assert "scripts/install_beside_ros" in line


def test_another_import_error_keeps_its_traceback_and_what_was_printed(tmp_path):
    printed = fit_with("matplotlib", f"{PRINT}; raise ImportError('a bug')", tmp_path).stderr
    assert printed.startswith("its own words\nTraceback")
    assert printed.endswith("ImportError: a bug\n")
