"""The files that releases wrote open whole. test/fixtures/README.md says what each has learned."""

import ast
import json
import os
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support.learned import fixed_plan, fixed_plan_run
from support.models import (
    FIXTURES,
    learn_and_save,
    opened,
    read_as_another_user,
    released,
    rewrite,
    visit,
    watched,
)
from support.saving import loaded, loaded_arrays, saved_arrays
from support.scenes import intersection, tidal_flow, town

from ihmmgp_ros.arrays import unnest
from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.traffic import Parameters, Pipeline
from ihmmgp_ros.traffic.paths.network import layers_of

OLD_NETWORKS = ("paths/residual/", "paths/modes/", "paths/queue/", "paths/frame_smoother/")


def as_format_3(pipeline):
    """Return its arrays under the names that format 3 had."""
    arrays = {}
    for name, array in pipeline.to_arrays().items():
        name = re.sub(r"(/tiles/.*)/\d+$", r"\1/snippets", name.replace("/model/", "/"))
        name = re.sub(r"/blocks/.*", r"\g<0>/entries", name)
        arrays[name] = np.concatenate([arrays[name], array]) if name in arrays else array
    return arrays


def stored_in_format_3(path):
    """Return the bytes of each array in a file, read with numpy alone."""
    stored = {}
    with np.load(path) as arrays:
        for name in set(arrays) - {"format_version", "written_by", "parameters", "lacks_transient"}:
            if not name.endswith("/packed"):
                stored[name.removeprefix("transient/")] = arrays[name].tobytes()
                continue
            layouts, _, data = arrays[name].tobytes().partition(b"\n")
            for own, dtype, shape in json.loads(layouts):
                size = np.zeros(shape, np.lib.format.descr_to_dtype(ast.literal_eval(dtype))).nbytes
                stored[name.removesuffix("packed") + own], data = data[:size], data[size:]
    return {
        name: data
        for name, data in stored.items()
        if not (name.endswith("@order") or name.startswith(OLD_NETWORKS))
    }


@pytest.fixture
def killed(tmp_path):
    """A node's model of 25.5 s, with 24 s more in its changes."""
    return released("3_node", tmp_path)


def test_a_model_of_format_1_opens_whole_and_carries_on():
    fixture = FIXTURES / "model_format_1.npz"
    pipeline = load_model(fixture)
    assert pipeline.parameters == Parameters(noise_std=1.5, region=[-50, -50, 50, 50])
    now = pipeline.to_arrays()
    with np.load(fixture) as stored:
        for name in (name for name in stored if name.startswith(("filter/", "age_frames"))):
            np.testing.assert_equal(now[f"sites/0/model/{name}"], stored[name])
        for name in ("0/sums", "0/keys", "1/sums", "1/frames"):
            np.testing.assert_equal(
                now[f"sites/0/model/occupancy/patterns/{name}"], stored[f"occupancy/{name}"]
            )
        np.testing.assert_equal(now["sites/0/model/history/pattern_ids"], stored["forecast/pattern_ids"][:84])
        snippets = np.concatenate(list(unnest("paths/tiles", now).values()))
        for name in set(snippets.dtype.names) - {"site", "class"}:
            np.testing.assert_equal(snippets[name], stored[f"paths/snippets/{name}"])
    assert pipeline.field(1).velocities[:, 0] == pytest.approx(-8, abs=1.5)

    results = list(pipeline.run(tidal_flow(42, 47)))
    assert [(r.state.pattern_id, r.state.age) for r in results[::3]] == [(0, 2.5), (0, 4), (1, 0.5), (1, 2)]
    assert results[0].forecast.probabilities.argmax(axis=1).tolist() == [0, 0, 1, 0, 0, 0]


@pytest.mark.slow
def test_a_model_of_format_1_stays_one_site_and_is_kept_when_saved_over(tmp_path):
    path = Path(shutil.copy(FIXTURES / "model_format_1.npz", tmp_path / "model.npz"))
    save_model(load_model(path, region=[]), path)
    assert (tmp_path / "model.format1.npz").read_bytes() == (FIXTURES / "model_format_1.npz").read_bytes()
    pipeline = load_model(path, path_horizon=0)
    assert {result.site_id for result in pipeline.run(town([(0, 0), (200, 0)], 70))} == {0}
    assert len(pipeline.sites) == 1


def test_a_model_of_format_2_opens_whole_and_is_kept_when_saved_over(tmp_path, caplog):
    path = Path(shutil.copy(FIXTURES / "model_format_2.npz", tmp_path / "model.npz"))
    pipeline = load_model(path)
    assert not caplog.messages

    def values(arrays):
        columns = (array[name] for array in arrays for name in array.dtype.names or [...])
        return {value for column in columns for value in column.ravel().tolist()}

    left_out = (
        "format_version",
        "parameters",
        "paths/recent/",
        "paths/habits/",
        "paths/log_scales",
        "survey/crossings/earlier/",
        "trail/ids",
    )
    names_of_parts = ("/blocks", "atlas/sites/id")
    now = values(pipeline.to_arrays().values())
    now |= {part for value in now if isinstance(value, complex) for part in (value.real, value.imag)}
    with np.load(path) as stored:
        kept = [name for name in stored if not (name.startswith(left_out) or name.endswith(names_of_parts))]
        assert [name for name in kept if not values([stored[name]]) <= now] == []
    assert [site.pattern_ids.tolist() for site in pipeline.sites] == [[0, 1], [2, 3]]
    assert [result.state.pattern_id for result in pipeline.run(tidal_flow(64, 66))] == [0, 0, 1, 1]
    save_model(pipeline, path)
    assert (tmp_path / "model.format2.npz").read_bytes() == (FIXTURES / "model_format_2.npz").read_bytes()


def test_a_model_of_format_4_keeps_all_but_its_networks_and_is_kept_when_saved_over(tmp_path, caplog):
    before = (path := released("4", tmp_path)).read_bytes()
    pipeline = load_model(path)
    assert not caplog.messages
    save_model(pipeline, path)
    assert (tmp_path / "model.format4.npz").read_bytes() == before
    with np.load(tmp_path / "model.format4.npz") as old, np.load(path) as new:
        tiles = [name for name in old if name.startswith("paths/tiles/")]
        assert tiles
        np.testing.assert_equal({name: new[name] for name in tiles}, {name: old[name] for name in tiles})
    assert [(site.pattern_ids.tolist(), site.watched) for site in pipeline.sites] == [([0, 1], 22)]
    assert [result.frame.starts_episode for result in pipeline.run(tidal_flow(22, 23))] == [False] * 2


@pytest.mark.parametrize("version", ["5", "6"])
def test_a_model_with_a_network_carries_on_with_its_own(tmp_path, caplog, version):
    pipeline = load_model(path := released(version, tmp_path))
    assert not caplog.messages
    now = saved_arrays(pipeline, "paths/network/")
    layers = layers_of(now["paths/network/weights"])
    for name in ("snippets/own", "others/own", "first"):
        assert not layers[name][13:15].any()
        layers[name] = np.delete(layers[name], [13, 14], axis=0)
    with np.load(path) as old:
        np.testing.assert_equal(
            np.concatenate([*map(np.ravel, layers.values())]), old["paths/network/weights"]
        )
        np.testing.assert_equal(now["paths/network/calibration"], old["paths/network/calibration"])
    np.testing.assert_equal(now["paths/network/anchor"], now["paths/network/weights"])
    assert [(site.pattern_ids.tolist(), site.watched) for site in pipeline.sites] == [([0, 1], 22)]
    assert [result.frame.starts_episode for result in pipeline.run(tidal_flow(22, 23))] == [False] * 2


@pytest.mark.slow
def test_the_network_is_trained_on_the_snippets_of_an_earlier_model():
    pretrained = saved_arrays(Pipeline(), "paths/network/")
    arrays = saved_arrays(loaded(fixed_plan_run().model)) | pretrained
    batches = fixed_plan().late[:120]
    later = {
        (name, b.stamp_ns - 5 * 10**9): at
        for b in batches
        for name, at in zip(b.ids, b.positions, strict=True)
    }

    def error(pipeline):
        pipeline.learn = False
        ends = (
            (name, stamp_ns, path[10])
            for paths in (result.paths for result in pipeline.run(batches))
            for name, stamp_ns, mode, path in zip(
                paths.track_ids, paths.stamps_ns, paths.modes, paths.positions, strict=True
            )
            if mode == 0
        )
        return np.mean([np.hypot(*(end - later[name, ns])) for name, ns, end in ends if (name, ns) in later])

    assert error(loaded_arrays(arrays | {"format_version": 4})) < 0.95 * error(loaded_arrays(arrays))


@pytest.mark.parametrize(
    ("name", "sites"),
    [
        ("3_pole", [([0, 1, 2, 3, 4], 300, 9)]),
        ("3_drive", [([0, 1], 43.5, 0), ([2, 3, 4], 55.5, 0), ([5, 6, 7, 8], 76.5, 0)]),
        ("3_node", [([0, 1], 26, 0), ([2, 3], 12.5, 0), ([4, 5], 11, 0)]),
    ],
)
def test_a_model_of_format_3_has_the_sites_that_its_release_found(tmp_path, name, sites):
    found = load_model(released(name, tmp_path)).sites
    assert [(site.pattern_ids.tolist(), site.watched, len(site.stop_lines)) for site in found] == sites


@pytest.mark.parametrize(("name", "whole"), [("3_pole",) * 2, ("3_drive",) * 2, ("3_node", "3_node_whole")])
def test_every_array_of_format_3_is_loaded_and_saved_again(tmp_path, caplog, name, whole):
    stored = stored_in_format_3(released(whole, tmp_path))
    unused = re.compile(r"cycle/skill/open|signals/(alignment|.*/(gives_way|pattern_id|occupied)$)")
    stored = {name: data for name, data in stored.items() if not unused.search(name)}
    pipeline = load_model(released(name, tmp_path))
    assert not caplog.messages
    save_model(pipeline, tmp_path / "saved.npz")
    for arrays in map(as_format_3, (pipeline, load_model(tmp_path / "saved.npz"))):
        assert [name for name, data in stored.items() if arrays[name].tobytes() != data] == []
        added = {name for name, array in arrays.items() if name not in stored and np.count_nonzero(array)}
        added = {
            name for name in added if not re.search(r"^paths/network/|/(is_labelled|is_solid|age)$", name)
        }
        assert [name for name in added if not unused.search(name)] == []


def test_the_first_save_leaves_one_file_and_keeps_both_for_the_earlier_release(killed):
    before = {file.name: file.read_bytes() for file in killed.parent.iterdir()}
    store, pipeline = opened(killed)
    learn_and_save(store, pipeline, visit(4)[:10])
    store.release()
    assert watched(killed) == sum(site.watched for site in pipeline.sites) > 49.5
    kept = {file.name: file.read_bytes() for file in killed.parent.iterdir() if file != killed}
    assert kept == {name.replace("model", "model.format3"): data for name, data in before.items()}


def test_a_model_that_was_reset_while_frozen_is_kept_with_its_changes(killed):
    store, pipeline = opened(killed)
    store.is_outdated = True
    learn_and_save(store, pipeline.successor(), visit(0)[:5])
    assert (watched(killed.with_name("model.before-reset.npz")), watched(killed)) == (49.5, 1)


def test_changes_to_another_file_are_not_read(killed, caplog):
    assert watched(released("3_pole", killed.parent)) == 300
    assert "continues another model.npz" in caplog.text


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("is_cut_off", [False, True])
def test_changes_are_read_without_write_access(killed, is_cut_off):
    if is_cut_off:
        if not (child := os.fork()):
            database = sqlite3.connect(f"{killed}.changes")
            database.execute("PRAGMA cache_size = 1")  # so that the file is written before the commit
            database.execute("UPDATE pieces SET data = zeroblob(length(data))")
            os._exit(0)
        os.waitpid(child, 0)
        assert Path(f"{killed}.changes-journal").exists()
    assert read_as_another_user(killed) == 49.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [("start = start + 8", "fails its checksum"), ("stop = start + 2000000000", "would unpack to 2,00. MB")],
)
def test_damaged_changes_are_refused(killed, change, cause):
    with closing(sqlite3.connect(beside := Path(f"{killed}.changes"))) as database, database:
        database.execute(f"UPDATE pieces SET {change} WHERE name = 'sites/0/stats/frames'")
    with pytest.raises(ModelFileError, match=rf"model\.npz\.changes is damaged.*{cause}"):
        load_model(killed)
    beside.write_bytes(beside.read_bytes()[:10_000])
    with pytest.raises(ModelFileError, match=r"model\.npz\.changes is damaged"):
        load_model(killed)


def test_a_site_that_was_saved_empty_is_named_and_the_others_open(tmp_path, caplog):
    rewrite(path := released("3_drive", tmp_path), **{"sites/2/packed": np.frombuffer(b"[]\n", np.uint8)})
    assert [site.pattern_ids.tolist() for site in load_model(path).sites] == [[0, 1], [], [5, 6, 7, 8]]
    assert "nothing for sites/2" in caplog.text


def test_a_default_model_that_was_given_the_papers_algorithm_has_its_stop_lines_again(tmp_path):
    with np.load(path := released("3_pole", tmp_path)) as arrays:
        parameters = json.loads(str(arrays["parameters"])) | {"algorithm": "paper"}
    rewrite(path, parameters=json.dumps(parameters), mode=np.array([False, True]))
    *_, result = load_model(path).run(intersection(305)[3000:])
    assert len(result.signals.lines) == 9
