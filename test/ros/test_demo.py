import re
import subprocess
import sys
import time

import psutil
import pytest

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.traffic.simulation import STAGE_NAMES

DEMO = [sys.executable, "-m", "ihmmgp_ros", "demo"]


@pytest.fixture
def demo(own_process, tmp_path, monkeypatch, capsys):  # noqa: ARG001
    """Run it in this process, and return what it printed."""

    def run(*options):
        assert main(["demo", *options]) == 0
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    return run


def test_the_demo_finds_the_stages_at_any_rate_and_can_run_again(demo, tmp_path):
    printed = demo("--duration", "182", "--rate", "999")
    assert "All 364 states arrived" in printed
    assert all(name in printed for name in STAGE_NAMES)
    assert int(re.search(r"true signal stage in (\d+)%", printed)[1]) >= 80
    assert len((tmp_path / "ihmmgp_demo/stop_lines.csv").read_text().splitlines()) >= 1 + 6

    demo("--duration", "5")
    assert len((tmp_path / "ihmmgp_demo/states.csv").read_text().splitlines()) == 1 + 10
    assert (tmp_path / "ihmmgp_demo/report.html").is_file()


def test_the_drive_plays_past_several_intersections(demo, tmp_path):
    printed = demo("--drive", "--duration", "110", "--rate", "999")
    assert "All 220 states arrived" in printed
    assert len(set(re.findall(r"of intersection (\w)", printed))) > 1
    assert "The route and its sites" in (tmp_path / "ihmmgp_demo/report.html").read_text()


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
