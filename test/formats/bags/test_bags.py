import shutil
import sqlite3
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from support.bags import encoded, factory, known_types, make, write_bag
from support.commands import NO_PATHS, fit
from support.manual import definitions
from support.messages import cloud, header
from support.reading import read, two_cars

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import ReadOptions, open_recording


def clouds(steps=range(10), topic="/tracks", **fields):
    return [(topic, cloud(make, two_cars(step, **fields)), two_cars(step).stamp_ns) for step in steps]


def edit(bag, script):
    with closing(sqlite3.connect(next(bag.glob("*.db3")))) as database:
        database.executescript(script)


def steps_in(path, **options):
    table, _ = read(path, **options)
    return table.x[table.id == "1"].tolist()


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize("form", ["folder", "file", "no metadata", "damaged metadata"])
@pytest.mark.parametrize(
    ("storage", "compression"),
    [*((a, b) for a in ("sqlite3", "mcap") for b in ("none", "file", "message")), ("mcap", "storage")],
)
def test_every_form_of_bag_reads_alike_and_stays_untouched(tmp_path, storage, compression, form):
    bag = write_bag(tmp_path / "bag", clouds(), storage, compression).rename(tmp_path / "run #1? 100%")
    if form == "no metadata":
        (bag / "metadata.yaml").unlink()
    if form == "damaged metadata":
        (bag / "metadata.yaml").write_text("rosbag2_bagfile_information: [")
    before = contents(bag)
    assert steps_in(next(bag.glob("bag.*")) if form == "file" else bag) == list(range(10))
    assert contents(bag) == before


def test_split_files_are_read_in_counting_order(tmp_path):
    (bag := tmp_path / "bag").mkdir()
    for step in range(12):
        write_bag(tmp_path / f"bag_{step}", clouds([step]))
        shutil.move(tmp_path / f"bag_{step}/bag_{step}.db3", bag)
    with open_recording(bag) as recording:
        for _ in range(2):
            assert [batch.positions[0, 0] for batch in recording.batches()] == list(range(12))
        assert recording.batch_count == 12


def test_missing_and_unlisted_files_are_reported(tmp_path, caplog):
    bag = write_bag(tmp_path / "bag", clouds())
    metadata = bag / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("- bag.db3", "- bag.db3\n  - lost.db3"))
    shutil.copy(bag / "bag.db3", bag / "other.db3")
    assert steps_in(bag) == list(range(10))
    assert "lacks lost.db3" in caplog.text
    assert "not reading other.db3" in caplog.text


@pytest.fixture(scope="module")
def whole_mcap(tmp_path_factory):
    return (
        write_bag(tmp_path_factory.mktemp("mcap") / "bag", clouds(range(40)), "mcap") / "bag.mcap"
    ).read_bytes()


@given(share=st.floats(0.25, 0.999))
def test_a_cut_off_mcap_gives_every_whole_message(tmp_path_factory, whole_mcap, share):
    path = tmp_path_factory.mktemp("cut") / "bag.mcap"
    path.write_bytes(kept := whole_mcap[: int(share * len(whole_mcap))])
    serialised = [encoded(message) for _, message, _ in clouds(range(40))]
    assert steps_in(path) == [step for step, data in enumerate(serialised) if data in kept]


def test_a_cut_off_compressed_mcap_is_read_and_reported(tmp_path, caplog):
    file = write_bag(tmp_path / "bag", clouds(range(6000)), "mcap", "storage") / "bag.mcap"
    file.write_bytes(file.read_bytes()[: file.stat().st_size // 10])
    steps = steps_in(file.parent)
    assert steps == list(range(len(steps)))
    assert 0 < len(steps) < 6000
    assert "bag.mcap is cut off" in caplog.text


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
@pytest.mark.parametrize("size", [0, 5, 12, 60])
def test_a_stub_of_a_bag_is_refused(tmp_path, storage, size):
    file = next(write_bag(tmp_path / "bag", clouds(), storage).glob("bag.*"))
    file.write_bytes(file.read_bytes()[:size])
    with pytest.raises(InputError, match=r"damaged|no ROS 2 messages|not a ROS 2 bag"):
        read(file)


def test_messages_left_in_the_log_of_a_killed_recorder_are_read(tmp_path):
    bag = write_bag(tmp_path / "bag", clouds())
    with closing(sqlite3.connect(bag / "bag.db3")) as recorder:
        recorder.executescript(
            "PRAGMA journal_mode=WAL; INSERT INTO messages SELECT id + 10, 1, timestamp, data FROM messages"
        )
        shutil.copytree(bag, tmp_path / "killed")
    assert steps_in(tmp_path / "killed") == sorted([*range(10)] * 2)


def test_a_definition_of_unknown_encoding_counts_as_none(tmp_path):
    edit(write_bag(tmp_path / "a", clouds()), "UPDATE message_definitions SET encoding = 'unknown'")
    file = write_bag(tmp_path / "b", clouds(), "mcap") / "b.mcap"
    file.write_bytes(file.read_bytes().replace(b"ros2msg", b"unknown"))
    assert steps_in(tmp_path / "a") == steps_in(file) == list(range(10))


def objects(types, list_type):
    """Return a message with one object at x = 5, and a car at that."""
    make, package = factory(types), list_type.partition("/")[0]
    pose = make("geometry_msgs/msg/Pose", position=make("geometry_msgs/msg/Point", x=5.0))
    if package == "derived_object_msgs":
        item = make(f"{package}/msg/Object", pose=pose, classification=6, classification_certainty=255)
    else:
        placed = make("geometry_msgs/msg/PoseWithCovariance", pose=pose)
        kinematics = make(f"{package}/msg/TrackedObjectKinematics", pose_with_covariance=placed)
        item = make(f"{package}/msg/TrackedObject", kinematics=kinematics)
    return make(list_type, header=header(make, 10**9, "map"), objects=[item])


@pytest.mark.parametrize("has_definitions", [True, False])
@pytest.mark.parametrize(
    ("list_type", "distribution"),
    [
        ("autoware_perception_msgs/msg/TrackedObjects", Stores.ROS2_HUMBLE),
        ("autoware_auto_perception_msgs/msg/TrackedObjects", Stores.ROS2_HUMBLE),
        ("derived_object_msgs/msg/ObjectArray", Stores.ROS2_HUMBLE),
        ("derived_object_msgs/msg/ObjectArray", Stores.ROS2_FOXY),
    ],
)
@pytest.mark.slow
def test_object_lists_are_read_and_can_be_copied(tmp_path, list_type, distribution, has_definitions):
    types = known_types(distribution)
    bag = write_bag(tmp_path / "bag", [("/objects", objects(types, list_type), 1)], types=types)
    if not has_definitions:
        edit(bag, "DROP TABLE message_definitions; UPDATE schema SET schema_version = 3")  # as on Humble
    fit(bag, tmp_path / "out", *NO_PATHS, "--record", tmp_path / "copy")
    table, _ = read(tmp_path / "copy")
    assert table[["ns", "x", "is_vehicle"]].to_numpy().tolist() == [[10**9, 5.0, True]]


@pytest.mark.parametrize(
    "list_type", ["derived_object_msgs/msg/ObjectArray", "autoware_perception_msgs/msg/TrackedObjects"]
)
def test_the_bags_own_definition_wins(tmp_path, list_type):
    types, package = get_typestore(Stores.ROS2_HUMBLE), list_type.partition("/")[0]
    for file in definitions()[package].iterdir():
        reordered = "\n".join(reversed(file.read_text().splitlines()))
        types.register(get_types_from_msg(reordered, f"{package}/msg/{file.stem}"))
    bag = write_bag(tmp_path / "bag", [("/objects", objects(types, list_type), 1)], types=types)
    assert read(bag)[0].x.tolist() == [5.0]


def test_big_endian_objects_are_read(tmp_path):
    message = objects(known_types(), "autoware_perception_msgs/msg/TrackedObjects")
    bag = write_bag(tmp_path / "bag", [("/objects", message, 1)], little_endian=False)
    assert read(bag)[0].x.tolist() == [5.0]


def lidar():
    return [("/lidar", replace(each, fields=each.fields[:3]), stamp_ns) for _, each, stamp_ns in clouds()]


def test_the_only_track_topic_is_found_beside_a_lidar(tmp_path):
    with open_recording(write_bag(tmp_path / "bag", lidar() + clouds(topic="/cars"))) as recording:
        assert recording.topics == ("/cars",)


@pytest.mark.parametrize(
    ("topics", "cause"),
    [
        (("/tracks",), "tracks on /a, /b; choose with --topic"),
        (
            ("/a", "/c"),
            r"no tracks on /c; its topics are /lidar \(sensor_msgs/msg/PointCloud2, 10 messages\)",
        ),
        (("/lidar",), "needs one field named id"),
    ],
)
def test_an_unclear_choice_of_topic_is_refused(tmp_path, topics, cause):
    with pytest.raises(InputError, match=cause):
        read(write_bag(tmp_path / "bag", lidar() + clouds(topic="/a") + clouds(topic="/b")), topics=topics)


def test_several_topics_come_in_the_order_of_recording(tmp_path):
    bag = write_bag(tmp_path / "bag", clouds([0, 2], "/a") + clouds([1], "/b"))
    with open_recording(bag, ReadOptions(topics=("/a", "b"))) as recording:
        assert [batch.topic for batch in recording.batches()] == ["/a", "/b", "/a"]


def test_zero_stamps_give_way_to_the_bags_clock(tmp_path, caplog):
    table, _ = read(write_bag(tmp_path / "bag", clouds(stamp_ns=0)))
    assert np.unique(table.ns).tolist() == [two_cars(step).stamp_ns for step in range(10)]
    assert "all zero" in caplog.text


def test_a_malformed_message_is_counted_and_the_rest_read(tmp_path):
    edit(write_bag(tmp_path / "bag", clouds()), "UPDATE messages SET data = substr(data, 1, 50) WHERE id = 1")
    table, dropped = read(tmp_path / "bag")
    assert (len(table), dropped) == (18, {"malformed message": 1})


def test_a_stretch_of_a_bag(tmp_path):
    bag = write_bag(tmp_path / "bag", clouds())
    assert steps_in(bag, start=0.2, duration=0.3) == [2, 3, 4]
    with pytest.raises(InputError, match="no tracks in that time range"):
        read(bag, start=9.0)


def test_other_things_than_ros_2_bags_are_named(tmp_path):
    with pytest.raises(InputError, match=r"holds no \.db3"):
        read(tmp_path)
    (tmp_path / "old.bag").write_bytes(b"#ROSBAG V2.0\n")
    with pytest.raises(InputError, match="or damaged"):
        read(tmp_path / "old.bag")


@pytest.mark.parametrize(
    "name", ["humble_talker", "jazzy_mcap_talker", "jazzy_sqlite3_split", "zstd_message"]
)
def test_a_real_bag_without_tracks_is_told_its_topics(shared, name):
    with pytest.raises(InputError, match=r"no track topic; its topics are .*std_msgs/msg/String"):
        read(shared / "data/bags" / name)


def test_a_real_empty_bag_is_refused(shared):
    with pytest.raises(InputError, match="holds no ROS 2 messages"):
        read(shared / "data/bags/rolling_empty")
