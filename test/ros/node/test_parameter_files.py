"""The node under the shipped parameter files, and under what `ihmmgp tune` writes."""

import re
from dataclasses import asdict

import yaml
from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from support.manual import ROOT
from support.scenes import tidal_flow, write_table

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.traffic import Parameters, Pipeline

DEFAULT_FILE = ROOT / "config/ihmmgp.yaml"


def values_of(node, names):
    reply = node.call("get_parameters", GetParameters, GetParameters.Request(names=list(names)))
    return dict(zip(names, map(parameter_value_to_python, reply.values), strict=True))


def parameters_in(file):
    return yaml.safe_load(file.read_text())["/**"]["ros__parameters"]


def assert_node_takes(client, file):
    expected = parameters_in(file)
    assert values_of(client.start("--params-file", file), expected) == expected


def test_a_model_runs_under_the_default_file_as_it_was_fitted(client, tmp_path):
    fitted = {"noise_std": 1.5, "half_life": 600.0, "max_patterns": 20, "vehicles_only": False}
    save_model(Pipeline(Parameters(**fitted)), model := tmp_path / "model.npz")
    assert (
        values_of(client.start("--params-file", DEFAULT_FILE, "-p", f"model_path:={model}"), fitted) == fitted
    )
    assert "loaded 0 patterns" in client.logs()
    assert "overridden" not in client.logs()


def test_every_line_of_the_default_file_can_be_uncommented_and_an_override_is_logged(client, tmp_path):
    file, model = tmp_path / "all.yaml", tmp_path / "model.npz"
    file.write_text(re.sub(r"# (\w+: )", r"\1", DEFAULT_FILE.read_text()))
    assert parameters_in(file).keys() == asdict(Parameters()).keys()
    save_model(Pipeline(Parameters(region=[0, 0, 9, 9])), model)
    node = client.start("--params-file", file, "-p", f"model_path:={model}")
    assert values_of(node, ["region"]) == {"region": []}
    assert re.search(r"WARN.*region = \(0.0, 0.0, 9.0, 9.0\), which is overridden with \(\)", client.logs())


def test_a_tuned_file(client, tmp_path):
    table, tuned = write_table(tmp_path / "tracks.csv", tidal_flow(0, 10)[::5]), tmp_path / "tuned.yaml"
    assert main(["tune", str(table), "--out", str(tuned), "--jobs", "1", "-p", "length_scale=12"]) == 0
    assert_node_takes(client, tuned)


def test_fit_and_the_node_take_a_shared_file_alike_and_name_a_mistyped_parameter(client, tmp_path, caplog):
    file, table = tmp_path / "shared.yaml", write_table(tmp_path / "tracks.csv", tidal_flow(0, 10)[:20])
    file.write_text(
        "/**: {ros__parameters: {alpha: 3.0, lenght_scale: 3}}\n"
        "/**: {ros__parameters: {gamma: 010, wheel_base: 2.7}}\n"
    )
    assert (
        main(["fit", str(table), "--out", str(tmp_path / "run"), "--no-report", "--config", str(file)]) == 0
    )
    assert load_model(tmp_path / "run/model.npz").parameters == Parameters(alpha=3, gamma=8)
    assert values_of(client.start("--params-file", file), ["alpha", "gamma"]) == {"alpha": 3, "gamma": 8}
    assert "ignoring lenght_scale" in caplog.text
    assert "ignoring lenght_scale, which is not a parameter of this node" in client.logs()


def test_the_papers_setting(client):
    assert_node_takes(client, ROOT / "config/paper.yaml")
