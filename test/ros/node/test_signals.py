"""Stop lines and a map's traffic lights, from the live node."""

from pathlib import Path

import pytest
from support.learned import CYCLE, fixed_plan, fixed_plan_run
from support.signals import light_of, write_map

from ihmmgp_ros.formats.messages.factory import stamp_to_ns
from ihmmgp_ros.publishing.traffic_lights import LIGHTS_TYPE
from ihmmgp_ros.traffic.simulation.roads import LANES

# It runs in a child, since one process cannot import two versions of a package.
WITHOUT_PREDICTIONS = """
import sys
import rclpy
from rclpy.serialization import deserialize_message, serialize_message
from support.signals import estimates, line_at
from ihmmgp_ros.ros.node.publishers import open_traffic_lights
from ihmmgp_ros.ros.rclpy_messages import make_message

rclpy.init()
lights = open_traffic_lights(rclpy.create_node("old"), sys.argv[1])
sent = lights.message(make_message, 0, lights.states(estimates((line_at(0), 1, (7, 8, 9), (1, 2, 3)))))
(group,) = deserialize_message(serialize_message(sent), type(sent)).traffic_light_groups
print("light", group.traffic_light_group_id, "has colour", group.elements[0].color)
"""


@pytest.fixture
def lanelet_map(tmp_path):
    return write_map(tmp_path / "map.osm")


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """A model of five cycles, the next cycle's batches, and the simulation."""
    (model := tmp_path_factory.mktemp("learned") / "model.npz").write_bytes(fixed_plan_run().model)
    return model, fixed_plan().late[: 2 * CYCLE], fixed_plan().truth


def test_a_maps_lights_are_green_only_in_their_own_stage(client, lanelet_map, learned, perception):
    model, batches, simulation = learned
    node = client.start(
        model_path=model, learn=False, path_horizon=0, lanelet_map=lanelet_map, env=perception
    )
    signals, lights = node.listen("signals"), node.listen("traffic_lights", LIGHTS_TYPE)
    publisher = node.advertise()
    for count, batch in enumerate(batches):
        node.send(publisher, [batch], pause=0)
        client.until(lambda count=count: len(signals) >= count)
    client.until(lambda: len(signals) == len(lights) == len(batches))

    assert all(len(message.lines) >= 10 and message.ahead_line_id == -1 for message in signals)
    stages = {light_of(number): lane.stage for number, lane in enumerate(LANES)}
    greens = [
        (group, simulation.stage_at(stamp_to_ns(message.stamp)))
        for message in lights
        for group in message.traffic_light_groups
        if group.elements[0].color == group.elements[0].GREEN
    ]
    assert {stage for _, stage in greens} == {0, 1, 2, 3}
    assert all(stages[group.traffic_light_group_id] == stage for group, stage in greens)
    assert any(group.predictions for group, _ in greens)


def test_a_map_of_another_place_is_reported(client, learned, perception_messages):
    model, batches, _ = learned
    lanelet_map = write_map(client.folder / "elsewhere.osm", 1000)
    node = client.start(model_path=model, learn=False, lanelet_map=lanelet_map, env=perception_messages)
    node.send(node.advertise(), batches[:4])
    assert "elsewhere.osm" in node.reports("input", "no stop line").message


def test_older_autoware_gets_lights_without_predictions(client, lanelet_map, autoware_before_predictions):
    tests = Path(__file__).parents[2]
    environment = {"PYTHONPATH": f"{autoware_before_predictions['PYTHONPATH']}:{tests}"}
    child = client.spawn("-c", WITHOUT_PREDICTIONS, lanelet_map, env=environment)
    assert child.wait() == 0, client.logs()
    assert "light 9002 has colour 3" in client.logs()
    assert "no predictions before autoware_perception_msgs 1.8" in client.logs()


@pytest.mark.usefixtures("perception")
def test_a_bad_map_stops_the_node_with_its_cause(refusal, lanelet_map):
    lanelet_map.write_text("<osm/>")
    assert "no road lanelet in it refers to a traffic_light" in refusal("-p", f"lanelet_map:={lanelet_map}")


def test_a_map_without_autowares_messages_stops_the_node_with_its_cause(client, lanelet_map):
    if client.spawn("-c", "from autoware_perception_msgs import msg; msg.TrafficLightGroup").wait() == 0:
        pytest.skip("autoware_perception_msgs is installed")
    assert client.start(lanelet_map=lanelet_map).exit_status() == 1
    assert "lanelet_map needs autoware_perception_msgs" in client.logs()
