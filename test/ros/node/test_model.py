"""The node and its model file."""

import itertools
import shutil
from xml.etree import ElementTree

from std_srvs.srv import Trigger
from support.manual import ROOT
from support.models import saved_model, watched
from support.scenes import batch_at, stream, tidal_flow

from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.traffic import Parameters, Pipeline

VERSION = ElementTree.parse(ROOT / "package.xml").findtext("version")


def test_a_restart_carries_on_as_an_unbroken_run(client, tmp_path):
    states = []
    for start, stop in ((0, 12), (12, 25)):
        node = client.start(model_path=tmp_path / "new folder/model.npz", save_period=0)
        received = node.listen("state")
        node.send(node.advertise(), tidal_flow(start, stop))
        client.until(lambda: len(received) == 2 * (stop - start))  # noqa: B023
        assert node.stop() == 0
        states += received

    unbroken = [result.state for result in Pipeline(Parameters(path_horizon=0)).run(tidal_flow(0, 25))]
    assert [(s.pattern_id, s.age, round(s.log_likelihood, 3)) for s in states] == [
        (s.pattern_id, s.age, round(s.log_likelihood, 3)) for s in unbroken
    ]


def test_overrides_are_checked_against_the_model(client, tmp_path):
    saved_model(path := tmp_path / "model.npz", frame_duration=0.1, path_horizon=0)
    client.start(model_path=path, max_gap=0.3)
    assert client.until(lambda: f"loaded 2 patterns from {path}" in client.logs())


def test_it_saves_periodically(client, tmp_path):
    path = tmp_path / "model.npz"
    node = client.start(model_path=path, save_period=0.2)
    node.send(node.advertise(), tidal_flow(0, 10))
    assert f"the model is saved to {path}" in client.logs()
    assert f"ihmmgp {VERSION}" in client.logs()
    assert client.until(lambda: path.exists() and load_model(path).filter.pattern_ids.tolist() == [0, 1])


def test_a_copy_has_the_periodic_saves_and_an_exit_leaves_one_whole_file(client, tmp_path):
    saved_model(path := tmp_path / "models/model.npz")
    node = client.start(model_path=path, save_period=0.2)
    node.send(node.advertise(), tidal_flow(10, 12))
    client.until(lambda: watched(path) == 12)
    assert watched(shutil.copy(path, tmp_path / "copy.npz")) == 12
    assert node.stop() == 0
    assert (list(path.parent.iterdir()), watched(path)) == ([path], 12)
    assert not next(load_model(path).run(tidal_flow(12, 13))).frame.starts_episode


def test_it_compacts_the_file_as_its_saves_add_up(client, tmp_path):
    saved_model(path := tmp_path / "model.npz")
    node, sizes, ticks = client.start(model_path=path, save_period=0.01), [0], itertools.count(20)
    publisher = node.advertise()

    def has_shrunk():
        node.send(publisher, [batch_at(next(ticks) / 2)], pause=0.1)
        sizes.append(path.stat().st_size)
        return sizes[-1] < sizes[-2] / 2

    client.until(has_shrunk)
    assert (node.stop(), watched(path) > 10) == (0, True)


def test_a_folder_that_cannot_be_written_is_reported_at_start_and_may_be_mended(client, tmp_path):
    obstacle = tmp_path / "folder"
    obstacle.touch()
    node = client.start(model_path=obstacle / "model.npz")
    node.reports("model", "cannot save the model")  # at start, before there is anything to save
    assert "cannot save the model" in client.logs()
    states = node.listen("state")
    node.send(node.advertise(), stream(0, 2))
    client.until(lambda: len(states) == 4)
    reply = node.call("save", Trigger)
    assert not reply.success
    assert node.reports("model", reply.message)

    obstacle.unlink()
    assert node.call("save", Trigger).success
    assert load_model(obstacle / "model.npz").filter.pattern_ids.tolist() == [0]


def test_it_says_so_if_a_namespace_keeps_the_model_path_from_it(client, tmp_path):
    (tmp_path / "own.yaml").write_text(f"ihmmgp:\n  ros__parameters:\n    model_path: {tmp_path}/m.npz\n")
    reply = client.start("--params-file", tmp_path / "own.yaml").call("save", Trigger)
    assert (reply.success, "model_path" in reply.message) == (False, True)
    assert "model_path is not set, so the model is not saved" in client.logs()


def test_a_frozen_model_recognises_and_its_file_stays_as_it_is(client, tmp_path):
    path = tmp_path / "model.npz"
    saved_model(path, noise_std=1.5)
    written = path.stat().st_mtime_ns
    node = client.start(model_path=path, learn=False, save_period=0.1)
    states = node.listen("state")
    node.send(node.advertise(), [*stream(100, 101, speed=-8.0), *stream(101, 102, speed=30.0)])
    client.until(lambda: len(states) == 4)
    assert [(state.pattern_id, state.pattern_count) for state in states] == [(1, 2)] * 2 + [(0, 2)] * 2
    assert states[-1].novelty > 0.5 > states[0].novelty
    assert node.call("save", Trigger).message == f"learn is false, so {path} is not written"
    assert node.call("reset", Trigger).success
    assert not node.call("save", Trigger).success
    assert node.stop() == 0
    assert path.stat().st_mtime_ns == written


def test_a_damaged_or_mismatched_file_stops_it_and_is_kept(client, tmp_path):
    path = tmp_path / "model.npz"
    whole = saved_model(path)
    assert client.start(model_path=path, length_scale=5).exit_status() == 1
    assert "learned with length_scale = 10.0, not 5.0" in client.logs()
    assert path.read_bytes() == whole

    path.write_bytes(whole[:-100])
    assert client.start(model_path=path).exit_status() == 1
    assert "damaged" in client.logs()
    assert path.read_bytes() == whole[:-100]
