"""What a model file holds: a pipeline's state, and the parameters that it was learned with."""

import json
import logging
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.models.archive import Archive, reading
from ihmmgp_ros.formats.models.members import read_snapshot
from ihmmgp_ros.formats.models.migrations import read_earlier_format
from ihmmgp_ros.formats.models.retraining import train_on_snippets
from ihmmgp_ros.resources import version as package_version
from ihmmgp_ros.state import DamagedStateError, Snapshot, Stored
from ihmmgp_ros.traffic.parameters import DECLARATIONS, Parameters, Scope
from ihmmgp_ros.traffic.pipeline import Pipeline

FORMAT_VERSION = 7
FITS_IN_MEMORY = 100e6
"""Bytes. A larger model leaves its sites on disk until they are needed."""

_logger = logging.getLogger(__name__)


def take_snapshot(pipeline: Pipeline, *, with_transient: bool = True) -> Snapshot:
    """Return the file's content, which another thread can write while the pipeline goes on."""
    values = asdict(pipeline.parameters)
    kept = {name: value for name, value in values.items() if DECLARATIONS[name].scope is not Scope.RUN}
    header = {
        "format_version": FORMAT_VERSION,
        "written_by": package_version(),
        "parameters": json.dumps(kept),
        "lacks_transient": not with_transient,
    }
    snapshot: Snapshot = {name: np.array(value) for name, value in header.items()}
    pipeline.encode(snapshot, "", with_transient=with_transient)
    return snapshot


def format_of(archive: Archive) -> int:
    """Return a model's format version."""
    with reading(archive.path):
        return int(archive.read(archive.entries["format_version"]))


class SavedModel:
    """A model file of any format. Of the present one, only the header is read until more is needed.

    Attributes:
        archive: The open file.
        format: The version that the file has.
        written_by: The version of the package that wrote it, or "" if that did not record it.
        parameters: Those that it was saved with.
        projection: The map that its positions in degrees were put on, or "".
    """

    def __init__(self, path: Path) -> None:
        self.archive = archive = Archive(path)
        self.format = format_of(archive)
        if self.format > FORMAT_VERSION:
            raise ModelFileError(
                f"{path} has format {self.format}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade ihmmgp_ros"
            )
        with reading(path):
            self.parameters = Parameters(**json.loads(self._text("parameters")))
            self.written_by, self.projection = self._text("written_by"), self._text("projection")

    @property
    def sites(self) -> dict[str, Stored]:
        """The sites' models that are read when needed, by name."""
        return {name: value for name, value in self._arrays.items() if isinstance(value, Stored)}

    def pipeline(self, overrides: Mapping[str, Any]) -> Pipeline:
        """Return a pipeline that carries on from it, with its parameters except for those given."""
        path, wanted = self.archive.path, self.parameters.updated(overrides)
        self._check_overrides(wanted)
        if self.archive.end < self.archive.size:
            _logger.warning("%s ends in an unfinished save, so the save before that is read", path)
        size = sum(value.nbytes for value in self._arrays.values() if not isinstance(value, Stored))
        for site in self.sites.values():
            if size <= FITS_IN_MEMORY:
                site.arrays = site.read()
                size += sum(array.nbytes for array in site.arrays.values())
        with reading(path):
            pipeline = self._decoded(wanted)
        if wanted.fixed_frame.lstrip("/") not in ("", pipeline.frame_id):
            raise ModelFileError(
                f"{path} was learned in frame_id '{pipeline.frame_id}', not '{wanted.fixed_frame}'; "
                "leave fixed_frame out, or start a new model file"
            )
        if wanted.region and pipeline.is_divided:
            raise ModelFileError(
                f"{path} holds sites, and region means one site; leave it out, or start a new model file"
            )
        if self.format < 5:  # it has no network of its own
            train_on_snippets(pipeline.learner.predictor, pipeline.learner.site_map, wanted.frame_duration)
        return pipeline

    @cached_property
    def _arrays(self) -> Mapping[str, Any]:
        with reading(self.archive.path):
            if self.format == FORMAT_VERSION:
                return read_snapshot(self.archive)
            return read_earlier_format(self.archive, self.format)

    def _text(self, name: str) -> str:
        is_current = self.format == FORMAT_VERSION
        return str(self.archive.read(self.archive.entries[name]) if is_current else self._arrays[name])

    def _check_overrides(self, wanted: Parameters) -> None:
        """Refuse a change to a fixed parameter, and log any other, which the next save makes lasting."""
        path = self.archive.path
        for name, declaration in DECLARATIONS.items():
            old, new = getattr(self.parameters, name), getattr(wanted, name)
            if old == new or declaration.scope is Scope.RUN:
                continue
            if declaration.scope is Scope.FIXED:
                raise ModelFileError(
                    f"{path} was learned with {name} = {old}, not {new}; "
                    "use that value, or start a new model file"
                )
            _logger.warning("%s was saved with %s = %s, which is overridden with %s", path, name, old, new)

    def _decoded(self, parameters: Parameters) -> Pipeline:
        """Transient state that cannot be used costs no knowledge."""
        arrays, pipeline = self._arrays, Pipeline(parameters)
        unlearned = set(arrays.get("unlearned", ()))
        try:
            pipeline.load_arrays(arrays, with_transient=not arrays["lacks_transient"], unlearned=unlearned)
        except DamagedStateError as error:
            (pipeline := Pipeline(parameters)).load_arrays(arrays, with_transient=False, unlearned=unlearned)
            _logger.warning(
                "%s starts a new episode, since its transient state is unusable (%s)",
                self.archive.path,
                error,
            )
        return pipeline
