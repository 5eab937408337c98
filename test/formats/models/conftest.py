"""Model files for the tests of the store."""

import shutil

import pytest
from support.models import save_three_sites, saved_model

from ihmmgp_ros.formats.models import saved_model as reader
from ihmmgp_ros.formats.models.store import ModelStore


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


@pytest.fixture
def store(path):
    store = ModelStore(path, "/first")
    store.claim()
    store.load()
    yield store
    store.release()
