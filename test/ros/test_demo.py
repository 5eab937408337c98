import re
import subprocess
import sys
import time

import psutil
import pytest

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.traffic.simulation import STAGE_NAMES

DEMO = [sys.executable, "-m", "ihmmgp_ros", "demo"]

DEMO_WITH_A_SHORT_BAG = """
import sys
from ihmmgp_ros.cli import demo, main
from ihmmgp_ros.ros import live_run

def impatiently(*arguments):
    live_run._TIMEOUT = 5.0  # only now, since it also bounds the node's start
    return play_in_step(*arguments)

simulate, play_in_step = demo.simulate, live_run.play_in_step
demo.simulate = lambda duration, seed: simulate(duration / 2)
live_run.play_in_step = impatiently
sys.exit(main.main(["demo", "--duration", "10"]))
"""


def test_the_demo_finds_the_stages_at_any_rate_and_can_run_again(tmp_path):
    printed = subprocess.check_output([*DEMO, "--duration", "182", "--rate", "999"], cwd=tmp_path, text=True)
    assert "All 364 states arrived" in printed
    assert all(name in printed for name in STAGE_NAMES)
    assert int(re.search(r"true signal stage in (\d+)%", printed)[1]) >= 80
    assert len((tmp_path / "ihmmgp_demo/stop_lines.csv").read_text().splitlines()) >= 1 + 6

    subprocess.run([*DEMO, "--duration", "5"], cwd=tmp_path, check=True)
    assert len((tmp_path / "ihmmgp_demo/states.csv").read_text().splitlines()) == 1 + 10
    assert (tmp_path / "ihmmgp_demo/report.html").is_file()


def test_the_drive_plays_past_several_intersections(tmp_path):
    printed = subprocess.check_output(
        [*DEMO, "--drive", "--duration", "150", "--rate", "999"], cwd=tmp_path, text=True
    )
    assert "All 300 states arrived" in printed
    assert len(set(re.findall(r"of intersection (\w)", printed))) > 1
    assert "The route and its sites" in (tmp_path / "ihmmgp_demo/report.html").read_text()


def test_the_demo_fails_if_states_are_missing(tmp_path):
    demo = subprocess.run([sys.executable, "-c", DEMO_WITH_A_SHORT_BAG], cwd=tmp_path, capture_output=True)
    assert demo.returncode == 1
    assert b"only 10 of 20 states arrived" in demo.stderr


@pytest.fixture
def playing(tmp_path):
    """A slow demo, and its node once that is in DDS."""
    command = [*DEMO, "--duration", "60", "--rate", "1"]
    with psutil.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as demo:
        while not any(child.net_connections("udp") for child in demo.children()):
            assert demo.poll() is None
            time.sleep(0.1)
        yield demo, demo.children()[0]
        if demo.poll() is None:
            demo.terminate()


def test_the_demo_fails_if_the_node_dies(playing):
    demo, node = playing
    node.kill()
    assert demo.wait(60) == 1
    assert demo.stderr.read().startswith("ihmmgp: the node exited with status -9")


def test_ending_the_demo_ends_its_node(playing):
    demo, node = playing
    demo.terminate()
    assert demo.wait(60) == 130
    assert not node.is_running()


def test_other_files_are_never_replaced(tmp_path, capsys):
    (tmp_path / "states.csv").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 1
    assert "files that the demo did not write" in capsys.readouterr().err
