"""What the node sheds, why it is late, and what only a node in this process shows."""

import threading
import time
from collections import Counter
from dataclasses import replace

import pytest
import rclpy
from geometry_msgs.msg import Point
from rclpy.node import Node
from rclpy.serialization import deserialize_message, serialize_message
from rclpy.signals import SignalHandlerOptions
from support.lights import signals_of, stop_line
from support.live import shown
from support.models import save_three_sites, visit
from support.scenes import intersection
from visualization_msgs.msg import Marker, MarkerArray

from ihmmgp_ros.errors import ParameterError
from ihmmgp_ros.formats.messages.cdr import Writer, stamp_of
from ihmmgp_ros.formats.messages.transforms import TF_TYPE
from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.formats.models import members, saved_model
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.formats.parameter_files import read_parameter_file
from ihmmgp_ros.publishing.topics import OutputTopics
from ihmmgp_ros.ros.node.backlog import MAX_MESSAGES, Arrival, Backlog
from ihmmgp_ros.ros.node.declarations import read_overrides
from ihmmgp_ros.ros.node.health import AnswerLatency
from ihmmgp_ros.ros.node.ihmmgp_node import IhmmgpNode
from ihmmgp_ros.ros.node.model_manager import Saver
from ihmmgp_ros.ros.rclpy_messages import make_message
from ihmmgp_ros.traffic import Parameters, Pipeline, TrackBatch
from ihmmgp_ros.traffic.sites import site_map


def arrival(tick, rate, topic="/tracks", type_name="tracks"):
    return Arrival(topic, type_name, Writer("", tick * 10**8, "").finish().data, received=tick / 10 / rate)


def served(rate, cost, stall=0.0, count=600, **options):
    """Return how long each message that was taken had waited, and the drops."""
    backlog, waits, now = Backlog(dropped := Counter(), (shed := []).append, **options), [], stall
    coming = [arrival(tick, rate) for tick in range(count)]
    while coming or backlog:
        now = now if backlog else max(now, coming[0].received)
        while coming and coming[0].received <= now:
            backlog.extend([coming.pop(0)])
        waits.append(now - backlog.pop(now).received)
        now += cost
    assert len(waits) + dropped.total() == len(waits) + len(shed) == count
    return waits, dropped


@pytest.mark.parametrize("cost", [0.11, 0.2, 1.0])
def test_under_overload_no_answer_ages(cost):
    waits, dropped = served(rate=1, cost=cost)
    assert max(waits) < 0.3
    assert dropped.keys() == {"shed under overload"}


def test_a_kept_backlog_ages_and_loses_nothing():
    waits, dropped = served(rate=1, cost=0.2, sheds_late=False)
    assert (max(waits), dropped) == (pytest.approx(59.9), {})


@pytest.mark.parametrize(("rate", "cost", "stall"), [(1, 0.09, 0.2), (20, 0.004, 2.0), (1000, 0.004, 0.0)])
def test_a_replay_that_is_kept_up_with_loses_nothing(rate, cost, stall):
    assert not served(rate, cost, stall)[1]


def test_tf_and_each_topics_newest_outlast_a_flood():
    backlog = Backlog(dropped := Counter(), (shed := []).append)
    backlog.extend([arrival(1, 1000, "/slow"), arrival(2, 1000, "/tf", TF_TYPE)])
    backlog.extend(arrival(tick, 1000) for tick in range(MAX_MESSAGES))
    assert [stamp_of(backlog.pop(0.1).data) // 10**8 for _ in range(len(backlog))] == [1, 2, MAX_MESSAGES - 1]
    assert dropped == {"shed under overload": MAX_MESSAGES - 1}
    assert [stamp_of(each.data) // 10**8 for each in shed] == list(range(MAX_MESSAGES - 1))


def test_tracks_that_are_unread_at_exit_are_handed_back():
    backlog, tracks = Backlog(dropped := Counter(), (unread := []).append), [arrival(1, 1), arrival(2, 1)]
    backlog.extend([*tracks, arrival(2, 1, "/tf", TF_TYPE)])
    backlog.abandon()
    assert (unread, dropped) == (tracks, {"unread at exit": 2})


@pytest.fixture
def clock(monkeypatch):
    now = [100.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    return now


def tracker(stamp_step=0.1, wall_step=0.1):
    """Return a monitor that has seen some messages, and the last, which arrives at 100 s."""
    latency = AnswerLatency()
    for tick in range(10):
        data = Writer("", round(tick * stamp_step * 1e9), "").finish().data
        arrival = Arrival("/tracks", "tracks", data, received=100.5, queued=0.5 + (9 - tick) * wall_step)
        latency.count_arrival(arrival)
    return latency, arrival


@pytest.mark.parametrize(
    ("saving", "load", "tf", "cause"),
    [(0.2, 0.05, 0, "saving"), (0.05, 0.2, 0, "load"), (0.03, 0.02, 0.2, "late tf")],
)
def test_a_late_answer_is_put_down_to_its_largest_share(clock, saving, load, tf, cause):
    latency, arrival = tracker()
    clock[0] -= 5  # most of this save is over before the message comes
    with latency.saving():
        clock[0] += 5 + saving
    clock[0] += load + tf
    latency.count_answer(arrival, held_since=clock[0] - tf if tf else None)
    seconds, warning = latency.report()
    assert seconds == pytest.approx(0.25)
    assert f"take up to 250 ms, over its period of 100 ms, because of {cause};" in warning
    assert latency.report() == (0, "")


@pytest.mark.parametrize(
    ("stamp_step", "wall_step", "period"),
    [(0.1, 0.1, 0.1), (0.1, 0.005, 0.1), (0.1, 1.0, 1.0), (0, 0.05, 0.05)],
    ids=["live", "a fast replay", "a slow simulator", "no stamps"],
)
@pytest.mark.parametrize("share", [0.9, 1.1])
def test_an_answer_is_late_after_the_trackers_period(clock, stamp_step, wall_step, period, share):
    latency, arrival = tracker(stamp_step, wall_step)
    clock[0] += share * period
    latency.count_answer(arrival)
    assert bool(latency.report()[1]) == (share > 1)


def test_the_next_site_is_prefetched_so_that_no_frame_waits_for_the_disk(tmp_path, monkeypatch):
    save_three_sites(path := tmp_path / "model.npz")
    expected = [result.state for result in load_model(path).run(visit(5) + visit(7))]
    readers, read = [], members.SiteOnDisk.__call__

    def noted(*given):
        readers.append(threading.get_ident())
        return read(*given)

    monkeypatch.setattr(members.SiteOnDisk, "__call__", noted)
    monkeypatch.setattr(saved_model, "FITS_IN_MEMORY", 0)
    monkeypatch.setattr(site_map, "_NEARBY_SITES", 1)
    saver = Saver(store := ModelStore(path, "/node"), period=0)
    pipeline = store.load()
    readers.clear()  # of the site in view

    results = list(pipeline.run(visit(5)))
    saver.poll(pipeline)
    saver.close(pipeline)
    results += pipeline.run(visit(7))
    assert len(readers) == 1
    assert readers[0] != threading.get_ident()
    assert [result.state for result in results] == expected


def test_a_node_that_failed_to_start_can_be_destroyed():
    rclpy.init(args=["--ros-args", "-p", "noise_std:=-1"], signal_handler_options=SignalHandlerOptions.NO)
    try:
        node = IhmmgpNode.__new__(IhmmgpNode)
        with pytest.raises(ParameterError):
            node.__init__()
        node.destroy_node()  # as Kilted's shutdown does
    finally:
        rclpy.shutdown()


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


@pytest.mark.parametrize("offset", [0.0, 5e6])
def test_markers_pass_rclpys_checks_and_survive_serialisation(offset):
    with pytest.raises(AssertionError):
        Point(x=1)
    pipeline = Pipeline()
    topics, arrays = OutputTopics(make_message, pipeline), []
    batches = [replace(batch, positions=batch.positions + offset) for batch in intersection(120)[:150:5]]
    signals = signals_of([stop_line(3, position=(offset, offset))], 1.0, 60.0, 9.0, ahead_id=3)
    for result in pipeline.run([TrackBatch(0, [], [], [], frame_id="map"), *batches[1:]]):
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
