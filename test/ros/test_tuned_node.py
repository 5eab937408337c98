"""The node loads what `ihmmgp tune` writes, and the paper's setting."""

from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from support.scenes import tidal_flow, write_table

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.formats.parameter_files import read_parameter_file
from ihmmgp_ros.resources import share_path


def assert_node_takes(client, file):
    expected = read_parameter_file(file)
    node = client.start("--params-file", file)
    reply = node.call("get_parameters", GetParameters, GetParameters.Request(names=list(expected)))
    assert [parameter_value_to_python(value) for value in reply.values] == list(expected.values())


def test_a_tuned_file(client, tmp_path):
    table, tuned = write_table(tmp_path / "tracks.csv", tidal_flow(0, 10)), tmp_path / "tuned.yaml"
    assert main(["tune", str(table), "--out", str(tuned), "--jobs", "1", "-p", "length_scale=12"]) == 0
    assert_node_takes(client, tuned)


def test_the_papers_setting(client):
    assert_node_takes(client, share_path("config") / "paper.yaml")
