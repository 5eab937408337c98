"""Model files to start from."""

import lzma
import os
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from support.learned import once
from support.saving import after, saved
from support.scenes import tidal_flow

from ihmmgp_ros.formats.model_file import load_model
from ihmmgp_ros.formats.models.saved_model import take_snapshot
from ihmmgp_ros.formats.models.store import ModelStore
from ihmmgp_ros.traffic import Parameters, Pipeline

FIXTURES = Path(__file__).parents[1] / "fixtures"


def saved_model(path, seconds=10, **parameters):
    """Save some tides, which are patterns 0 and 1, and return the file's bytes."""
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(model := _tides(seconds, *parameters.items()))
    return model


@cache
def _tides(seconds, *parameters):
    return saved(after(Pipeline(Parameters(**dict(parameters))), tidal_flow(0, seconds)))


def visit(number):
    """Return 12 s of traffic at the next of three sites."""
    shift = np.array([1000 * (number % 3), 0])
    batches = tidal_flow(12 * number, 12 * number + 12)[::2]
    return [replace(batch, positions=batch.positions + shift) for batch in batches]


def save_three_sites(path):
    path.write_bytes(_three_sites())


@once
def _three_sites():
    pipeline = Pipeline(Parameters(sites=[0, 0, 1000, 0, 2000, 0], max_gap=2.0))
    return saved(after(pipeline, visit(0) + visit(1) + visit(2)))


def watched(path):
    """Return the seconds that a model file has learned from."""
    return sum(site.watched for site in load_model(path).sites)


def names(path):
    return sorted(file.name for file in path.parent.iterdir() if not file.name.endswith(".lock"))


def opened(path, **parameters):
    store = ModelStore(path, "/node")
    return store, store.load(**parameters)


def learn_and_save(store, pipeline, batches):
    """As a node's periodic save does."""
    return store.save(take_snapshot(after(pipeline, batches), with_transient=False))


def read_as_another_user(path):
    """Return `watched`, of a copy of a model's files in which the reader cannot write."""
    with TemporaryDirectory() as folder:
        for file in path.parent.glob(f"{path.name}*"):
            Path(shutil.copy(file, folder)).chmod(0o444)
        Path(folder).chmod(0o555)
        user = os.geteuid()
        os.seteuid(user or 65534)  # root may write anywhere
        try:
            return watched(Path(folder, path.name))
        finally:
            os.seteuid(user)


def rewrite(path, **changes):
    """Replace arrays in a model file, or with None, remove them."""
    with np.load(path) as arrays:
        kept = {name: value for name, value in {**arrays, **changes}.items() if value is not None}
    np.savez(path, **kept)


def released(name, folder):
    """Copy a model that a release wrote, with its changes, to model.npz. Never write the fixtures again."""
    for file in FIXTURES.glob(f"model_format_{name}.npz*"):
        with (lzma.open if file.suffix == ".xz" else open)(file, "rb") as packed:
            (folder / ("model.npz" + ".changes" * (".changes" in file.name))).write_bytes(packed.read())
    return folder / "model.npz"
