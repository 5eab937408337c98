"""The node in a vehicle: tf in, sites out."""

import numpy as np
import pytest
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Trigger
from support import bags
from support.live import make
from support.messages import TF, cloud, tf
from support.models import saved_model, watched
from support.scenes import RING, drive, in_map, stream, street
from tf2_msgs.msg import TFMessage

from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform

LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def test_a_replayed_drive_in_base_link_gives_the_patterns_of_the_map_frame(client, tmp_path):
    batches = drive(400)[:2000:2]
    expected = list(Pipeline(Parameters(path_horizon=0)).run(map(in_map, batches)))
    messages = []
    for batch in batches:  # each pose comes after its tracks
        messages.append(("/tracks", cloud(bags.make, batch), batch.stamp_ns))
        messages += bags.tf_messages(batch.transforms, batch.stamp_ns + 1)
    bags.write_bag(tmp_path / "bag", messages)
    node = client.start(topic="/tracks", path_horizon=0)
    states, sites = node.listen("state"), node.listen("sites")
    node.replay(tmp_path / "bag", states)
    client.until(lambda: len(states) == len(sites) == len(expected))

    assert [state.pattern_id for state in states] == [result.state.pattern_id for result in expected]
    assert {state.header.frame_id for state in states} == {"map"}
    assert len({message.current_site_id for message in sites}) > 2
    for state, message, result in zip(states, sites, expected, strict=True):
        assert message.current_site_id == result.site_id
        assert [site.site_id for site in message.sites] == [seen.site.site_id for seen in result.sites]
        assert [site.state for site in message.sites if site.site_id == result.site_id] in ([state], [])
    for site in (site for message in sites[100:] for site in message.sites):
        assert np.hypot(*(RING - (site.centre.x, site.centre.y)).T).min() < 20
        assert list(site.next_state.pattern_ids) == list(site.forecast.distributions[0].pattern_ids)
    assert "dropped" not in client.logs()


def test_a_missing_transform_is_named_and_a_static_one_outlasts_a_reset(client):
    node = client.start(fixed_frame="map")
    states, tracks = node.listen("state"), node.advertise()
    node.send(tracks, stream(0, 2, frame_id="pole"))
    node.reports("input", "no transform from pole to map")
    client.until(lambda: node.figures("input").get("dropped samples: no transform from pole to map") == "160")

    static = client.node.create_publisher(TFMessage, "/tf_static", LATCHED)
    static.publish(tf(make, [Transform(0, "map", "pole", (500.0, 0.0, 7.0))]))
    assert node.call("reset", Trigger).success
    sites = node.listen("sites")
    node.send(tracks, stream(2, 3, frame_id="pole"))
    client.until(lambda: len(states) == len(sites) == 2)
    assert (sites[-1].sites[0].centre.x, sites[-1].sites[0].centre.z) == pytest.approx((500, 7), abs=1)


def test_the_node_adds_a_leaf_to_tf_and_only_for_a_viewer(client):
    node = client.start()
    heard = client.subscribe("/tf_static", TF, LATCHED)
    states, tracks = node.listen("state"), node.advertise()
    node.send(tracks, stream(0, 2))
    client.until(lambda: len(states) == 4)
    assert not client.node.count_publishers("/tf_static")

    node.listen("markers")
    node.send(tracks, stream(2, 4))
    client.until(lambda: heard and len(states) == 8)
    frames = [(each.header.frame_id, each.child_frame_id) for message in heard for each in message.transforms]
    assert frames == [("map", f"{node.namespace[1:]}/ihmmgp_view")]


@pytest.mark.parametrize("is_remapped", [False, True])
def test_tf_comes_from_the_tracks_namespace_unless_it_is_remapped(client, is_remapped):
    node = client.start(*["-r", "/tf:=/other/tf"] * is_remapped, topic="lidar/tracks", fixed_frame="map")
    sites, tracks = node.listen("sites"), node.advertise("lidar/tracks")
    places = {"/tf": 100.0, f"{node.namespace}/tf": 200.0, "/other/tf": 300.0}
    publishers = {name: client.node.create_publisher(TFMessage, name, 100) for name in places}
    static = client.node.create_publisher(TFMessage, f"{node.namespace}/tf_static", LATCHED)
    static.publish(tf(make, [Transform(0, "base_link", "lidar", (0.0, 50.0, 0.0))]))
    own = "/other/tf" if is_remapped else f"{node.namespace}/tf"
    client.until(lambda: publishers[own].get_subscription_count() and static.get_subscription_count())
    node.settle()
    for name, x in places.items():
        poses = [Transform.level(seconds * 10**9, "map", "base_link", x, 0, 0) for seconds in (0, 3)]
        publishers[name].publish(tf(make, poses))
    node.send(tracks, stream(0, 2, frame_id="lidar"))
    client.until(lambda: len(sites) == 4)
    centre = sites[-1].sites[0].centre
    assert (centre.x, centre.y) == pytest.approx((places[own], 50), abs=20)  # the lane is 40 m long


def test_inputs_of_two_robots_get_neither_ones_tf(client):
    node = client.start(input_topics="[a/tracks,b/tracks]")
    publishers = [
        client.node.create_publisher(TFMessage, f"{node.namespace}/{name}/tf", 100) for name in "ab"
    ]
    node.reports("input", "no tf is used, since the inputs have different ones")
    client.until(lambda: not any(each.get_subscription_count() for each in publishers))


def test_a_moving_frame_without_tf_is_named_and_parked_cars_stay_put(client):
    node = client.start()
    answers, tracks = node.listen("latest_paths"), node.advertise()
    node.send(tracks, street(0, 4))
    node.reports("input", "all positions drift together against their velocities")
    client.until(lambda: len(answers) == 40)
    first = answers[-1].paths[0]
    assert (first.x[0], first.y[0]) == (first.x[-1], first.y[-1])
    client.until(lambda: node.figures("model")["patterns"] == "0")


def test_what_was_saved_at_a_standstill_is_undone_in_the_file_too(client, tmp_path):
    saved_model(path := tmp_path / "model.npz")
    before, node = watched(path), client.start(model_path=path, save_period=0.2)
    tracks, batches = node.advertise(), street(30, 37, lambda seconds: 10 * max(seconds - 33, 0))
    node.send(tracks, batches[:30])
    client.until(lambda: watched(path) > before)
    node.send(tracks, batches[30:])
    node.reports("input", "moves with the vehicle")
    assert (node.stop(), watched(path)) == (0, before)
    assert load_model(path).filter.pattern_ids.tolist() == [0, 1]
