"""model.npz: all that a pipeline has learned, as plain arrays. docs/model-file.md gives the format."""

import json
import logging
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ihmmgp_ros.arrays import NamedArrays
from ihmmgp_ros.formats.models import format_1, format_2
from ihmmgp_ros.formats.models.archive import Archive, write_archive
from ihmmgp_ros.formats.models.changes import changes_path
from ihmmgp_ros.formats.models.saved_model import ModelFileError as ModelFileError
from ihmmgp_ros.formats.models.saved_model import SavedModel, damaged, reading
from ihmmgp_ros.formats.outputs.safe_files import draft_for, inherit, is_protected, keep_beside, put, sync
from ihmmgp_ros.snapshots import Snapshot, Stored
from ihmmgp_ros.state import DamagedStateError, decode, encode
from ihmmgp_ros.traffic.parameters import DECLARATIONS, Parameters, Scope
from ihmmgp_ros.traffic.pipeline import Pipeline
from ihmmgp_ros.version import version as package_version

FORMAT_VERSION = 3

_UPGRADES = {1: format_1.upgraded, 2: format_2.upgraded}
_HEADER = ("format_version", "written_by", "parameters", "lacks_transient")

_logger = logging.getLogger(__name__)


def save_model(pipeline: Pipeline, path: str | Path) -> None:
    """Write what the pipeline has learned. Whatever happens, `path` holds the old model or the new, whole."""
    target = Path(path).resolve()
    with saving_to(target), drafted(take_snapshot(pipeline), target, like=target) as draft:
        if not is_protected(target):
            keep_older_format(target)
        put(draft, target)
        changes_path(target).unlink(missing_ok=True)


def load_model(path: str | Path, **parameters: Any) -> Pipeline:
    """Return a pipeline that carries on from a saved one, with its parameters except for those given.

    Most sites of a large model are read from the file when they are first needed.
    """
    return load_saved(SavedModel(Path(path)), parameters)[0]


def load_saved(
    model: SavedModel, parameters: dict[str, Any], read_later: Callable[[str], Snapshot] | None = None
) -> tuple[Pipeline, Snapshot | None]:
    """Return the pipeline, and what the files hold unless they must be rewritten. See `SavedModel.read`."""
    path, header = model.path, _header(model, "parameters")
    saved = _parameters(path, header)
    wanted = saved.updated(parameters)
    _check_overrides(path, saved, wanted)
    arrays, stored = model.read(read_later)
    try:
        if upgrade := _UPGRADES.get(int(header["format_version"])):
            arrays = upgrade(arrays, saved)
        if has_dense_blocks := any(map(format_2.is_dense_block, arrays)):
            arrays = format_2.with_sparse_blocks(arrays)
        pipeline, loaded = _decoded(path, arrays, stored, wanted)
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    if wanted.fixed_frame.lstrip("/") not in ("", pipeline.frame_id):
        raise ModelFileError(
            f"{path} was learned in frame_id '{pipeline.frame_id}', not '{wanted.fixed_frame}'; "
            "leave fixed_frame out, or start a new model file"
        )
    if wanted.means_one_site and pipeline.is_divided:
        raise ModelFileError(
            f"{path} holds sites, and region and algorithm: paper each mean one site; "
            "leave them out, or start a new model file"
        )
    return pipeline, None if upgrade or has_dense_blocks else loaded


def take_snapshot(pipeline: Pipeline, *, with_transient: bool = True) -> Snapshot:
    """Return the file's content, which another thread can write while the pipeline goes on."""
    values = asdict(pipeline.parameters)
    kept = {name: value for name, value in values.items() if DECLARATIONS[name].scope is not Scope.RUN}
    header = FORMAT_VERSION, package_version(), json.dumps(kept), not with_transient
    snapshot = Snapshot({name: np.array(value) for name, value in zip(_HEADER, header, strict=True)})
    snapshot.include("", encode(pipeline, with_transient=with_transient))
    return snapshot


@contextmanager
def drafted(snapshot: Snapshot, path: Path, *, like: Path) -> Iterator[Path]:
    """Yield a hidden file beside `path` that holds the snapshot on disk, and is as private as `like`."""
    with draft_for(path) as draft:
        inherit(draft, path if path.exists() else like)
        write_archive(snapshot, draft)
        sync(draft)
        yield draft


@contextmanager
def saving_to(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into one line."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelFileError(f"cannot save the model to {path}: {cause}") from error


def format_of(path: Path) -> int | None:
    """Return a model file's format version, or None if no release would open it."""
    with suppress(Exception):
        return int(Archive(path)["format_version"])
    return None


def read_header(path: Path) -> tuple[Parameters, str]:
    """Return a model's parameters and its projection, without loading the model."""
    arrays = _header(SavedModel(path), "parameters", "projection")
    return _parameters(path, arrays), str(arrays.get("projection", ""))


def written_by(path: Path) -> str:
    """Return the version of the package that wrote a model, or "" if that did not record it."""
    return str(_header(SavedModel(path), "written_by").get("written_by", ""))


def keep_older_format(path: Path) -> None:
    """Copy aside a file that an earlier release can open, so that a user can go back to that release."""
    if (version := format_of(path)) and version < FORMAT_VERSION:
        kept = keep_beside(path, f"format{version}")
        _logger.warning("%s now has format %d; the earlier file is kept as %s", path, FORMAT_VERSION, kept)


def _check_overrides(path: str | Path, saved: Parameters, wanted: Parameters) -> None:
    """Refuse a change to a fixed parameter, and log any other, which the next save makes lasting."""
    for name, declaration in DECLARATIONS.items():
        old, new = getattr(saved, name), getattr(wanted, name)
        if old == new or declaration.scope is Scope.RUN:
            continue
        if declaration.scope is Scope.FIXED:
            raise ModelFileError(
                f"{path} was learned with {name} = {old}, not {new}; "
                "use that value, or start a new model file"
            )
        _logger.warning("%s was saved with %s = %s, which is overridden with %s", path, name, old, new)


def _parameters(path: str | Path, arrays: NamedArrays) -> Parameters:
    try:
        return Parameters(**json.loads(str(arrays["parameters"])))
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error


def _decoded(
    path: Path, arrays: NamedArrays, stored: dict[str, Stored], parameters: Parameters
) -> tuple[Pipeline, Snapshot | None]:
    """Transient state that cannot be used costs no knowledge."""
    has_transient = not arrays.get("lacks_transient", False)
    try:
        loaded = decode(pipeline := Pipeline(parameters), arrays, with_transient=has_transient, stored=stored)
    except DamagedStateError as error:
        decode(pipeline := Pipeline(parameters), arrays, with_transient=False, stored=stored)
        _logger.warning("%s starts a new episode, since its transient state is unusable (%s)", path, error)
        return pipeline, None
    loaded.own.update((name, arrays[name]) for name in _HEADER if name in arrays)
    return pipeline, loaded


def _header(model: SavedModel, *names: str) -> NamedArrays:
    arrays = model.header("format_version", *names)
    with reading(model.path):
        version = int(arrays["format_version"])
    if version > FORMAT_VERSION:
        raise ModelFileError(
            f"{model.path} has format {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade ihmmgp_ros"
        )
    return arrays
