"""The raw messages that `replay` sends, and the decoding of a type that holds no tracks."""

import sqlite3
from contextlib import closing

import pytest
from rosbags.rosbag1 import Writer
from support.bags import known_types, write_ros1_bag, write_split_bag

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.bags.reader import open_bag
from ihmmgp_ros.formats.bags.typestore import Decoder


@pytest.mark.parametrize(
    ("name", "count"),
    [("humble_talker", 20), ("jazzy_mcap_talker", 20), ("jazzy_sqlite3_split", 6074), ("zstd_message", 1127)],
)
def test_every_message_of_a_real_bag_is_read(shared, name, count):
    with open_bag(shared / "data/bags" / name) as bag:
        messages = list(bag.messages())
        assert len(messages) == sum(topic.message_count for topic in bag.topics) == count
        assert [topic.name for topic in bag.topics if topic.latched] in (["/rosout"], [])
    texts = [item for item in messages if item.type_name == "std_msgs/msg/String"]
    assert all(known_types().deserialize_cdr(item.data, item.type_name).data for item in texts)


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_replay_does_not_wait_for_the_time_between_the_files(tmp_path, storage):
    with open_bag(write_split_bag(tmp_path, storage)[2]) as bag:
        first, second, *rest = bag.messages()
        assert (first.topic, first.stamp_ns) == ("/tf_static", second.stamp_ns)
        assert sum(topic.message_count for topic in bag.topics) == 2 + len(rest)


@pytest.mark.parametrize("compression", [None, *Writer.CompressionFormat])
def test_a_ros_1_bag_gives_ros_2_messages_and_says_what_was_latched(tmp_path, compression):
    with open_bag(write_ros1_bag(tmp_path / "old.bag", compression)) as bag:
        assert [topic.latched for topic in bag.topics] == [False, True]
        raw = next(bag.messages(["/tracks"]))
    assert known_types().deserialize_cdr(raw.data, raw.type_name).width == 2


def test_idl_definitions_are_read_with_their_includes():
    parts = {
        "Outer": ('#include "demo/msg/Inner.idl"', "demo::msg::Inner inner;"),
        "Inner": ("", "uint8 value;"),
    }
    definition = "".join(
        f"{'=' * 80}\nIDL: demo/msg/{name}\n{includes}\n"
        f"module demo {{ module msg {{ struct {name} {{ {field} }}; }}; }};\n"
        for name, (includes, field) in parts.items()
    )
    assert Decoder("demo/msg/Outer", definition).decode(b"\0\1\0\0\7").inner.value == 7


def test_a_database_that_holds_a_table_is_sent_to_convert(tmp_path):
    with closing(sqlite3.connect(file := tmp_path / "roundabout.sqlite")) as database:
        database.execute("CREATE TABLE flight (t, id, x, y)")
    with pytest.raises(InputError, match="SQLite table and no bag; ihmmgp convert"), open_bag(file):
        pass
