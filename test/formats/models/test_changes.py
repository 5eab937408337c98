import errno
import fcntl
import os
import pickle
import resource
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from support.models import save_three_sites, saved_model, visit, watched
from support.scenes import tidal_flow

from ihmmgp_ros.formats.model_file import ModelFileError, load_model, read_header, take_snapshot
from ihmmgp_ros.formats.models import saved_model as reader
from ihmmgp_ros.formats.models import store as store_module
from ihmmgp_ros.formats.models.archive import Archive, write_archive
from ihmmgp_ros.formats.models.changes import ChangeWriter, changes_path
from ihmmgp_ros.formats.models.lock import ModelInUseError, ModelLock
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.snapshots import Snapshot
from ihmmgp_ros.state import encode
from ihmmgp_ros.traffic import Pipeline


def opened(path, **parameters):
    store = ModelStore(path, "/node")
    return store, store.load(**parameters)


def learn_and_save(store, pipeline, batches):
    list(pipeline.run(batches))
    return store.save_changes(take_snapshot(pipeline, with_transient=False))


def names(path):
    return sorted(file.name for file in path.parent.iterdir() if not file.name.startswith("."))


@pytest.fixture
def path(tmp_path):
    saved_model(tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.fixture
def killed(path):
    """A model of 10 s, with 2 s more in its changes."""
    store, pipeline = opened(path)
    learn_and_save(store, pipeline, tidal_flow(10, 12))
    store.release()
    return path


@pytest.fixture(scope="module")
def three_sites(tmp_path_factory):
    save_three_sites(path := tmp_path_factory.mktemp("sites") / "model.npz")
    return path


@pytest.fixture
def large(three_sites, tmp_path, monkeypatch):
    """A model that counts as large, so that every inactive site stays on disk."""
    for module in (reader, store_module):
        monkeypatch.setattr(module, "SMALL_MODEL", 0)
    shutil.copy(three_sites, tmp_path)
    return tmp_path / "model.npz"


def test_any_sequence_of_changes_reads_back_and_a_moving_buffer_costs_its_new_rows(tmp_path):
    random = np.random.default_rng(0)
    old = {name: random.random((500, 8)) for name in ("buffer", "a", "b")}
    write_archive(Snapshot(old), tmp_path / "model.npz")
    (beside := changes_path(tmp_path / "model.npz")).touch()
    archive = Archive(tmp_path / "model.npz")
    for step in range(121):
        writer = ChangeWriter(beside, archive) if step in (0, 7, 35, 90) else writer  # noqa: F821
        new = {"buffer": np.vstack([old["buffer"][20:], random.random((20, 8))])}
        for name in "abc":
            before = old.get(name, np.zeros((0, 8)))
            kept = before[random.choice([0, 0, 3, len(before)]) :]
            if random.random() < 0.9:
                new[name] = np.vstack([kept, random.random((random.choice([0, 1, 40]), 8))])
        writer.write(new, old)
        np.testing.assert_equal(reader.SavedModel(tmp_path / "model.npz").read()[0], old := new)
    with closing(sqlite3.connect(beside)) as database:
        sizes = database.execute("SELECT length(data) FROM pieces WHERE name = 'buffer'").fetchall()
    assert len(sizes) == 500 / 20 + 1  # the last save swept, and then wrote
    assert max(sizes)[0] < 1.1 * 20 * 8 * 8


@pytest.mark.slow
def test_restarts_with_sites_on_disk_equal_an_unbroken_run(large):
    whole, unbroken = large.read_bytes(), load_model(large)
    for first in (3, 5):
        store, pipeline = opened(large)
        for number in (first, first + 1):
            list(unbroken.run(visit(number)))
            learn_and_save(store, pipeline, visit(number))
            assert watched(large) == sum(site.watched for site in unbroken.sites)
        assert all(callable(site.content) for site in encode(pipeline).stored_parts().values())
        store.save_last(take_snapshot(pipeline))
        store.release()
    resumed, expected = load_model(large).to_arrays(), unbroken.to_arrays()
    assert resumed.keys() == expected.keys()
    for name, array in expected.items():
        for column in array.dtype.names or [...]:
            if array.dtype.kind != "U":
                np.testing.assert_allclose(resumed[name][column], array[column], 1e-3, 1e-3, err_msg=name)
    assert large.read_bytes() == whole


def test_a_site_that_is_retired_after_a_kill_stays_gone(large, caplog):
    learn_and_save(*(first := opened(large)), visit(3)[:10])
    first[0].release()
    store, pipeline = opened(large, sites=[])
    pipeline.learner.site_map.remove(pipeline.learner.site_map.sites[1])
    store.save_last(take_snapshot(pipeline))
    caplog.clear()
    assert [site.site_id for site in load_model(large).sites] == [pipeline.sites[0].site_id, 2]
    assert not caplog.messages


def test_a_site_on_disk_is_described_copied_and_saved_whole(large):
    expected = [site.pattern_ids.tolist() for site in load_model(large).sites]
    store, pipeline = opened(large)
    site = pickle.loads(pickle.dumps(pipeline.learner.site_map.sites[0]))
    large.unlink()
    store.save_changes(take_snapshot(pipeline))
    loaded = load_model(large)
    assert [loaded.site_filter(each.site_id).pattern_ids.tolist() for each in loaded.sites] == expected
    assert site.model.filter.pattern_ids.tolist() == expected[0] == [0, 1]


def test_damage_to_a_site_on_disk_is_found_and_stops_the_saves(large):
    data = bytearray(large.read_bytes())
    data[data.index(b"sites/0/packed") + 5000] ^= 1
    large.write_bytes(data)
    store, pipeline = opened(large)
    while store.unchecked:
        store.check_one_site()
    with pytest.raises(ModelFileError, match=r"damaged.*sites/0/packed"):
        store.save_last(take_snapshot(pipeline))
    with pytest.raises(ModelFileError, match="damaged"):
        load_model(large).site_filter(0)
    assert (large.read_bytes(), names(large)) == (data, ["model.npz"])


def test_a_large_model_that_is_overwritten_in_place_still_saves(large, caplog):
    store, pipeline = opened(large)
    large.write_bytes(b"another")
    beside = learn_and_save(store, pipeline, visit(3)[:10])
    assert (beside.name, watched(beside)) == (
        "model.learned.npz",
        sum(site.watched for site in pipeline.sites),
    )
    assert "sites/0 starts again" in caplog.text


def test_the_latest_save_is_read_and_an_exit_leaves_one_file(killed, caplog):
    assert (watched(killed), names(killed)) == (12, ["model.npz", "model.npz.changes"])
    assert not caplog.messages
    store, pipeline = opened(killed, alpha=2)
    learn_and_save(store, pipeline, tidal_flow(12, 13))
    assert read_header(killed)[0].alpha == 2
    store.save_last(take_snapshot(pipeline))
    assert (watched(killed), names(killed)) == (13, ["model.npz"])


@pytest.mark.parametrize("is_replaced", [False, True])
def test_changes_to_a_file_that_was_moved_away_are_kept_and_not_read(killed, tmp_path, is_replaced):
    (moved := tmp_path / "moved/model.npz").parent.mkdir()
    killed.rename(moved)
    if is_replaced:
        saved_model(fitted := tmp_path / "fitted.npz", seconds=5)
        fitted.rename(killed)
    store = ModelStore(killed, "/node")
    pipeline = store.load() if is_replaced else Pipeline()
    assert learn_and_save(store, pipeline, tidal_flow(20, 21)) == killed
    assert watched(killed) == 1 + 5 * is_replaced
    killed.with_name("model.npz.unmatched.changes").rename(changes_path(moved))
    assert watched(moved) == 12


def test_changes_that_another_node_made_meanwhile_stay(path):
    frozen, pipeline = opened(path)
    learn_and_save(*(other := opened(path)), tidal_flow(10, 12))
    other[0].release()
    beside = learn_and_save(frozen, pipeline, tidal_flow(10, 11))
    assert (watched(path), watched(beside)) == (12, 11)


def test_a_frozen_node_reads_sites_that_another_changes_but_may_not_learn_from_them(large):
    learner = opened(large)
    learn_and_save(*learner, visit(3)[:10])
    frozen, pipeline = opened(large, learn=False)
    learn_and_save(*learner, visit(4)[:10])
    learner[0].release()
    assert pipeline.site_filter(1).pattern_ids.tolist() == learner[1].sites[1].pattern_ids.tolist()
    with pytest.raises(ModelInUseError, match="restart"):
        frozen.claim()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_save_that_was_cut_off_is_rolled_back(killed):
    if not (child := os.fork()):
        database = sqlite3.connect(changes_path(killed))
        database.execute("PRAGMA cache_size = 1")  # so that the file is written before the commit
        database.execute("UPDATE pieces SET data = zeroblob(length(data))")
        os._exit(0)
    os.waitpid(child, 0)
    assert "model.npz.changes-journal" in names(killed)
    assert watched(killed) == 12


def test_a_model_that_was_reset_while_frozen_is_kept_with_its_changes(killed):
    store, pipeline = opened(killed)
    store.is_outdated = True
    learn_and_save(store, pipeline.successor(), tidal_flow(20, 21))
    assert (watched(killed.with_name("model.before-reset.npz")), watched(killed)) == (12, 1)


def test_the_changes_are_as_private_as_the_model_and_a_full_disk_loses_nothing(killed):
    killed.chmod(0o600)
    store, pipeline = opened(killed)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (changes_path(killed).stat().st_size, limits[1]))
    try:
        with pytest.raises(ModelFileError, match="cannot save"):
            learn_and_save(store, pipeline, tidal_flow(12, 14))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert watched(killed) == 12
    assert watched(learn_and_save(store, pipeline, [])) == 14
    assert changes_path(killed).stat().st_mode & 0o777 == 0o600


def test_damaged_changes_are_refused(killed):
    with closing(sqlite3.connect(beside := changes_path(killed))) as database, database:
        database.execute("UPDATE pieces SET start = start + 8 WHERE name = 'sites/0/stats/frames'")
    with pytest.raises(ModelFileError, match=r"model\.npz\.changes is damaged"):
        load_model(killed)
    beside.write_bytes(beside.read_bytes()[:10_000])
    with pytest.raises(ModelFileError, match=r"model\.npz\.changes is damaged"):
        load_model(killed)


def test_on_nfs_another_user_gets_the_lock_only_once_its_holder_is_gone(path, monkeypatch):
    def flock(file, operation):  # as flock(2) describes it for NFS
        if operation & fcntl.LOCK_EX and not file.writable():
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        local_flock(file, operation)

    local_flock, (first, second) = fcntl.flock, (ModelLock(path, name) for name in ("/first", "/second"))
    first.acquire()
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(os, "access", lambda file, _: file.is_dir())
    with pytest.raises(ModelInUseError, match="/first"):
        second.acquire()
    first._file.close()  # as a kill does
    second.acquire()
    assert "/second" in path.with_name(".model.npz.lock").read_text()
    second.release()


def test_a_model_with_dense_blocks_keeps_its_counts_through_a_save(path):
    with np.load(path) as file:
        arrays = dict(file)
    sparse = {name: arrays.pop(name) for name in list(arrays) if name.startswith("validator/lanes/blocks/")}
    assert sparse
    for name, entries in sparse.items():
        arrays[name.replace("entries", "counts")] = counts = np.zeros((64, 64, 1), np.uint8)
        counts.put(entries["place"], entries["count"])
    np.savez(path, **arrays)
    learn_and_save(*opened(path), [])
    saved = load_model(path).to_arrays()
    np.testing.assert_equal({name: saved[name] for name in sparse}, sparse)


def test_a_site_that_is_no_longer_nearby_leaves_memory(large):
    store, pipeline = opened(large)
    first, second = (pipeline.learner.site_map.sites[site_id].stored for site_id in (0, 1))
    store.prefetch({first})
    assert first.read() is first.read()
    store.prefetch({second})
    assert first.read() is not first.read()
