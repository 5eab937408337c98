"""The node under the shipped parameter files, and under what `ihmmgp tune` writes."""

import re
import sys
from dataclasses import asdict

import pytest
import rclpy
from rcl_interfaces.srv import GetParameters
from rclpy.node import Node
from rclpy.parameter import parameter_value_to_python
from rclpy.signals import SignalHandlerOptions
from support.scenes import tidal_flow, write_table

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.formats.parameter_files import read_parameter_file
from ihmmgp_ros.resources import share_path
from ihmmgp_ros.ros.node.declarations import read_overrides
from ihmmgp_ros.ros.node.ihmmgp_node import IhmmgpNode
from ihmmgp_ros.traffic import Parameters, Pipeline

DEFAULT_FILE = share_path("config") / "ihmmgp.yaml"


def values_of(node, names):
    reply = node.call("get_parameters", GetParameters, GetParameters.Request(names=list(names)))
    return dict(zip(names, map(parameter_value_to_python, reply.values), strict=True))


def taken_by_node(names, *ros_args):
    """Make the node in this process, and return the values of some of its parameters."""
    rclpy.init(args=["--ros-args", *map(str, ros_args)], signal_handler_options=SignalHandlerOptions.NO)
    switch_interval = sys.getswitchinterval()
    try:
        node = IhmmgpNode()
        values = {name: node.get_parameter(name).value for name in names}
        node.destroy_node()
        return values
    finally:
        sys.setswitchinterval(switch_interval)
        rclpy.shutdown()


def assert_node_takes(file):
    expected = read_parameter_file(file)
    assert taken_by_node(expected, "--params-file", file) == expected


def test_a_model_runs_under_the_default_file_as_it_was_fitted(tmp_path, capfd, caplog):
    fitted = {"noise_std": 1.5, "half_life": 600.0, "max_patterns": 20, "vehicles_only": False}
    save_model(Pipeline(Parameters(**fitted)), model := tmp_path / "model.npz")
    assert taken_by_node(fitted, "--params-file", DEFAULT_FILE, "-p", f"model_path:={model}") == fitted
    assert "loaded 0 patterns" in capfd.readouterr().err
    assert "overridden" not in caplog.text


def test_every_line_of_the_default_file_can_be_uncommented_and_an_override_is_logged(client, tmp_path):
    file, model = tmp_path / "all.yaml", tmp_path / "model.npz"
    file.write_text(re.sub(r"# (\w+: )", r"\1", DEFAULT_FILE.read_text()))
    assert read_parameter_file(file).keys() == asdict(Parameters()).keys()
    save_model(Pipeline(Parameters(region=[0, 0, 9, 9])), model)
    node = client.start("--params-file", file, "-p", f"model_path:={model}")
    assert values_of(node, ["region"]) == {"region": []}
    assert re.search(r"WARN.*region = \(0.0, 0.0, 9.0, 9.0\), which is overridden with \(\)", client.logs())


def test_a_tuned_file(tmp_path):
    table, tuned = write_table(tmp_path / "tracks.csv", tidal_flow(0, 10)), tmp_path / "tuned.yaml"
    assert main(["tune", str(table), "--out", str(tuned), "--jobs", "1", "-p", "length_scale=12"]) == 0
    assert_node_takes(tuned)


def blocks(*pairs):
    return "".join(f"{node}:\n  ros__parameters: {{{values}}}\n" for node, values in pairs)


FILES = {  # the node's full name, the file, and what it sets
    "repeated node": (
        "/ihmmgp",
        blocks(("/**", "alpha: 2, gamma: 2"), ("/**", "gamma: 3")),
        {"alpha": 2, "gamma": 3},
    ),
    "repeated namespace": (
        "/a/ihmmgp",
        "a: {ihmmgp: {ros__parameters: {alpha: 2}}}\na: {ihmmgp: {ros__parameters: {gamma: 3}}}",
        {"alpha": 2, "gamma": 3},
    ),
    "repeated parameter": (
        "/ihmmgp",
        blocks(("/**", "alpha: 2, alpha: 3, gamma: 2, gamma: 3.5, sites: [1, 2], sites: [3, 4], sites: []")),
        {"alpha": 3, "gamma": 2, "sites": [3, 4]},
    ),
    "name last": ("/ihmmgp", blocks(("/**", "alpha: 2"), ("ihmmgp", "alpha: 3.5")), {"alpha": 3.5}),
    "wildcard last": ("/ihmmgp", blocks(("ihmmgp", "alpha: 2"), ("/**", "alpha: 3")), {"alpha": 3}),
    "merged in the first's place": (
        "/ihmmgp",
        blocks(("/**", "alpha: 2"), ("/ihmmgp", "alpha: 3"), ("/**", "alpha: 4")),
        {"alpha": 3},
    ),
    "wildcards": (
        "/a/b/ihmmgp",
        blocks(
            ("/a/b/ihmmgp", "alpha: 2"),
            ("/*", "alpha: 3"),
            ("/a/**", "gamma: 4"),
            ("/*/b/*", "rho: .5"),
            ("/c/**", "rho: 0"),
        ),
        {"alpha": 2, "gamma": 4, "rho": 0.5},
    ),
    "any namespace": (
        "/a/ihmmgp",
        blocks(("/**/ihmmgp", "alpha: 2"), ("/a/*", "gamma: 3")),
        {"alpha": 2, "gamma": 3},
    ),
    "renamed": (
        "/north",
        blocks(("/**", "alpha: 2"), ("north", "gamma: 3, lenght_scale: 1"), ("tracker", "input_topic: /a")),
        {"alpha": 2, "gamma": 3},
    ),
    "other nodes": (
        "/ihmmgp",
        blocks(("/**", "alpha: 2, wheel_base: 2.7, qos: {rho: 9}"), ("tracker", "gamma: 5, range: 80")),
        {"alpha": 2},
    ),
    "documents": (
        "/ihmmgp",
        blocks(("/**", "alpha: 2")) + "---\n" + blocks(("/**", "gamma: 3")),
        {"alpha": 2, "gamma": 3},
    ),
    "numbers": (
        "/ihmmgp",
        blocks(("/**", "alpha: 1e3, gamma: 010, max_sites: 0x10, max_gap: 09, vehicle_classes: [010]")),
        {"alpha": 1000, "gamma": 8, "max_sites": 16, "max_gap": 9, "vehicle_classes": ["8"]},
    ),
    "words": (
        "/ihmmgp",
        blocks(("/**", "estimate_rho: on, learn: n, fixed_frame: 'on', ego_frame: null, input_topics: /a")),
        {
            "estimate_rho": True,
            "learn": False,
            "fixed_frame": "on",
            "ego_frame": "null",
            "input_topics": ["/a"],
        },
    ),
}


@pytest.mark.parametrize(("full_name", "text", "expected"), FILES.values(), ids=FILES)
def test_commands_read_a_file_as_ros_does(tmp_path, full_name, text, expected):
    file, context = tmp_path / "file.yaml", rclpy.Context()
    file.write_text(text)
    namespace, _, name = full_name.rpartition("/")
    context.init(["--ros-args", "--params-file", str(file)])
    node = Node(name, namespace=namespace, context=context)
    by_ros = read_overrides(node)
    node.destroy_node()
    context.shutdown()
    assert Parameters(**by_ros) == Parameters(**read_parameter_file(file)) == Parameters(**expected)


def test_fit_and_the_node_take_a_shared_file_alike_and_name_a_mistyped_parameter(tmp_path, capfd, caplog):
    file, table = tmp_path / "shared.yaml", write_table(tmp_path / "tracks.csv", tidal_flow(0, 10)[:20])
    file.write_text(blocks(("/**", "alpha: 3.0, lenght_scale: 3"), ("/**", "gamma: 010, wheel_base: 2.7")))
    assert (
        main(["fit", str(table), "--out", str(tmp_path / "run"), "--no-report", "--config", str(file)]) == 0
    )
    assert load_model(tmp_path / "run/model.npz").parameters == Parameters(alpha=3, gamma=8)
    assert taken_by_node(["alpha", "gamma"], "--params-file", file) == {"alpha": 3, "gamma": 8}
    assert "ignoring lenght_scale" in caplog.text
    assert "ignoring lenght_scale, which is not a parameter of this node" in capfd.readouterr().err


def test_the_papers_setting():
    assert_node_takes(share_path("config") / "paper.yaml")
