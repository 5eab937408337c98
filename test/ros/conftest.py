"""These tests use real ROS 2, on loopback. With IHMMGP_REQUIRE_ROS set, its absence fails them."""

import gc
import logging
import os
import re
import signal
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from support.manual import definitions

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.ros.loopback import loopback_environment
from ihmmgp_ros.ros.wheels.message_build import ensure_messages
from ihmmgp_ros.ros.wheels.package_build import build_package

BUILDS = Path(sys.prefix if sys.prefix != sys.base_prefix else "build", "perception_messages")

os.environ.update(loopback_environment(), ROS_PYTHON_CHECK_FIELDS="1")


class RosModule(pytest.Module):
    """Readies ROS before the module is imported, so that it can import rclpy and the messages at its top."""

    def collect(self):
        if find_spec("rclpy") is None and not os.environ.get("IHMMGP_REQUIRE_ROS"):
            pytest.skip('rclpy is absent: source ROS 2, or run `pip install ".[ros]"`')
        ensure_messages()
        return super().collect()


def pytest_pycollect_makemodule(module_path, parent):
    return RosModule.from_parent(parent, path=module_path)


@pytest.fixture(scope="session")
def perception_messages():
    """The variables to add to a child's environment, so that it can import other packages' types.

    They are built once for each Python environment, outside its import path.
    """
    folders = [
        str(build_package(package, folder, BUILDS / package))
        for package, folder in sorted(definitions().items())
        if package != "ihmmgp_ros"
    ]
    return {"PYTHONPATH": os.pathsep.join(filter(None, [*folders, os.environ.get("PYTHONPATH")]))}


@pytest.fixture
def autoware_before_predictions(tmp_path):
    """The variables that give a child the traffic light messages of autoware_msgs 1.7."""
    package = "autoware_perception_msgs"
    for file in definitions()[package].glob("TrafficLight*.msg"):
        (tmp_path / file.name).write_text(re.sub(".* predictions\n", "", file.read_text()))
    folder = build_package(package, tmp_path, BUILDS / f"{package}_1_7")
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


@pytest.fixture
def perception(perception_messages, monkeypatch):
    """Lets this process import the packages too. A child gets them only if it is given this."""
    for folder in perception_messages["PYTHONPATH"].split(os.pathsep):
        monkeypatch.syspath_prepend(folder)
    return perception_messages


@pytest.fixture(scope="module")
def module_node(tmp_path_factory, perception_messages):
    from support.live import connect

    with connect(tmp_path_factory.mktemp("node")) as owner:
        yield (node := owner.start(env=perception_messages))
        assert node.stop() == 0


@pytest.fixture
def node(client, module_node):
    """A node with default parameters and a new model. A module's tests share its process and its counts."""
    return client.take_over(module_node)


@pytest.fixture
def own_process():
    """For a command that runs in this process, and takes it for its own."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)}
    log_handlers, switch_interval = logging.root.handlers.copy(), sys.getswitchinterval()
    environment = os.environ.copy()
    yield
    for number, handler in handlers.items():
        signal.signal(number, handler)
    logging.root.handlers[:] = log_handlers
    sys.setswitchinterval(switch_interval)
    os.environ.update(environment)
    gc.collect()  # or a half-made node stays in the ROS graph


@pytest.fixture
def refusal(own_process, capsys):  # noqa: ARG001
    """Runs `ihmmgp node` in this process, with arguments that must stop it. Returns its one line."""

    def run(*ros_args):
        assert main(["node", "--ros-args", "-r", "__ns:=/refused", *map(str, ros_args)]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return run
