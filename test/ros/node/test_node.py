"""The node's outputs and parameters."""

import numpy as np
import pandas as pd
import pytest
from rcl_interfaces.srv import DescribeParameters, GetParameters, SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger
from support.manual import ROOT
from support.messages import ns_of
from support.scenes import stream, tidal_flow

from ihmmgp_ros.cli.main import main
from ihmmgp_ros.traffic import Parameters

OUTPUTS = ("state", "next_state", "forecast", "sites", "signals", "field", "paths", "latest_paths", "markers")


def set_parameter(node, name, value):
    request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
    return node.call("set_parameters", SetParameters, request).results[0]


def test_a_replay_of_real_traffic_gives_the_patterns_that_fit_does(client, shared, tmp_path):
    bag, table = tmp_path / "bag", shared / "data/dlr_ut/tracks.csv.gz"
    assert main(["convert", str(table), str(bag), "--duration", "70"]) == 0
    assert main(["fit", str(bag), "--out", str(tmp_path / "fit"), "--no-report", "-p", "path_horizon=0"]) == 0
    expected = pd.read_csv(tmp_path / "fit/states.csv")

    node = client.start(topic="/tracks")
    states = node.listen("state")
    node.replay(bag, states)
    client.until(lambda: len(states) == 140)

    assert [state.pattern_id for state in states] == expected.pattern_id.tolist()
    assert [ns_of(state.header.stamp) / 1e9 for state in states] == expected.stamp.tolist()
    assert expected.pattern_id.nunique() > 2


def test_every_output_follows_the_traffic_and_the_last_frame_closes(client):
    node = client.start("--params-file", ROOT / "config/ihmmgp.yaml")
    received = {topic: node.subscribe(topic) for topic in OUTPUTS}
    node.await_discovery()
    node.send(node.advertise(), tidal_flow(0, 20))
    client.until(
        lambda: all(len(received[topic]) == 40 for topic in ("state", "next_state", "forecast", "paths"))
    )
    client.until(lambda: received["field"] and received["field"][-1].header == received["state"][-1].header)

    assert [state.pattern_id for state in received["state"]] == ([0] * 10 + [1] * 10) * 2
    last = received["state"][-1]
    assert (last.header.stamp.sec, last.header.frame_id, last.age, last.pattern_count) == (20, "map", 5.0, 2)
    forecast = received["forecast"][-1]
    assert list(forecast.horizons) == [1, 2, 5, 10, 20, 30]
    for distribution in (received["next_state"][-1], *forecast.distributions):
        assert list(distribution.pattern_ids) == [0, 1]
        assert sum(distribution.probabilities) + distribution.new_pattern_probability == pytest.approx(1)
    field = received["field"][-1]
    assert field.pattern_id == 1
    assert np.array(field.vx) == pytest.approx(-8, abs=0.5)
    assert len(client.until(lambda: received["latest_paths"][199:] and received["latest_paths"])) == 200
    paths = received["paths"][-1].paths
    assert len({path.track_id for path in paths}) == last.vehicles
    assert all(len(path.x) == 17 and path.x[1] < path.x[0] for path in paths)
    assert any(marker.points for array in received["markers"] for marker in array.markers)
    assert node.stop() == 0


def test_nodes_with_different_regions_run_side_by_side(client):
    sides = [
        client.start(topic="/side_by_side", region=region)
        for region in ("[-100, -5, 10, 5]", "[10.0, -5.0, 100.0, 5.0]")
    ]
    west, east = (node.listen("state") for node in sides)
    publisher = client.node.create_publisher(PointCloud2, "/side_by_side", 100)
    client.until(lambda: publisher.get_subscription_count() == 2)
    sides[0].send(publisher, stream(0, 2, speed=0.0))
    client.until(lambda: len(west) == len(east) == 4)
    assert ({state.vehicles for state in west}, {state.vehicles for state in east}) == ({7}, {2})


def test_parameters_are_described_and_only_learn_can_change(client):
    node = client.start(length_scale=12, lenght_scale=3)
    names = list(vars(Parameters()))
    described = node.call("describe_parameters", DescribeParameters, DescribeParameters.Request(names=names))
    descriptors = dict(zip(names, described.descriptors, strict=True))
    assert all(descriptor.description for descriptor in descriptors.values())
    assert descriptors["rho"].floating_point_range[0].to_value == 0.99
    values = node.call("get_parameters", GetParameters, GetParameters.Request(names=names)).values
    assert values[names.index("length_scale")].double_value == 12.0
    assert "ignoring lenght_scale" in client.logs()

    refused = set_parameter(node, "noise_std", 3.0)
    assert not refused.successful
    assert "restart" in refused.reason
    assert set_parameter(node, "learn", False).successful
    node.reports("model", "learn is false and no pattern is known")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (["noise_std:=-1"], "noise_std must be between"),
        (["input_topics:=['no spaces']"], "not a valid topic name"),
        (["learn:=false", "model_path:=absent.npz"], "no model at absent.npz"),
    ],
)
def test_a_bad_parameter_stops_it_with_its_cause(refusal, settings, cause):
    assert cause in refusal(*(word for setting in settings for word in ("-p", setting)))


def test_reset_forgets(client):
    node = client.start()
    states, publisher = node.listen("state"), node.advertise()
    node.send(publisher, tidal_flow(0, 10))
    client.until(lambda: len(states) == 20)
    assert node.call("reset", Trigger).message == "forgot 2 patterns"
    node.send(publisher, stream(10, 11, speed=-8.0, frame_id="odom"))
    client.until(lambda: len(states) == 22)
    assert (states[20].is_new, states[20].pattern_count, states[20].header.frame_id) == (True, 1, "odom")
