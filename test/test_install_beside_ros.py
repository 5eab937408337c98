"""What the script refuses. `make check-installs` runs it to its end."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts/install_beside_ros"


@pytest.mark.parametrize(
    ("words", "cause"), [(["--help"], "usage"), (["a", "b"], "usage"), (["venv"], "set PYTHON")]
)
def test_a_refusal_is_one_line_and_leaves_nothing(words, cause, tmp_path):
    environment = os.environ | {"PYTHON": f"{sys.executable}-absent"}
    ended = subprocess.run([SCRIPT, *words], cwd=tmp_path, env=environment, capture_output=True, text=True)
    (line,) = ended.stderr.splitlines()
    assert ended.returncode == 1
    assert cause in line
    assert not any(tmp_path.iterdir())
