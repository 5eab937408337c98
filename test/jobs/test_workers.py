"""Workers that are killed."""

import os
import signal
from pathlib import Path

import pytest
from distributed import LocalCluster

from ihmmgp_ros.errors import IhmmgpError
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
