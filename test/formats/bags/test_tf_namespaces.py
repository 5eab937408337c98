"""Bags whose tf is in a namespace, of one robot or of several that reuse their frames' names."""

import pytest
from support import messages
from support.bags import make, write_bag
from support.scenes import stream

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.recording import ReadOptions, open_recording
from ihmmgp_ros.traffic import Transform


def record(path, tracks, tf, frame_id="lidar"):
    """Each tf topic's transforms are as far east as its place in the list."""
    sent = []
    for batch in stream(1, 2, frame_id=frame_id):
        for row, topic in enumerate(tf):
            link = ("base_link", "lidar") if topic.endswith("static") else ("map", "base_link")
            transform = Transform.level(batch.stamp_ns, *link, row, 0, 0)
            sent.append((topic, messages.tf(make, [transform]), batch.stamp_ns))
        sent += [(topic, messages.cloud(make, batch), batch.stamp_ns) for topic in tracks]
    return write_bag(path, sent)


def used(path, topics, tf):
    """Return the tf topics that are read, each with whether it counts as static."""
    with open_recording(path, ReadOptions(topics=topics)) as recording:
        transforms = [each for batch in recording.batches() for each in batch.transforms]
    return {tf[int(each.translation[0])]: each.is_static for each in transforms}


TWO_ROBOTS = ["/a/tf", "/a/tf_static", "/b/tf", "/b/tf_static"]


@pytest.mark.parametrize(
    ("topic", "tf", "expected"),
    [
        ("/b/perception/tracks", [*TWO_ROBOTS, "/tf", "/tf_static"], ["/b/tf", "/b/tf_static"]),
        ("/ab/tracks", [*TWO_ROBOTS, "/tf", "/tf_static"], ["/tf", "/tf_static"]),
        ("/a/tracks", ["/a/tf", "/tf_static"], ["/a/tf", "/tf_static"]),
        ("/tracks", TWO_ROBOTS[:2], TWO_ROBOTS[:2]),
    ],
)
def test_tracks_get_the_tf_of_their_namespace(tmp_path, topic, tf, expected):
    path = record(tmp_path / "bag", [topic], tf)
    assert used(path, [topic], tf) == {name: name.endswith("static") for name in expected}


@pytest.mark.parametrize(
    ("topics", "tf"),
    [(["/tracks"], TWO_ROBOTS), (["/a/tracks", "/b/tracks"], TWO_ROBOTS), (["/b/tracks"], TWO_ROBOTS[:2])],
)
def test_ambiguous_tf_is_refused_unless_the_tracks_need_none(tmp_path, topics, tf):
    with pytest.raises(
        InputError, match=r"unclear which tf belongs to .*/tracks, whose frame_id is on /a/tf_static"
    ):
        used(record(tmp_path / "bag", topics, tf), topics, tf)
    assert used(record(tmp_path / "in_map", topics, tf, "map"), topics, tf) == {}


def test_a_later_file_takes_its_robots_static_transforms_from_the_first(tmp_path):
    tf = ["/b/tf", "/a/tf_static", "/b/tf_static"]
    for number, topics in enumerate([tf, tf[:1]]):
        (file,) = record(tmp_path / str(number), ["/b/tracks"], topics).glob("*.db3")
        file.rename(tmp_path / f"drive_{number}.db3")
    assert used(tmp_path / "drive_1.db3", ["/b/tracks"], tf) == {"/b/tf": False, "/b/tf_static": True}
