import re
from importlib.metadata import version
from pathlib import Path

import pytest

from ihmmgp_ros.cli.main import main

PROJECT = Path(__file__).parents[1]


def test_the_top_level_is_that_of_a_ros_package_in_python():
    files, folders = (
        ["package.xml", "setup.py", "README.md"],
        ["ihmmgp_ros", "launch", "msg", "config", "test"],
    )
    assert [name for name in files if not (PROJECT / name).is_file()] == []
    assert [name for name in folders if not (PROJECT / name).is_dir()] == []


def test_setup_py_refuses_the_setuptools_that_pyproject_does():
    required = re.search(r'"setuptools>=(\d+)"', (PROJECT / "pyproject.toml").read_text())[1]
    assert re.search(r"OLDEST_SETUPTOOLS = (\d+)", (PROJECT / "setup.py").read_text())[1] == required


def test_pip_and_colcon_install_the_same_version_and_the_command_gives_it(capsys):
    declared = re.search("<version>(.*)</version>", (PROJECT / "package.xml").read_text())[1]
    with pytest.raises(SystemExit):
        main(["--version"])
    assert (version("ihmmgp-ros"), capsys.readouterr().out) == (declared, f"ihmmgp {declared}\n")


def test_no_module_evaluates_an_annotation_that_humbles_numpy_lacks():
    sources = {path: path.read_text() for path in (PROJECT / "ihmmgp_ros").rglob("*.py")}
    subscripting = {name: text for name, text in sources.items() if re.search(r"np\.(dtype|ndarray)\[", text)}
    assert subscripting
    assert not [name for name, text in subscripting.items() if "import annotations" not in text]
