"""The markers as rclpy's own messages, with its checks of every field turned on."""

from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import Point
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message, serialize_message
from support.lights import signals_of, stop_line
from support.scenes import batch_at, intersection, tidal_flow
from visualization_msgs.msg import Marker, MarkerArray

from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.ros.rclpy_messages import make_message
from ihmmgp_ros.traffic.pipeline import Pipeline

NOBODY = {"ids": [], "positions": np.empty((0, 2)), "velocities": np.empty((0, 2))}


def shown(arrays):
    latest = {marker.ns: marker for array in arrays for marker in array.markers}
    return {name: marker for name, marker in latest.items() if marker.action == Marker.ADD}


@pytest.mark.parametrize("offset", [0.0, 5e6])
def test_markers_pass_rclpys_checks_and_survive_serialisation(offset):
    with pytest.raises(AssertionError):
        Point(x=1)
    pipeline = Pipeline()
    topics, arrays = OutputTopics(make_message, pipeline), []
    batches = [replace(batch, positions=batch.positions + offset) for batch in intersection(120)[:150]]
    signals = signals_of([stop_line(3, position=(offset, offset))], 1.0, 60.0, 9.0, ahead_id=3)
    for result in pipeline.run([batch_at(0, **NOBODY), *batches[5:]]):
        for _, array in topics.field_and_markers(replace(result, signals=signals), {"markers"}):
            arrays.append(deserialize_message(serialize_message(array), MarkerArray))
    assert shown(arrays[:1]).keys() == {"label", "stop_lines", "countdowns"}
    assert {name: marker.type for name, marker in shown(arrays).items()} == {
        "road": Marker.LINE_LIST,
        "queues": Marker.SPHERE_LIST,
        "field": Marker.TRIANGLE_LIST,
        "paths": Marker.LINE_LIST,
        "vehicles": Marker.LINE_LIST,
        "stop_lines": Marker.TRIANGLE_LIST,
        "countdowns": Marker.TEXT_VIEW_FACING,
        "label": Marker.TEXT_VIEW_FACING,
    }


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
