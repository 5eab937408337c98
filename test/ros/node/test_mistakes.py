"""An operator's ordinary mistakes, none of which may cost a model."""

import os
import pty
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from std_srvs.srv import Trigger
from support.live import RunningNode
from support.models import learn_and_save, opened, save_three_sites, saved_model, visit, watched
from support.scenes import stream

from ihmmgp_ros.formats.model_file import load_model

FORMAT_1 = Path(__file__).parents[2] / "fixtures/model_format_1.npz"
EVERY_MODEL_IS_LARGE = "from ihmmgp_ros.formats.models import saved_model; saved_model.FITS_IN_MEMORY = 0"


@pytest.fixture
def path(tmp_path):
    saved_model(tmp_path / "models/model.npz")
    return tmp_path / "models/model.npz"


def feeder(node):
    """Return a function that sends the node one more second of traffic, and returns the last state."""
    states, publisher = node.listen("state"), node.advertise()

    def feed():
        start, wanted = 10 + len(states) / 2, len(states) + 2
        node.send(publisher, stream(start, start + 1))
        return node.client.until(lambda: states[wanted - 1 :])[0]

    return feed


def set_learn(node, *, learn):
    request = SetParameters.Request(parameters=[Parameter("learn", value=learn).to_parameter_msg()])
    return node.call("set_parameters", SetParameters, request).results[0]


def names(path):
    return sorted(file.name for file in path.parent.iterdir())


def test_each_reset_keeps_the_old_model_and_no_id_returns(client, path):
    node = client.start(model_path=path)
    feed, ids = feeder(node), []
    for kept, seconds in (("model.before-reset.npz", 11), ("model.before-reset-2.npz", 1)):
        ids.append(feed().pattern_id)
        assert node.call("reset", Trigger).message.endswith(f"kept as {path.with_name(kept)}")
        assert watched(path.with_name(kept)) == seconds
        assert node.call("save", Trigger).success
    ids.append(feed().pattern_id)
    assert node.stop() == 0
    assert (ids, load_model(path).sites[0].site_id) == ([0, 2, 3], 2)
    assert (watched(path.with_name("model.before-reset.npz")), watched(path)) == (11, 1)


def test_a_second_learner_is_refused_until_the_first_is_killed_and_frozen_nodes_share(client, path, tmp_path):
    (link := tmp_path / "link.npz").symlink_to(path)
    first, frozen = client.start(model_path=path), client.start(model_path=path, learn=False)
    first.settle()
    assert client.start(model_path=link).exit_status() == 1
    holder = f"{first.name} (process {first.process.pid}"
    assert holder in client.logs()
    assert holder in set_learn(frozen, learn=True).reason

    first.stop(signal.SIGKILL)
    assert set_learn(frozen, learn=True).successful
    assert frozen.stop() == 0
    assert names(path) == ["model.npz"]


def test_freezing_saves_a_last_time_and_lets_the_file_go(client, path):
    node = client.start(model_path=path, save_period=0)
    feed = feeder(node)
    feed()
    assert set_learn(node, learn=False).successful
    client.until(lambda: names(path) == ["model.npz"])
    feed()
    assert node.stop() == 0
    assert watched(path) == 11


def test_a_model_that_is_copied_onto_the_path_stays(client, path, tmp_path):
    node = client.start(model_path=path)
    feeder(node)()
    fitted = saved_model(tmp_path / "fitted.npz", seconds=20)
    shutil.copyfile(tmp_path / "fitted.npz", path)
    assert node.stop() == 0
    assert (path.read_bytes(), watched(beside := path.with_name("model.learned.npz"))) == (fitted, 11)
    assert f"changed from outside, so it stays as it is, and this node saves to {beside}" in client.logs()


def test_a_protected_model_stays_and_the_file_beside_it_is_as_private(client, path):
    path.chmod(0o400)
    whole, node = path.read_bytes(), client.start(model_path=path)
    node.reports("model", "write-protected")
    feeder(node)()
    assert node.stop() == 0
    beside = path.with_name("model.learned.npz")
    assert (path.read_bytes(), watched(beside)) == (whole, 11)
    assert [file.stat().st_mode & 0o777 for file in (path, beside)] == [0o400, 0o600]


def test_a_link_a_mode_and_a_file_of_format_1_outlast_a_save(client, path, tmp_path):
    shutil.copyfile(FORMAT_1, path)
    path.chmod(0o640)
    (link := tmp_path / "link.npz").symlink_to(path)
    assert client.start(model_path=link).call("save", Trigger).success
    assert (link.is_symlink(), path.stat().st_mode & 0o777, np.load(path)["format_version"]) == (
        True,
        0o640,
        7,
    )
    assert path.with_name("model.format1.npz").read_bytes() == FORMAT_1.read_bytes()


def test_it_saves_when_its_terminal_closes(client, path):
    ours, theirs = pty.openpty()
    namespace = f"/hangup_{os.getpid()}"
    arguments = ["-r", f"__ns:={namespace}", "-r", "/tracks:=tracks", "-p", f"model_path:={path}"]
    command = ["setsid", "--ctty", sys.executable, "-m", "ihmmgp_ros", "node", "--ros-args", *arguments]
    settings = ["env", "--default-signal=HUP", "PYTHONUNBUFFERED=1"]
    process = subprocess.Popen([*settings, *command], stdin=theirs, stdout=theirs, stderr=theirs)
    client.stack.callback(process.wait)
    client.stack.callback(process.kill)
    os.close(theirs)
    node = RunningNode(client, process, namespace)
    feeder(node)()
    os.close(ours)
    assert (node.exit_status(), watched(path)) == (0, 11)


def test_with_no_room_nothing_is_reset_or_lost(client, path):
    whole, node = path.read_bytes(), client.start(model_path=path)
    feeder(node)()
    limits = resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (len(whole) // 2, limits[1]))
    assert "nothing was reset" in node.call("reset", Trigger).message
    assert not node.call("save", Trigger).success
    assert (path.read_bytes(), names(path)) == (whole, [".model.npz.lock", "model.npz"])

    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, limits)
    assert node.stop() == 0
    assert watched(path) == 11


def test_an_exit_with_room_for_the_knowledge_alone_loses_nothing(client, path):
    store, pipeline = opened(trial := Path(shutil.copy(path, path.with_name("trial.npz"))))
    learn_and_save(store, pipeline, stream(10, 11))
    node = client.start(model_path=path)
    feeder(node)()
    resource.prlimit(node.process.pid, resource.RLIMIT_FSIZE, (trial.stat().st_size + 10_000,) * 2)
    assert (node.stop(), watched(path)) == (0, 11)
    assert np.load(path)["lacks_transient"]


def test_a_large_model_that_is_overwritten_loses_none_of_its_sites(client, path):
    other = path.read_bytes()
    save_three_sites(path)
    node = client.start(model_path=path, setup=EVERY_MODEL_IS_LARGE)
    states, publisher = node.listen("state"), node.advertise()
    node.settle()
    path.write_bytes(other)
    node.send(publisher, visit(3)[:10])
    client.until(lambda: len(states) == 4)
    assert (node.stop(), path.read_bytes()) == (0, other)
    beside = load_model(path.with_name("model.learned.npz"))
    assert [len(beside.site_filter(site_id).pattern_ids) for site_id in range(3)] == [2, 2, 2]


def test_a_damaged_site_of_a_large_model_ends_in_an_error_and_no_model_without_it(client, path):
    save_three_sites(path)
    data = bytearray(path.read_bytes())
    data[data.index(b"sites/0/model/packed") + 5000] ^= 1
    path.write_bytes(data)
    assert client.start(model_path=path, setup=EVERY_MODEL_IS_LARGE).exit_status() == 1
    assert "damaged" in client.logs()
    assert "Traceback" not in client.logs()
    assert (path.read_bytes(), names(path)) == (data, ["model.npz"])
