import errno
import os
import resource
import signal
import time
import tracemalloc
import zipfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.learned import once
from support.models import rewrite, saved_model
from support.saving import after, loaded, saved
from support.scenes import batch_at, drive, intersection, stream, tidal_flow, town

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.model_file import load_model, save_model
from ihmmgp_ros.traffic import Parameters, Pipeline, Transform


def trained(batches, **parameters):
    return after(Pipeline(Parameters(**parameters)), batches)


@pytest.fixture
def path(tmp_path):
    saved_model(tmp_path / "model.npz", noise_std=1.5, region=(-50, -50, 50, 50))
    return tmp_path / "model.npz"


@pytest.mark.parametrize(
    "parameters",
    [{}, {"half_life": 60.0, "estimate_rho": True}, {"velocity_source": "positions"}, {"max_patterns": 3}],
    ids=str,
)
@pytest.mark.slow
def test_carrying_on_equals_an_unbroken_run(tmp_path, parameters):
    before, later = intersection(100)[:600:2], intersection(100)[600:750:2]
    save_model(unbroken := trained(before, **parameters), tmp_path / "model.npz")
    resumed = load_model(tmp_path / "model.npz", **parameters).run(later)
    for ours, theirs in zip(resumed, unbroken.run(later), strict=True):
        assert vars(ours.state) == pytest.approx(vars(theirs.state), abs=1e-6)
        np.testing.assert_allclose(ours.forecast.probabilities, theirs.forecast.probabilities, atol=1e-9)
        np.testing.assert_allclose(ours.paths.positions, theirs.paths.positions, atol=1e-3)


def test_the_flush_before_a_save_changes_nothing():
    before, later = intersection(100)[:150:2], intersection(100)[150:200:2]
    unbroken = list(Pipeline().run(before + later))[30:]
    for ours, theirs in zip(trained(before).run(later), unbroken, strict=True):
        assert vars(ours.state) == pytest.approx(vars(theirs.state), abs=1e-6)
        np.testing.assert_allclose(ours.forecast.probabilities, theirs.forecast.probabilities, atol=1e-9)
        np.testing.assert_allclose(ours.paths.positions, theirs.paths.positions, atol=1e-3)


CUTS = (25, 90, 185)
"""Seconds into the drive."""


def stretch(start, stop):
    return drive(400)[10 * start : 10 * stop : 2]


@once
def unbroken_drive():
    """Return the model at each cut, and the result of each frame."""
    pipeline, models, results = Pipeline(), {}, []
    for start, stop in pairwise([0, *CUTS, CUTS[-1] + 70]):
        models[start] = saved(pipeline)
        results += pipeline.run(stretch(start, stop))
    return models, results


@pytest.mark.parametrize("cut", CUTS)
@pytest.mark.slow
def test_a_restart_during_a_drive_changes_nothing(cut):
    models, results = unbroken_drive()
    resumed = loaded(models[cut]).run(stretch(cut, cut + 70))
    for ours, theirs in zip(resumed, results[2 * cut : 2 * (cut + 70)], strict=True):
        assert ours.site_id == theirs.site_id
        assert vars(ours.state) == pytest.approx(vars(theirs.state), abs=1e-6)
        np.testing.assert_allclose(ours.paths.positions, theirs.paths.positions, atol=1e-3)


@pytest.mark.slow
def test_a_snapshot_stays_as_it_was_while_learning_goes_on():
    pipeline = after(loaded(unbroken_drive()[0][90]), stretch(90, 100))
    snapshot = pipeline.to_arrays()
    copied = {name: array.copy() for name, array in snapshot.items()}
    after(pipeline, stretch(100, 160))
    np.testing.assert_equal(snapshot, copied)


def test_transient_state_that_cannot_be_read_only_starts_an_episode(path, caplog):
    knowledge = load_model(path).to_arrays(with_transient=False)
    rewrite(path, **{"paths/samples/pending/key": np.zeros(())})
    pipeline = load_model(path)
    assert "starts a new episode" in caplog.text
    np.testing.assert_equal(pipeline.to_arrays(with_transient=False), knowledge)
    result = next(pipeline.run(tidal_flow(10, 11)))
    assert (result.frame.starts_episode, result.state.is_new) == (True, False)


@pytest.mark.parametrize(
    ("override", "cause"),
    [({"fixed_frame": "odom"}, "'map', not 'odom'"), ({"region": [0, 0, 9, 9]}, "holds sites")],
)
def test_a_parameter_that_contradicts_the_sites_is_refused(tmp_path, override, cause):
    save_model(trained(drive(400)[:300:5], path_horizon=0), tmp_path / "model.npz")
    with pytest.raises(ModelFileError, match=cause):
        load_model(tmp_path / "model.npz", **override)


def test_a_model_that_has_seen_nothing_saves_and_learns_later(tmp_path):
    save_model(Pipeline(), tmp_path / "model.npz")
    assert next(load_model(tmp_path / "model.npz").run(stream(0, 1))).state.is_new


def test_saved_parameters_return_unless_overridden(path, caplog):
    pipeline = load_model(path, alpha=2, gamma=1, max_wait=3)
    assert caplog.messages == [f"{path} was saved with alpha = 1.0, which is overridden with 2.0"]
    assert pipeline.parameters == Parameters(noise_std=1.5, region=[-50, -50, 50, 50], alpha=2, max_wait=3)
    assert pipeline.frame_id == "map"


@pytest.mark.slow
def test_without_its_region_a_model_finds_other_sites(tmp_path):
    batches = town([(0, 0), (300, 0)], 140)[::5]
    save_model(trained(batches[:40], region=[-99, -99, 99, 99], path_horizon=0), tmp_path / "model.npz")
    for overrides, sites in (({}, 1), ({"region": []}, 2)):
        list((pipeline := load_model(tmp_path / "model.npz", path_horizon=0, **overrides)).run(batches[40:]))
        assert len(pipeline.sites) == sites


@pytest.mark.parametrize(("given", "wanted"), [("default", "paper"), ("paper", "default")])
def test_a_model_is_not_given_the_other_algorithm(tmp_path, given, wanted):
    save_model(trained(stream(0, 1), algorithm=given), tmp_path / "model.npz")
    with pytest.raises(ModelFileError, match=f"algorithm = {given}, not {wanted}"):
        load_model(tmp_path / "model.npz", algorithm=wanted)


def test_a_mismatched_parameter_is_named(path):
    with pytest.raises(ModelFileError, match=r"noise_std = 1\.5, not 2\.0"):
        load_model(path, noise_std=2)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 8}, "has format 8.*upgrade"),
        ({"format_version": None}, "lacks 'format_version'"),
        ({"parameters": "[1"}, "damaged"),
        ({"sites/0/model/occupancy/patterns/0/sums": np.zeros((2, 3))}, "damaged"),
        ({"sites/0/packed": None}, "lacks sites/0/stats/centre"),
        ({"sites/0/model/packed": None}, "lacks sites/0/model/filter"),
        ({"origin": None}, "lacks origin"),
        ({"site_map/next_ids/pattern": np.array(1)}, "pattern ids contradict"),
        ({"site_map/next_ids/site": np.array(0)}, "site ids contradict"),
        ({"paths/tiles/0,0/0": np.zeros(3)}, "0,0/0 holds impossible"),
        ({"frame_id": np.array([print], object)}, "damaged"),
    ],
)
@pytest.mark.slow
def test_a_file_that_is_not_a_model_is_refused(path, changes, cause):
    rewrite(path, **changes)
    with pytest.raises(ModelFileError, match=cause):
        load_model(path)


@pytest.mark.parametrize("stated", [None, 1000])
def test_a_small_file_that_unpacks_to_gigabytes_is_refused_without_unpacking_it(path, stated):
    rewrite(path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open("padding.npy", "w") as member:
            for _ in range(200):
                member.write(bytes(10**6))
        archive.filelist[-1].file_size = stated or archive.filelist[-1].file_size
    tracemalloc.start()
    try:
        with pytest.raises(ModelFileError, match="checksum" if stated else "would unpack to 20. MB"):
            load_model(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_model_that_numpy_has_compressed_opens(path):
    expected = load_model(path).to_arrays()
    with np.load(path) as arrays:
        np.savez_compressed(path, **dict(arrays))
    np.testing.assert_equal(load_model(path).to_arrays(), expected)


def test_damage_anywhere_is_refused_or_harmless(path):
    whole, learned = path.read_bytes(), load_model(path).to_arrays()

    @given(st.integers(0, len(whole) - 1), st.booleans())
    def check(place, is_cut):
        path.write_bytes(whole[:place] + (b"" if is_cut else bytes([whole[place] ^ 4]) + whole[place + 1 :]))
        try:
            pipeline = load_model(path)
        except ModelFileError:
            return
        np.testing.assert_equal(pipeline.to_arrays(), learned)

    check()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.slow
def test_a_kill_at_any_moment_of_saving_leaves_a_whole_model(path):
    pipeline, interrupted = load_model(path), 0
    for share in np.random.default_rng(0).random(50):  # of the time that a save takes
        (reading, writing), started = os.pipe(), time.monotonic()
        if not (child := os.fork()):
            try:
                while True:
                    save_model(pipeline, path)
                    os.write(writing, b"!")
            finally:
                os._exit(1)
        os.read(reading, 1)
        time.sleep(share * (time.monotonic() - started))
        os.kill(child, signal.SIGKILL)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        os.close(reading)
        os.close(writing)
        interrupted += len(list(path.parent.iterdir())) > 1
        assert load_model(path).filter.pattern_ids.tolist() == [0, 1]

    assert interrupted
    save_model(pipeline, path)
    assert list(path.parent.iterdir()) == [path]


def test_a_write_that_runs_out_of_room_loses_nothing(path):
    whole, pipeline = path.read_bytes(), trained(tidal_flow(0, 20))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) // 2, limits[1]))
    try:
        with pytest.raises(ModelFileError, match=os.strerror(errno.EFBIG)):
            save_model(pipeline, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_bytes() == whole
    assert list(path.parent.iterdir()) == [path]


def test_a_save_keeps_the_mode_and_spares_a_protected_file(path):
    path.chmod(0o640)
    save_model(load_model(path), path)
    assert path.stat().st_mode & 0o777 == 0o640
    path.chmod(0o400)
    whole = path.read_bytes()
    with pytest.raises(ModelFileError, match="write-protected"):
        save_model(Pipeline(), path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (whole, [path])


@pytest.mark.parametrize("tf_comes_late", [False, True])
def test_no_id_returns_after_a_reset_and_a_restart(path, tf_comes_late):
    save_model(load_model(path, region=[]).successor(), path)
    pipeline = load_model(path)
    if tf_comes_late:  # and the young model starts over
        pipeline.push(batch_at(0, frame_id="base_link"))
        pipeline.push_transforms([Transform(0, "map", "base_link", (0, 0, 0), (0, 0, 0, 1))])
        assert pipeline.frame_id == "map"
    results = list(pipeline.run(tidal_flow(0, 10)))
    assert {(result.site_id, result.state.pattern_id) for result in results} == {(1, 2), (1, 3)}


@pytest.mark.parametrize(("seconds", "frame_id"), [(0.1, "map"), (2, "base_link")])
def test_late_tf_never_costs_a_model_that_names_no_frame(tmp_path, seconds, frame_id):
    save_model(trained(replace(batch, frame_id="") for batch in tidal_flow(0, 10)), tmp_path / "model.npz")
    pipeline = load_model(tmp_path / "model.npz")
    for batch in stream(0, seconds, frame_id="base_link"):
        pipeline.push(batch)
    pipeline.push_transforms([Transform(0, "map", "base_link", (0, 0, 0), (0, 0, 0, 1))])
    assert (pipeline.frame_id, pipeline.filter.pattern_ids.tolist()) == (frame_id, [0, 1])


def test_saving_through_a_link_keeps_the_link(path):
    link = Path(path.parent, "latest.npz")
    link.symlink_to(path)
    save_model(Pipeline(), link)
    assert link.is_symlink()
    assert len(load_model(path).filter.pattern_ids) == 0
