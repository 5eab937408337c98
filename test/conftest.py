import os
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder beside the checkout that holds data/ and score.py."""
    if not (SHARED / "data").is_dir():
        reason = f"the recordings are not part of the project, and {SHARED / 'data'} is absent"
        (pytest.fail if os.environ.get("IHMMGP_REQUIRE_DATA") else pytest.skip)(reason)
    return SHARED


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def client(tmp_path):
    """For test/ros: a real ROS 2 node that starts the product's, and talks to it."""
    from support.live import connect

    with connect(tmp_path) as connected:
        yield connected
