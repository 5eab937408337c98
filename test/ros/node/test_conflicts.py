"""~/plan in, and ~/conflicts out."""

import numpy as np
import pytest
from rclpy.qos import DurabilityPolicy, QoSProfile
from support.live import make, message_class, shown
from support.messages import TF, ns_of, plan, tf

from ihmmgp_ros.traffic import TrackBatch, Transform

START = 1000.0  # s
TIMES = START + np.arange(7.0)


def east(frame_id="map", times=TIMES, y=0.0, stamp=START):
    """At 10 m/s, through the origin after 3 s."""
    return plan(make, stamp, frame_id, times, [(10.0 * step - 30, y) for step in range(len(times))])


class Loop:
    """A planner, and a tracker that sees car 2 on its way to the origin, and car 4 far off."""

    def __init__(self, node, topics=("tracks",)):
        self.node, self.client, self.tick = node, node.client, 0
        self.received = node.listen("conflicts")
        self.plans = self.client.node.create_publisher(
            message_class("nav_msgs/msg/Path"), f"{node.name}/plan", 1
        )
        self.client.until(self.plans.get_subscription_count)
        self.tracks = [node.advertise(topic) for topic in topics]

    def ask(self, given=None, topic=0, ids=(2, 4), frame_id="map", z=0.0):
        """Return the answer to the next tracks that the node takes after the plan."""
        if given:
            self.plans.publish(given)
        while True:
            self.tick += 1
            seconds, rows = self.tick / 100, [(2, 4).index(each) for each in ids]
            motion = np.array([[(0, 10 * seconds - 30), (80, 80)], [(0, 10), (0, 0)]])[:, rows]
            batch = TrackBatch(
                round((START + seconds) * 1e9), ids, *motion, frame_id=frame_id, z=[z] * len(ids)
            )
            self.node.send(self.tracks[topic], [batch], pause=0.05)
            if given and self.tick == 1:
                self.client.until(lambda: self.received)
                continue
            (answer,) = self.client.until(
                lambda at=batch.stamp_ns: [each for each in self.received if ns_of(each.header.stamp) == at]
            )
            if not given or answer.plan_stamp in (given.header.stamp, type(answer.plan_stamp)()):
                return answer


def test_a_plan_is_clear_only_while_it_can_be_checked_and_nobody_is_in_its_way(client):
    node = client.start()
    loop, markers = Loop(node), node.listen("markers")
    crossed = loop.ask(east())
    assert (crossed.is_clear, crossed.track_ids, crossed.problem, crossed.header.frame_id) == (
        False,
        ["2"],
        "",
        "map",
    )
    assert crossed.probabilities[0] > 0.7
    assert (crossed.x[0], crossed.y[0], crossed.times[0]) == pytest.approx((0, 0, 3), abs=4)
    assert crossed.horizon == pytest.approx(6, abs=0.3)

    faults = {
        "cannot place": east("nowhere", y=-60),
        "one frame_id": east("", y=-60),
        "must rise": east(times=0 * TIMES, y=-60),
        "not finite": east(y=np.nan),
        "0 poses": east(times=[]),
        "tracks' clock": east(times=TIMES - 20, y=-60),
        "publish it anew": east(y=-60, stamp=START - 5),
    }
    for number, (cause, bad) in enumerate(faults.items(), 1):
        bad.header.stamp.nanosec = 2 * number
        assert loop.ask(east(y=-60, stamp=START + number / 1000)).is_clear
        assert (cause in (refused := loop.ask(bad)).problem, refused.is_clear) == (True, False), refused

    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    static = client.node.create_publisher(message_class(TF), "/tf_static", latched)
    static.publish(tf(make, [Transform(0, "map", "planned", (0.0, 60.0, 0.0))]))
    loop.ask(east("planned", y=-60, stamp=START + 0.1))
    client.until(lambda: loop.ask().track_ids == ["2"])
    client.until(lambda: loop.ask() and {"plan", "conflicts"} <= set(shown(markers)))
    assert np.mean([(each.x, each.y) for each in shown(markers)["conflicts"].points]) == pytest.approx(
        0, abs=2
    )

    assert loop.ask(east(y=-60, stamp=START + loop.tick / 100)).is_clear
    client.until(lambda: "no tracks" in loop.received[-1].problem)
    assert not loop.received[-1].is_clear
    assert not loop.ask(frame_id="sensor").is_clear


def test_a_car_on_a_bridge_is_no_conflict_once_tf_confirms_the_height_of_the_plan(client):
    loop, raised = Loop(client.start()), east(stamp=START + 0.1)
    for each in raised.poses:
        each.pose.position.z = 1.0
    assert loop.ask(raised, z=10).track_ids == ["2"]
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    static = client.node.create_publisher(message_class(TF), "/tf_static", latched)
    static.publish(tf(make, [Transform(0, "map", "base_link", (-30.0, 0.0, 2.0))]))
    client.until(lambda: loop.ask(z=10).is_clear)
    assert loop.ask(east(stamp=START + loop.tick / 100), z=10).track_ids == ["2"]


def test_with_several_topics_every_one_counts(client):
    node = client.start(input_topics="[front, rear]")
    loop = Loop(node, ("front", "rear"))
    assert "not every one" in loop.ask(east(), ids=[4]).problem
    loop.ask(topic=1, ids=[2])
    assert loop.ask(ids=[4]).track_ids == [f"{node.namespace}/rear:2"]
    loop.tick += 70
    assert "rear has sent no tracks" in loop.ask(ids=[4]).problem
