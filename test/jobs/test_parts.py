"""Which files count as recordings, and workers that are killed."""

import os
import signal
from pathlib import Path

import pytest
from distributed import LocalCluster

from ihmmgp_ros.errors import IhmmgpError, InputError
from ihmmgp_ros.formats.recording import ReadOptions
from ihmmgp_ros.jobs.finding import find_recordings, is_one_recording, options_for
from ihmmgp_ros.jobs.workers import Workers, open_workers


@pytest.fixture
def square():
    """A local function, which reaches the workers by value. It kills its own at 3, once, and always at -1."""

    def square(number, scratch):
        mark = Path(scratch, "has killed")
        if number == -1 or (number == 3 and not mark.exists()):
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return number**2

    return square


@pytest.mark.slow
def test_a_lost_worker_loses_nothing(square, tmp_path, caplog):
    assert list(Workers(2, tmp_path).map(square, range(6), unit="job")) == [0, 1, 4, 9, 16, 25]
    assert caplog.text.count("a worker was lost") == 1


@pytest.mark.slow
def test_a_job_that_kills_every_worker_costs_only_itself(square, tmp_path):
    results = Workers(2, tmp_path).map(square, [2, -1, 4], unit="job", if_fatal=lambda job: f"{job} is fatal")
    assert list(results) == [4, "-1 is fatal", 16]


@pytest.mark.slow
def test_a_dask_cluster_survives_a_killed_worker(square, tmp_path):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, local_directory=str(tmp_path), **loopback) as local,
        open_workers(-1, local.scheduler_address, tmp_path) as workers,
    ):
        assert list(workers.map(square, range(6), unit="job")) == [0, 1, 4, 9, 16, 25]
        assert (workers.scratch / "has killed").exists()


@pytest.mark.slow
def test_an_error_in_a_task_is_no_lost_worker(tmp_path):
    def refuse(job, _):
        raise IhmmgpError(f"not {job}")

    with pytest.raises(IhmmgpError, match="not 7"):
        list(Workers(1, tmp_path).map(refuse, [7], unit="job"))


RECORDINGS = [
    *("drones/00_tracks.csv", "loose/car_a.mcap", "loose/car_b.mcap", "monday/bag", "old.bag", "split"),
    *("tuesday/run_1.xlsx", "tuesday/tracks.csv.gz"),
]
OTHERS = [
    *("drones/00_tracksMeta.csv", "drones/00_recordingMeta.csv", "drones/00_background.png", "README.txt"),
    *("monday/bag/metadata.yaml", "monday/bag/notes.txt", "split/x_0.db3", "split/x_1.db3", ".git/a.csv"),
    *("tuesday/ego.csv.gz", "tuesday/run_1_ego.csv"),
]


@pytest.fixture
def root(tmp_path):
    for name in OTHERS + RECORDINGS:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "tuesday/again").symlink_to(tmp_path / "tuesday")
    return tmp_path


def test_each_recording_is_found_once_in_any_order(root):
    for paths in ([root], [root / "tuesday", root / "old.bag", root]):
        assert find_recordings(paths) == [root / name for name in RECORDINGS]


def test_a_bags_folder_is_one_recording(root):
    folders = ("monday/bag", "split", "loose", "monday", "tuesday")
    assert [is_one_recording([root / name]) for name in folders] == [True, True, False, False, False]


@pytest.mark.parametrize(
    ("name", "cause"), [("friday", "does not exist"), ("empty", "holds no bag and no table")]
)
def test_a_wrong_path_is_refused(root, name, cause):
    (root / "empty").mkdir()
    with pytest.raises(InputError, match=cause):
        find_recordings([root / "old.bag", root / name])


def test_a_table_gets_the_poses_beside_it_and_a_bag_no_option_for_tables(root):
    def ego(name, **options):
        return options_for(root / name, ReadOptions(**options)).ego

    assert ego("tuesday/tracks.csv.gz") == root / "tuesday/ego.csv.gz"
    assert ego("tuesday/run_1.xlsx") == root / "tuesday/run_1_ego.csv"
    assert ego("drones/00_tracks.csv") is None
    assert ego("tuesday/run_1.xlsx", ego="poses.csv") == root / "tuesday/poses.csv"
    assert options_for(root / "old.bag", ReadOptions(ego="a", frame_rate=5, start=3)) == ReadOptions(start=3)
