import os
import subprocess
import sys
import sysconfig

import pytest

from ihmmgp_ros.ros.wheels.package_build import BuildError, build_package

BUILD_AND_USE = """
import sys
from pathlib import Path
from ihmmgp_ros.ros.wheels.package_build import build_package

sys.path.append(str(build_package("tiny_msgs", Path("msg"), Path("built"))))
from rclpy.serialization import deserialize_message, serialize_message
from tiny_msgs.msg import Count

print(deserialize_message(serialize_message(Count(value=7)), Count).value)
"""


@pytest.fixture
def definitions(tmp_path):
    (tmp_path / "msg").mkdir()
    (tmp_path / "msg/Count.msg").write_text("builtin_interfaces/Time stamp\nint32 value\n")
    return tmp_path / "msg"


def test_processes_that_start_together_share_one_build_until_a_definition_changes(tmp_path, definitions):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    pair = [subprocess.Popen([sys.executable, "-c", BUILD_AND_USE], cwd=tmp_path, **pipes) for _ in range(2)]
    outputs, errors = zip(*(process.communicate() for process in pair), strict=True)
    assert outputs == ("7\n", "7\n"), errors
    assert sum("building tiny_msgs.msg" in text for text in errors) == 1

    built = build_package("tiny_msgs", definitions, tmp_path / "built") / "tiny_msgs/msg/__init__.py"
    written = built.stat().st_mtime_ns
    build_package("tiny_msgs", definitions, tmp_path / "built")
    assert built.stat().st_mtime_ns == written

    (definitions / "Count.msg").write_text("absent_msgs/Thing value\n")
    with pytest.raises(BuildError, match=r"failed; .*build\.log says why"):
        build_package("tiny_msgs", definitions, tmp_path / "built")
    assert "absent_msgs" in (tmp_path / "built/build.log").read_text()


def test_a_missing_compiler_is_named(tmp_path, definitions, monkeypatch):
    monkeypatch.setenv("PATH", os.fspath(tmp_path))
    with pytest.raises(BuildError, match=r"needs a C and C\+\+ compiler .*apt install g\+\+"):
        build_package("tiny_msgs", definitions, tmp_path / "built")


def test_missing_python_headers_are_named(tmp_path, definitions, monkeypatch):
    get_path = sysconfig.get_path
    monkeypatch.setattr(sysconfig, "get_path", lambda name: tmp_path if name == "include" else get_path(name))
    with pytest.raises(BuildError, match=r"needs Python's headers .*python3\.\d+-dev"):
        build_package("tiny_msgs", definitions, tmp_path / "built")
