"""What a pipeline has learned, as its model file shows it. docs/model-file.md names the arrays."""

from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ihmmgp_ros.formats.model_file import load_model, save_model


def after(pipeline, batches):
    """Return it once it has run these. It is not asked for paths, which is quicker."""
    pipeline.with_paths = False
    list(pipeline.run(batches))
    pipeline.with_paths = True
    return pipeline


def saved(pipeline):
    """Return the bytes of its model file."""
    with TemporaryDirectory() as folder:
        save_model(pipeline, path := Path(folder, "model.npz"))
        return path.read_bytes()


def loaded(model, **parameters):
    """Return a pipeline from those bytes. A small model needs its file no longer."""
    with TemporaryDirectory() as folder:
        (path := Path(folder, "model.npz")).write_bytes(model)
        return load_model(path, **parameters)


def restarted(pipeline, **parameters):
    return loaded(saved(pipeline), **parameters)


def saved_arrays(pipeline, prefix=""):
    with np.load(BytesIO(saved(pipeline))) as arrays:
        return {name: arrays[name] for name in arrays if name.startswith(prefix)}


def loaded_arrays(arrays):
    np.savez(file := BytesIO(), **arrays)
    return loaded(file.getvalue())


def snippet_count(pipeline):
    return sum(map(len, saved_arrays(pipeline, "paths/tiles/").values()))
