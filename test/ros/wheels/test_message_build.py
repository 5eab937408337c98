import subprocess
import sys
from pathlib import Path

import pytest
from support.manual import ROOT

from ihmmgp_ros import msg
from ihmmgp_ros.cli.main import main

ROUND_TRIP = """
from rclpy.serialization import deserialize_message, serialize_message
from ihmmgp_ros.msg import PatternState

print(deserialize_message(serialize_message(PatternState(pattern_id=3)), PatternState).pattern_id)
"""


def test_the_command_says_where_every_message_is(capsys):
    assert main(["build-msgs"]) == 0
    assert str(Path(msg.__file__).parent) in capsys.readouterr().out
    assert {name for name in dir(msg) if name[0].isupper()} == {
        path.stem for path in (ROOT / "msg").glob("*.msg")
    }


@pytest.mark.parametrize("where", ["elsewhere", "in the project", "beside a clone of the same name"])
def test_any_program_can_use_the_messages(tmp_path, where):
    if where == "beside a clone of the same name":
        (tmp_path / "ihmmgp_ros/msg").mkdir(parents=True)
    folder = ROOT if where == "in the project" else tmp_path
    assert subprocess.check_output([sys.executable, "-c", ROUND_TRIP], cwd=folder, text=True) == "3\n"
