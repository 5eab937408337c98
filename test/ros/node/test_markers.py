"""The field and the markers, for a subscriber that comes late."""

from rclpy.qos import DurabilityPolicy, QoSProfile
from support.live import shown
from support.scenes import tidal_flow


def test_a_late_subscriber_gets_the_field_and_the_whole_picture_from_the_node(client):
    node = client.start()
    states, tracks = node.listen("state"), node.advertise()
    node.send(tracks, tidal_flow(0, 11))
    client.until(lambda: len(states) == 22)
    fields = node.listen("field", qos=QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL))
    assert client.until(lambda: fields)[0].header == states[-1].header

    arrays = node.listen("markers")
    node.send(tracks, tidal_flow(11, 14))
    client.until(lambda: len(arrays) >= 5)
    assert shown(arrays).keys() == {"road", "field", "paths", "vehicles", "label"}
    assert shown(arrays)["label"].text.startswith("Pattern 0")
