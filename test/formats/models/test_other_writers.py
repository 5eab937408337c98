"""A node never overwrites a model file that somebody else wrote, and loses nothing to them."""

import errno
import fcntl
import os
import shutil

import pytest
from support.models import (
    learn_and_save,
    names,
    opened,
    saved_model,
    visit,
    watched,
)
from support.scenes import tidal_flow

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.formats.models.lock import ModelInUseError, ModelLock
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.traffic import Pipeline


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


EMPTY = take_snapshot(Pipeline())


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
