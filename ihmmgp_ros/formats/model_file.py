"""model.npz: all that a pipeline has learned, as plain arrays. docs/model-file.md gives the format."""

from pathlib import Path
from typing import Any

from ihmmgp_ros.formats.models.saved_model import SavedModel, take_snapshot
from ihmmgp_ros.formats.models.store import write_model
from ihmmgp_ros.traffic.pipeline import Pipeline


def save_model(pipeline: Pipeline, path: str | Path) -> None:
    """Write what the pipeline has learned. Whatever happens, `path` holds the old model or the new, whole."""
    write_model(take_snapshot(pipeline), Path(path).resolve())


def load_model(path: str | Path, **parameters: Any) -> Pipeline:
    """Return a pipeline that carries on from a saved one, with its parameters except for those given.

    The sites of a large model are read from the file when they are needed.
    """
    return SavedModel(Path(path)).pipeline(parameters)
