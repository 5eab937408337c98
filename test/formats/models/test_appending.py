"""A node's saves append to one file, which may be copied, restored or cut off at any moment."""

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
    names,
    opened,
    read_as_another_user,
    visit,
    watched,
)
from support.saving import after
from support.scenes import stream, tidal_flow

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.traffic import Pipeline


@contextmanager
def files_up_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_save_only_appends_and_numpy_reads_the_latest(path):
    before, (store, pipeline) = path.read_bytes(), opened(path)
    learn_and_save(store, pipeline, tidal_flow(10, 12))
    assert (path.read_bytes()[: len(before)], names(path), watched(path)) == (before, ["model.npz"], 12)
    with np.load(path) as arrays:
        assert (arrays["format_version"], arrays["site_map/frames"]) == (7, 24)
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
    save_model(after(Pipeline(), stream(0, 200)[::5]), path := tmp_path / "model.npz")
    store, pipeline = opened(path)
    before = path.stat().st_size
    learn_and_save(store, pipeline, stream(200, 210)[::5])
    with np.load(path) as arrays:
        tiles = [entry for entry in arrays.zip.infolist() if "/tiles/" in entry.filename]
    written = sum(entry.file_size for entry in tiles if entry.header_offset >= before)
    assert 0 < written < sum(entry.file_size for entry in tiles) / 5


def test_compaction_keeps_all_but_the_dead_bytes_and_readers_go_on(large):
    store, pipeline = opened(large)
    frozen, size = load_model(large, learn=False), large.stat().st_size
    large.chmod(0o640)
    for number in range(3, 40):
        after(pipeline, visit(number)[:5])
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
            after(unbroken, visit(number))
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
