"""The store behind the node's saves. Its one file may be copied, restored or cut off at any moment."""

import errno
import fcntl
import os
import pickle
import resource
import shutil
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.models import (
    learn_and_save,
    opened,
    read_as_another_user,
    save_three_sites,
    saved_model,
    visit,
    watched,
)
from support.scenes import stream, tidal_flow

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.formats.models import saved_model as reader
from ihmmgp_ros.formats.models.lock import ModelInUseError, ModelLock
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.traffic import Pipeline


def names(path):
    return sorted(file.name for file in path.parent.iterdir() if not file.name.endswith(".lock"))


@contextmanager
def files_up_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.fixture
def path(tmp_path):
    saved_model(tmp_path / "model.npz")
    return tmp_path / "model.npz"


@pytest.fixture(scope="module")
def three_sites(tmp_path_factory):
    save_three_sites(path := tmp_path_factory.mktemp("sites") / "model.npz")
    return path


@pytest.fixture
def large(three_sites, tmp_path, monkeypatch):
    """A model that counts as large, so that every inactive site stays on disk."""
    monkeypatch.setattr(reader, "FITS_IN_MEMORY", 0)
    shutil.copy(three_sites, tmp_path)
    return tmp_path / "model.npz"


def test_a_save_only_appends_and_numpy_reads_the_latest(path):
    before, (store, pipeline) = path.read_bytes(), opened(path)
    learn_and_save(store, pipeline, tidal_flow(10, 12))
    assert (path.read_bytes()[: len(before)], names(path), watched(path)) == (before, ["model.npz"], 12)
    with np.load(path) as arrays:
        assert (arrays["format_version"], arrays["site_map/frames"]) == (5, 24)
        assert arrays.zip.testzip() is None
        assert {type(arrays[name]) for name in arrays} == {np.ndarray}


def test_a_copy_that_ends_anywhere_has_every_save_that_had_finished(path, tmp_path):
    (store, pipeline), ends = opened(path), {path.stat().st_size: 10}
    for second in (10, 11, 12):
        learn_and_save(store, pipeline, tidal_flow(second, second + 1))
        ends[path.stat().st_size] = second + 1
    whole, copy = path.read_bytes(), tmp_path / "copy.npz"

    def check(size):
        copy.write_bytes(whole[:size])
        assert watched(copy) == ends[max(end for end in ends if end <= size)]

    given(st.integers(min(ends), max(ends)))(check)()
    for end in list(ends)[1:]:
        for size in (end - 76, end - 12, end - 1, end):  # in and around the seal
            check(size)


def test_after_a_kill_during_a_save_anybody_reads_it_and_the_next_node_goes_on(path, caplog):
    learn_and_save(*(first := opened(path)), tidal_flow(10, 12))
    finished = path.stat().st_size
    learn_and_save(*first, tidal_flow(12, 14))
    first[0].release()
    os.truncate(path, (finished + path.stat().st_size) // 2)
    torn = path.read_bytes()
    assert read_as_another_user(path) == 12
    learn_and_save(*opened(path), tidal_flow(12, 13))
    assert "ends in an unfinished save" in caplog.text
    assert (watched(path), path.read_bytes()[: len(torn)]) == (13, torn)


@pytest.mark.parametrize("back_up", [shutil.copy, os.link, os.rename])
def test_a_backup_stays_as_it_was_and_putting_it_back_rolls_back(path, back_up):
    store, pipeline = opened(path)
    learn_and_save(store, pipeline, tidal_flow(10, 12))
    back_up(path, backup := path.with_name("backup.npz"))
    assert learn_and_save(store, pipeline, tidal_flow(12, 14)) == path
    store.release()
    assert (watched(backup), watched(path)) == (12, 14)
    shutil.copy(backup, path)
    assert watched(path) == 12


def test_a_full_disk_loses_nothing_and_a_save_needs_no_room_for_a_second_copy(path):
    before, (store, pipeline) = path.read_bytes(), opened(path)
    with files_up_to(len(before) + 1000), pytest.raises(ModelFileError, match="cannot save"):
        learn_and_save(store, pipeline, tidal_flow(10, 12))
    assert path.read_bytes() == before
    with files_up_to(len(before) * 5 // 4):
        assert watched(learn_and_save(store, pipeline, [])) == 12


@pytest.mark.slow
def test_a_save_writes_the_new_snippets_and_not_their_whole_tile(tmp_path):
    list((pipeline := Pipeline()).run(stream(0, 200)[::2]))
    save_model(pipeline, path := tmp_path / "model.npz")
    store, pipeline = opened(path)
    before = path.stat().st_size
    learn_and_save(store, pipeline, stream(200, 210)[::2])
    with np.load(path) as arrays:
        tiles = [entry for entry in arrays.zip.infolist() if "/tiles/" in entry.filename]
    written = sum(entry.file_size for entry in tiles if entry.header_offset >= before)
    assert 0 < written < sum(entry.file_size for entry in tiles) / 5


def test_compaction_keeps_all_but_the_dead_bytes_and_readers_go_on(large):
    store, pipeline = opened(large)
    frozen, size = load_model(large, learn=False), large.stat().st_size
    large.chmod(0o640)
    for number in range(3, 40):
        list(pipeline.run(visit(number)[:5]))
        store.save(take_snapshot(pipeline))
        if store.is_bloated:
            break
    expected, bloated = load_model(large).to_arrays(), large.stat().st_size
    assert store.is_bloated
    store.compact()
    assert size / 2 < large.stat().st_size < bloated / 2
    assert (large.stat().st_mode & 0o777, names(large), store.is_bloated) == (0o640, ["model.npz"], False)
    np.testing.assert_equal(load_model(large).to_arrays(), expected)
    assert frozen.site_filter(0).pattern_ids.tolist() == [0, 1]
    assert watched(learn_and_save(store, pipeline, [])) == sum(site.watched for site in pipeline.sites)


def test_a_compaction_that_fails_or_is_called_off_changes_nothing(path, caplog):
    before, (store, _) = path.read_bytes(), opened(path)
    with files_up_to(len(before) // 2):
        store.compact()
    assert "cannot be compacted" in caplog.text
    inode, store.is_closing = path.stat().st_ino, True
    store.compact()
    assert (path.read_bytes(), path.stat().st_ino, names(path)) == (before, inode, ["model.npz"])


@pytest.mark.slow
def test_restarts_with_sites_on_disk_equal_an_unbroken_run(large):
    unbroken = load_model(large)
    for first in (3, 5):
        store, pipeline = opened(large)
        for number in (first, first + 1):
            list(unbroken.run(visit(number)))
            learn_and_save(store, pipeline, visit(number))
            assert watched(large) == sum(site.watched for site in unbroken.sites)
        stored = [site.stored for site in pipeline.learner.site_map.sites.values() if site.stored]
        assert [site.arrays for site in stored] == [None, None]
        store.save(take_snapshot(pipeline))
        store.release()
    resumed, expected = load_model(large).to_arrays(), unbroken.to_arrays()
    assert resumed.keys() == expected.keys()
    for name, array in expected.items():
        for column in array.dtype.names or [...]:
            if array.dtype.kind != "U":
                np.testing.assert_allclose(resumed[name][column], array[column], 1e-3, 1e-3, err_msg=name)


def test_a_site_that_is_retired_after_a_kill_stays_gone(large, caplog):
    learn_and_save(*(first := opened(large)), visit(3)[:10])
    first[0].release()
    store, pipeline = opened(large, sites=[])
    pipeline.learner.site_map.remove(pipeline.learner.site_map.sites[1])
    store.save(take_snapshot(pipeline))
    caplog.clear()
    assert [site.site_id for site in load_model(large).sites] == [pipeline.sites[0].site_id, 2]
    assert not caplog.messages


def test_a_site_on_disk_is_described_copied_and_saved_whole(large):
    expected = [site.pattern_ids.tolist() for site in load_model(large).sites]
    store, pipeline = opened(large)
    site = pickle.loads(pickle.dumps(pipeline.learner.site_map.sites[0]))
    large.unlink()
    store.save(take_snapshot(pipeline))
    loaded = load_model(large)
    assert [loaded.site_filter(each.site_id).pattern_ids.tolist() for each in loaded.sites] == expected
    assert site.model.filter.pattern_ids.tolist() == expected[0] == [0, 1]


def test_damage_to_a_site_on_disk_is_found_and_never_copied_as_sound(large):
    data = bytearray(large.read_bytes())
    data[data.index(b"sites/0/model/packed") + 5000] ^= 1
    large.write_bytes(data)
    store, pipeline = opened(large)
    with pytest.raises(ModelFileError, match=r"damaged.*sites/0/model/packed"):
        store.prefetch(set())
    with pytest.raises(ModelFileError, match="damaged"):
        save_model(pipeline, large.with_name("other.npz"))
    store.compact()
    assert (large.read_bytes(), names(large)) == (data, ["model.npz"])


def test_a_large_model_that_is_overwritten_at_once_is_never_saved_without_its_sites(large, tmp_path):
    (store, pipeline), loaded = opened(large), load_model(large)
    saved_model(other := tmp_path / "other/model.npz")
    shutil.copyfile(other, large)
    for attempt in (
        lambda: learn_and_save(store, pipeline, []),
        lambda: save_model(loaded, tmp_path / "saved.npz"),
        lambda: list(loaded.run(visit(3))),
    ):
        with pytest.raises(ModelFileError, match="overwritten while in use"):
            attempt()
    assert (large.read_bytes(), names(large)) == (other.read_bytes(), ["model.npz", "other"])


@pytest.mark.parametrize("put", [os.rename, shutil.copyfile])
@pytest.mark.parametrize("has_compacted", [False, True])
def test_a_large_model_that_is_replaced_is_saved_whole_beside_it(large, tmp_path, put, has_compacted):
    store, pipeline = opened(large)
    store.prefetch(set())  # as a node does at once
    if has_compacted:
        learn_and_save(store, pipeline, visit(4)[:10])
        store.compact()
    saved_model(other := tmp_path / "other.npz")
    put(other, large)
    beside = load_model(learn_and_save(store, pipeline, visit(3)[:10]))
    assert [len(beside.site_filter(site_id).pattern_ids) for site_id in range(3)] == [2, 2, 2]
    assert watched(large) == 10


def test_a_file_that_is_overwritten_during_a_save_costs_the_node_nothing(path, monkeypatch):
    def fsync(_):
        monkeypatch.undo()
        path.write_bytes(b"another")

    store, pipeline = opened(path)
    monkeypatch.setattr(os, "fsync", fsync)
    beside = learn_and_save(store, pipeline, tidal_flow(10, 12))
    assert (beside.name, watched(beside), path.read_bytes()) == ("model.learned.npz", 12, b"another")


def test_a_frozen_node_reads_on_while_another_learns_and_never_undoes_that(large):
    frozen, pipeline = opened(large, learn=False)
    learn_and_save(*(other := opened(large)), visit(4)[:10])
    other[0].release()
    learned = large.read_bytes()
    assert pipeline.site_filter(1).pattern_ids.tolist() == [2, 3]
    pipeline.learn = True
    assert learn_and_save(frozen, pipeline, visit(3)[:10]).name == "model.learned.npz"
    assert large.read_bytes() == learned


def test_a_site_that_is_no_longer_nearby_leaves_memory(large):
    store, pipeline = opened(large)
    first, second = (pipeline.learner.site_map.sites[site_id].stored for site_id in (0, 1))
    store.prefetch({first})
    assert first.read() is first.read()
    store.prefetch({second})
    assert first.read() is not first.read()


def test_a_change_to_a_site_out_of_view_is_saved(three_sites, tmp_path):
    store, pipeline = opened(path := tmp_path.joinpath(shutil.copy(three_sites, tmp_path)))
    site_map = pipeline.learner.site_map
    site_map.move(site_map.sites[0], 5 + 0j)
    store.save(take_snapshot(pipeline))
    assert load_model(path, sites=[]).sites[0].centre == (5, 0)


EMPTY = take_snapshot(Pipeline())


@pytest.fixture
def store(path):
    store = ModelStore(path, "/first")
    store.claim()
    store.load()
    yield store
    store.release()


@pytest.mark.parametrize("change", [os.utime, lambda path: path.chmod(0o600), os.unlink])
def test_a_change_that_leaves_nothing_to_lose_needs_no_fallback(store, path, change):
    change(path)
    assert [store.save(EMPTY), store.save(EMPTY)] == [path, path]


def test_a_half_copied_file_stays_and_so_does_one_put_on_the_fallback(store, path):
    path.write_bytes(half := path.read_bytes()[:1000])
    beside = store.save(EMPTY)
    assert store.save(EMPTY) == beside == path.with_name("model.learned.npz")
    saved_model(beside)
    assert store.save(EMPTY).name == "model.learned-2.npz"
    assert (path.read_bytes(), watched(beside)) == (half, 10)


def test_a_file_that_comes_while_the_draft_is_written_stays(store, path, monkeypatch):
    def fsync(_):
        monkeypatch.undo()
        other.rename(path)

    saved_model(other := path.with_name("other.npz"), seconds=5)
    path.unlink()
    monkeypatch.setattr(os, "fsync", fsync)
    assert (watched(store.save(EMPTY)), watched(path)) == (0, 5)


def test_a_model_that_was_reset_while_frozen_is_kept_by_the_next_save(store, path):
    whole, store.is_outdated = path.read_bytes(), True
    store.save(EMPTY)
    store.save(EMPTY)
    assert [file.read_bytes() for file in path.parent.glob("*before-reset*")] == [whole]


def test_a_lock_that_was_deleted_is_taken_again(store, path):
    path.with_name(".model.npz.lock").unlink()
    store.save(EMPTY)
    with pytest.raises(ModelInUseError, match="/first"):
        ModelStore(path, "/second").claim()


def test_a_node_that_could_not_claim_saves_beside_the_one_that_did(tmp_path):
    (folder := tmp_path / "folder").touch()
    early, late = (ModelStore(folder / "model.npz", name) for name in ("/early", "/late"))
    with pytest.raises(ModelFileError, match="cannot save"):
        early.claim()
    folder.unlink()
    late.claim()
    assert [each.save(EMPTY).name for each in (early, late)] == ["model.learned.npz", "model.npz"]
    late.release()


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
