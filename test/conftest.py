import gc
import os
import sys
from importlib.abc import MetaPathFinder
from importlib.util import find_spec
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"
EXTRAS = {
    *("backports", "chardet", "distributed", "hmmlearn", "hypothesis", "jinja2", "joblib", "lz4"),
    *("matplotlib", "openpyxl", "pandas", "psutil", "pyarrow", "pyproj", "rosbags", "sklearn"),
    *("threadpoolctl", "tqdm", "xopen"),
}


class SkipAbsentExtras(MetaPathFinder):
    """The last finder that Python asks. It skips the test, or the module of tests, that needs the library."""

    def find_spec(self, name, *_):
        if name in EXTRAS:
            pytest.skip(f"needs {name}, which package.xml does not install", allow_module_level=True)


if find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
    settings.load_profile("seeded")

if os.environ.get("IHMMGP_SKIP_EXTRAS"):  # set by `colcon test`
    sys.meta_path.append(SkipAbsentExtras())
else:
    from threadpoolctl import threadpool_limits

    @pytest.fixture(scope="session", autouse=True)
    def one_blas_thread():
        with threadpool_limits(1):
            yield


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks every imported module


@pytest.fixture(scope="session", autouse=True)
def share_between_workers(tmp_path_factory):
    if "PYTEST_XDIST_WORKER" in os.environ:
        from support import learned

        learned.workers_folder = tmp_path_factory.getbasetemp().parent


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds data/ and score.py."""
    if not (SHARED / "data").is_dir():
        reason = f"the recordings are not part of the project, and {SHARED / 'data'} is absent"
        (pytest.fail if os.environ.get("IHMMGP_REQUIRE_DATA") else pytest.skip)(reason)
    return SHARED


@pytest.fixture
def client(tmp_path):
    """For test/ros: a real ROS 2 node that starts the product's, and talks to it."""
    from support.live import connect

    with connect(tmp_path) as connected:
        yield connected
