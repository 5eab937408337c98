"""The node in a vehicle: tf in, sites out."""

import numpy as np
import pytest
from rclpy.qos import DurabilityPolicy, QoSProfile
from std_srvs.srv import Trigger
from support.scenes import RING, drive, in_map, stream
from tf2_msgs.msg import TFMessage

from ihmmgp_ros.formats.bags.writer import BagWriter
from ihmmgp_ros.formats.messages.track_types import make_cloud
from ihmmgp_ros.formats.messages.transforms import TF_TYPE, make_transforms
from ihmmgp_ros.ros.rclpy_messages import make_message
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform

LATCHED = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)


def test_a_replayed_drive_in_base_link_gives_the_patterns_of_the_map_frame(client, tmp_path):
    batches = drive(400)[:2000]
    expected = list(Pipeline(Parameters(path_horizon=0)).run(map(in_map, batches)))
    with BagWriter(tmp_path / "bag") as bag:
        for batch in batches:
            bag.write("/tracks", make_cloud(bag.make, batch), batch.stamp_ns)
            bag.write_transforms(batch.transforms, batch.stamp_ns + 200_000_000)
    node = client.start(topic="/tracks")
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
    static.publish(make_transforms(make_message, [Transform(0, "map", "pole", (500.0, 0.0, 7.0))]))
    assert node.call("reset", Trigger).success
    sites = node.listen("sites")
    node.send(tracks, stream(2, 3, frame_id="pole"))
    client.until(lambda: len(states) == len(sites) == 2)
    assert (sites[-1].sites[0].centre.x, sites[-1].sites[0].centre.z) == pytest.approx((500, 7), abs=1)


def test_the_node_adds_a_leaf_to_tf_and_only_for_a_viewer(client):
    node = client.start()
    heard = client.subscribe("/tf_static", TF_TYPE, LATCHED)
    states, tracks = node.listen("state"), node.advertise()
    node.send(tracks, stream(0, 2))
    client.until(lambda: len(states) == 4)
    assert not client.node.count_publishers("/tf_static")

    node.listen("markers")
    node.send(tracks, stream(2, 4))
    client.until(lambda: heard and len(states) == 8)
    frames = [(each.header.frame_id, each.child_frame_id) for message in heard for each in message.transforms]
    assert frames == [("map", f"{node.namespace[1:]}/ihmmgp_view")]
