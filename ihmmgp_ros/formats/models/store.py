"""Saves a model, and never overwrites a file that a running node did not write itself."""

import logging
import shutil
from collections.abc import Iterable, Iterator, Set
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ihmmgp_ros.errors import ModelFileError
from ihmmgp_ros.formats.models import saved_model
from ihmmgp_ros.formats.models.archive import Archive, Member, write_archive
from ihmmgp_ros.formats.models.lock import ModelInUseError, ModelLock
from ihmmgp_ros.formats.models.members import SiteOnDisk, members_of, sites_on_disk
from ihmmgp_ros.formats.models.migrations.changes import copy_changes, remove_changes
from ihmmgp_ros.formats.models.saved_model import FORMAT_VERSION, SavedModel, format_of
from ihmmgp_ros.formats.outputs.destinations import (
    draft_for,
    free_name,
    inherit,
    is_protected,
    keep_beside,
    put,
)
from ihmmgp_ros.state import Snapshot, Stored
from ihmmgp_ros.traffic.pipeline import Pipeline

_BEFORE_RESET, _FALLBACK = "before-reset", "learned"
MOST_DEAD = 2
"""Times the live bytes, before a file is compacted. So compaction adds half to what saves write."""

_logger = logging.getLogger(__name__)


class ModelStore:
    """Loads a node's model file, and saves to it or to a fallback file beside it. Do one thing at a time.

    Attributes:
        path: The model file, with symbolic links resolved.
        target: Where saves go.
        fallback_reason: Why the target is not `path`; empty if it is.
        is_outdated: Whether the target holds a model that was reset, of which there is no copy yet.
        is_bloated: Whether the target is due to be compacted.
        is_closing: Once it is set, from any thread, a compaction or a prefetch gives up.
    """

    def __init__(self, path: Path, holder: str) -> None:
        self.path = self.target = path.resolve()
        self.fallback_reason = ""
        self.is_outdated = self.is_bloated = self.is_closing = False
        self._lock = ModelLock(self.path, holder)
        self._archive: Archive | None = None  # as last read or written
        self._sites: dict[str, Stored] = {}  # the inactive ones that it holds
        self._nearby: Set[Stored] = set()

    def claim(self) -> None:
        """Take the lock, and check that the target can be written.

        Raises:
            ModelInUseError: If another node is learning into the file.
            ModelFileError: If a save would fail.
        """
        with _saving_to(self.path):
            self._lock.acquire()
            if self._archive or is_protected(self.target):
                self._check_target()

    def release(self) -> None:
        """Let another node learn into the file."""
        self._lock.release()

    def load(self, **parameters: Any) -> Pipeline:
        """Return the saved pipeline, as `load_model` does."""
        model = SavedModel(self.path)
        pipeline = model.pipeline(parameters)
        pipeline.snapshot(with_transient=False)  # the first takes longest, and would hold up a frame
        self._archive, self._sites = model.archive, model.sites
        self.is_bloated = model.format == FORMAT_VERSION and _is_bloated(model.archive)
        return pipeline

    def prefetch(self, nearby: Set[Stored]) -> None:
        """Keep these sites in memory, so that no frame waits for the disk.

        A large model's others leave it. All are checked and backed up, long before they are needed.
        """
        self._nearby = nearby
        for site in nearby & {*self._sites.values()}:
            site.arrays = site.read()
        if self._archive and self._archive.live_size > saved_model.FITS_IN_MEMORY:
            for site in self._sites.values():
                if isinstance(on_disk := site.from_disk, SiteOnDisk) and not self.is_closing:
                    for entry in on_disk.entries.values():
                        on_disk.archive.backups.add(on_disk.archive, entry)
                    site.arrays = site.arrays if site in nearby else None

    def save(self, snapshot: Snapshot) -> Path:
        """Append what has changed, or write a new file if there is none to append to. Return its path."""
        with _saving_to(self.target):
            self._prepare()
            if self.is_outdated and self.target.exists():
                _keep(self.target, _BEFORE_RESET)
            self.is_outdated = False
            archive = self._archive
            if not (
                archive and archive.path == self.target and archive.append(members_of(snapshot, archive))
            ):
                archive = self._rewrite(members_of(snapshot))
            self._sites = {name: value for name, value in snapshot.items() if isinstance(value, Stored)}
            self._use(archive)
        return self.target

    def compact(self) -> Path:
        """Replace the file with one that has only its last save, and return its path."""
        self.is_bloated = False
        if (archive := self._archive) and archive.path == self.target and not self.is_outdated:
            try:
                with _saving_to(self.target):
                    self._use(self._rewrite(self._live_members(archive)))
            except ModelFileError as error:
                if not self.is_closing:
                    _logger.warning("%s keeps growing, since it cannot be compacted: %s", self.target, error)
        return self.target

    def keep_before_reset(self, snapshot: Snapshot) -> Path:
        """Write a model that is about to be reset to a new file, and return its path."""
        with _saving_to(self.path):
            kept = free_name(self.path, _BEFORE_RESET)
            with _drafted(members_of(snapshot), kept, like=self.path) as draft:
                put(draft, kept)
        return kept

    def _live_members(self, archive: Archive) -> Iterator[Member]:
        if shutil.disk_usage(self.target.parent).free < archive.live_size:
            raise OSError(f"that takes {archive.live_size / 1e6:.0f} MB of free space")
        for name, entry in archive.entries.items():
            if self.is_closing:
                raise InterruptedError
            yield name, archive.read(entry)

    def _rewrite(self, members: Iterable[Member]) -> Archive:
        with _drafted(members, self.target, like=self.path) as draft:
            archive = Archive(draft)
            if self._archive and self._archive.backups.size < MOST_DEAD * archive.live_size:
                archive.backups = self._archive.backups
            self._prepare()  # again, since writing takes long
            try:
                _replace(self.target, draft)
            finally:
                if not draft.exists():
                    archive.path, self._archive = self.target, archive
        return archive

    def _use(self, archive: Archive) -> None:
        on_disk = sites_on_disk(archive)
        for name, site in self._sites.items():
            site.from_disk = on_disk[name]
        self.prefetch(self._nearby)
        self.is_bloated = _is_bloated(archive)

    def _prepare(self) -> None:
        try:
            self._lock.acquire()
        except ModelInUseError:  # another node took the lock while the folder was not writable
            if not self.fallback_reason:
                self._fall_back("is another node's")
        self._check_target()

    def _check_target(self) -> None:
        if is_protected(self.target):
            self._fall_back("is write-protected")
        elif self.target.exists() and not (self._archive and self._archive.equals(self.target)):
            self._fall_back("was changed from outside")

    def _fall_back(self, reason: str) -> None:
        previous, self.target = self.target, free_name(self.path, _FALLBACK)
        self.is_outdated = False
        self.fallback_reason = (
            f"{previous} {reason}, so it stays as it is, and this node saves to {self.target}"
        )


def write_model(snapshot: Snapshot, path: Path) -> None:
    """Write a new file. Whatever happens, `path` holds the old model or the new, whole."""
    with _saving_to(path), _drafted(members_of(snapshot), path, like=path) as draft:
        _replace(path, draft)


def _is_bloated(archive: Archive) -> bool:
    """On a tight disk it is compacted sooner, while a second copy still fits."""
    live = archive.live_size
    spare = shutil.disk_usage(archive.path.parent).free - live
    return archive.size - live > min(MOST_DEAD * live, max(spare, live / 4))


@contextmanager
def _drafted(members: Iterable[Member], path: Path, *, like: Path) -> Iterator[Path]:
    """Yield a hidden file beside `path` that holds the members on disk, and is as private as `like`."""
    with draft_for(path) as draft:
        inherit(draft, path if path.exists() else like)
        write_archive(draft, members)
        yield draft


def _replace(path: Path, draft: Path) -> None:
    """A file of an earlier format is kept, so that a user can go back to its release."""
    version = FORMAT_VERSION
    with suppress(ModelFileError):
        version = format_of(Archive(path))
    if is_earlier := version < FORMAT_VERSION and not is_protected(path):
        kept = _keep(path, f"format{version}")
        _logger.warning("%s now has format %d; the earlier file is kept as %s", path, FORMAT_VERSION, kept)
    put(draft, path)
    if is_earlier:
        remove_changes(path)


def _keep(path: Path, label: str) -> Path:
    kept = keep_beside(path, label)
    copy_changes(path, kept)
    return kept


@contextmanager
def _saving_to(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into one line."""
    try:
        yield
    except OSError as error:
        raise ModelFileError(f"cannot save the model to {path}: {error.strerror or error}") from error
