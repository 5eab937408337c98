"""The bags that `convert` and `fit --record` write."""

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader
from support.bags import recorded
from support.commands import NO_PATHS, fit, ihmmgp
from support.reading import read, two_cars
from support.scenes import write_table

from ihmmgp_ros.formats.recording import open_recording


@pytest.fixture
def table(tmp_path):
    return write_table(tmp_path / "table.csv", map(two_cars, range(10)))


def converted(folder, batches):
    assert ihmmgp("convert", write_table(folder / "table.csv", batches), folder / "bag") == 0
    return folder / "bag"


def batches_in(bag):
    with open_recording(bag) as recording:
        return list(recording.batches())


def contents(folder):
    return {file.name for file in folder.iterdir()}


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_written_bag_describes_itself(table, tmp_path, storage):
    assert ihmmgp("convert", table, tmp_path / "bag", "--storage", storage) == 0
    assert [message.width for message in recorded(tmp_path / "bag")["/tracks"]] == [2] * 10
    # Humble needs a version below 9, in which QoS is a string of YAML with numbers for its policies.
    metadata = yaml.safe_load((tmp_path / "bag/metadata.yaml").read_text())["rosbag2_bagfile_information"]
    qos = yaml.safe_load(metadata["topics_with_message_count"][0]["topic_metadata"]["offered_qos_profiles"])
    assert (metadata["version"], qos[0]["reliability"], qos[0]["durability"]) == (8, 1, 2)


def test_a_record_describes_our_messages_and_latches_what_the_node_does(table, tmp_path):
    fit(table, tmp_path / "out", *NO_PATHS, "--record", tmp_path / "bag")
    assert [state.vehicles for state in recorded(tmp_path / "bag")["/ihmmgp/state"]] == [2, 2]
    with AnyReader([tmp_path / "bag"]) as reader:
        profiles = {each.topic: each.ext.offered_qos_profiles[0] for each in reader.connections}
    assert {qos.reliability.name for qos in profiles.values()} == {"RELIABLE"}
    latched = {topic for topic, qos in profiles.items() if qos.durability.name == "TRANSIENT_LOCAL"}
    assert latched == {"/ihmmgp/field", "/tf_static"}


def test_a_bag_is_replaced_only_by_force_and_only_on_success(tmp_path, capsys):
    def convert(first, *options):
        batches = [two_cars(step, stamp_ns=(first + step) * 10**8) for step in range(10)]
        status = ihmmgp("convert", write_table(tmp_path / "table.csv", batches), bag, *options)
        return status, read(bag)[0].ns[0] / 10**8

    bag = tmp_path / "bag"
    assert convert(1) == (0, 1)
    (bag / "notes.txt").write_text("mine")
    assert convert(2) == (1, 1)
    assert "--force" in capsys.readouterr().err
    assert convert(-5, "--force") == (1, 1)
    assert "cannot hold the time -0.5 s" in capsys.readouterr().err
    assert convert(2, "--force", "--storage", "mcap") == (0, 2)
    assert contents(bag) == {"bag.mcap", "metadata.yaml", "notes.txt"}


def test_force_spares_a_folder_that_is_no_bag(table, tmp_path, capsys):
    (folder := tmp_path / "folder").mkdir()
    (folder / "other.mcap").write_text("mine")
    assert ihmmgp("convert", table, folder, "--force") == 1
    assert "is not a bag" in capsys.readouterr().err


def test_a_path_that_sqlite_would_misread_is_refused(table, tmp_path, capsys):
    assert ihmmgp("convert", table, tmp_path / "run#1") == 1
    assert "use mcap" in capsys.readouterr().err
    assert contents(tmp_path) == {table.name}


@pytest.mark.parametrize("apart", [40, 80_000], ids=["near the origin", "too far for float32"])
def test_utm_keeps_its_precision(tmp_path, apart):
    places = np.array([[604755.977, 5792823.363], [604755.259 + apart, 5792804.167]])
    sent = [two_cars(step, positions=two_cars(step).positions + places) for step in range(10)]
    for ours, theirs in zip(batches_in(converted(tmp_path, sent)), sent, strict=True):
        np.testing.assert_allclose(ours.positions, theirs.positions, rtol=0, atol=1e-5)
        assert (ours.stamp_ns, ours.frame_id, ours.topic) == (theirs.stamp_ns, "map", "/tracks")


def test_a_cloud_near_its_origin_has_the_float32_that_rviz_wants_and_no_optional_field(tmp_path):
    bag = converted(tmp_path, map(two_cars, range(10)))
    fields = {field.name: field.datatype for field in recorded(bag)["/tracks"][0].fields}
    assert fields == dict.fromkeys(["x", "y", "z", "vx", "vy"], 7) | {"id": 6}
    bare = batches_in(bag)[0]
    assert [bare.classes, bare.yaw, bare.length, bare.width, bare.is_vehicle] == [None] * 5


@pytest.mark.parametrize("ids", [["0", "4294967295"], ["-7", "5"], ["1695556712692966", "1695556712692967"]])
def test_whole_ids_come_back(tmp_path, ids):
    bag = converted(tmp_path, [two_cars(step, ids=np.array(ids)) for step in range(10)])
    assert sorted(batches_in(bag)[0].ids) == ids


def test_other_ids_stay_apart_and_steady(tmp_path):
    batches = [two_cars(step, ids=np.array(["007", "7" if step < 5 else "a"])) for step in range(10)]
    fit(
        write_table(tmp_path / "table.csv", batches),
        tmp_path / "out",
        *NO_PATHS,
        "--record",
        tmp_path / "bag",
    )
    assert sorted(read(tmp_path / "bag")[0].id.value_counts()) == [5, 5, 10]
