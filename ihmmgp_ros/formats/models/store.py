"""Saves a running node's model, and never overwrites a file that the node did not write."""

import logging
import shutil
import sqlite3
from collections.abc import Hashable, Set
from functools import partial
from pathlib import Path
from typing import Any

from ihmmgp_ros.formats.model_file import drafted, keep_older_format, load_saved, saving_to
from ihmmgp_ros.formats.models.archive import Archive
from ihmmgp_ros.formats.models.changes import Changes, ChangeWriter, changes_path
from ihmmgp_ros.formats.models.lock import ModelInUseError, ModelLock
from ihmmgp_ros.formats.models.saved_model import SMALL_MODEL, ModelFileError, SavedModel
from ihmmgp_ros.formats.outputs.safe_files import free_name, inherit, is_protected, keep_beside, put, sync
from ihmmgp_ros.snapshots import Snapshot, Stored, size_of
from ihmmgp_ros.traffic.pipeline import Pipeline

_BEFORE_RESET, _FALLBACK = "before-reset", "learned"

_logger = logging.getLogger(__name__)


class ModelStore:
    """Loads the model file, and saves to it or to a fallback file beside it. Make one save at a time.

    Attributes:
        path: The model file, with symbolic links resolved.
        target: Where saves go.
        fallback_reason: Why the target is not `path`; empty if it is.
        is_outdated: Whether the target holds a model that was reset, of which there is no copy yet.
        unchecked: The sites that were left on disk at the start, and have not been checked yet.
        damage: What is wrong with one of them. Nothing is saved after that.
    """

    def __init__(self, path: Path, holder: str) -> None:
        self.path = self.target = path.resolve()
        self.fallback_reason = self.damage = ""
        self.is_outdated = False
        self.unchecked: list[str] = []
        self._lock = ModelLock(self.path, holder)
        self._status = _status(self.path)
        self._files = SavedModel(self.path) if self._status else None  # as last read or written
        self._saved: Snapshot | None = None  # what they hold, if changes may be added to them
        self._writer: ChangeWriter | None = None
        self._prefetched: Set[Stored] = set()

    def claim(self) -> None:
        """Take the lock, and check that the target can be written.

        Raises:
            ModelInUseError: If another node is learning into the file, or has changed sites that were left
                on disk.
            ModelFileError: If a save would fail.
        """
        with saving_to(self.path):
            self._lock.acquire()
            files = self._files
            is_behind = files and files.changes and files.changes.latest_save() != files.latest_save
            if is_behind and self._saved and not _is_small(self._saved):
                self.release()
                raise ModelInUseError(
                    f"another node has learned into {self.path} meanwhile; restart this one"
                )
            self._check_target()

    def release(self) -> None:
        """Let another node learn into the file."""
        self._lock.release()

    def load(self, **parameters: Any) -> Pipeline:
        """Return the saved pipeline, as `load_model` does. Saves then add their changes to it."""
        self._files = self._files or SavedModel(self.path)
        pipeline, self._saved = load_saved(self._files, parameters, self._read_site)
        sites = self._saved.stored_parts() if self._saved else {}
        self.unchecked = [prefix for prefix, site in sites.items() if callable(site.content)]
        return pipeline

    def check_one_site(self) -> None:
        """Read one of the `unchecked` sites, so that damage shows long before the site is needed."""
        if self.unchecked:
            self._read_site(self.unchecked.pop())

    def prefetch(self, sites: Set[Stored]) -> None:
        """Keep these sites in memory instead of the last, so that no frame waits for the disk or a save."""
        for site in self._prefetched - sites:
            site.prefetched = None
        self._prefetched = sites
        for site in sites:
            site.prefetched = site.read()

    def save(self, snapshot: Snapshot) -> Path:
        """Write the whole model as one file, and return where."""
        with saving_to(self.target):
            self._prepare()
            with drafted(snapshot, self.target, like=self.path) as draft:
                written = SavedModel(draft)
                self._prepare()  # again, since writing takes long
                self._keep_replaced_files()
                try:
                    put(draft, self.target)
                finally:
                    if not draft.exists():
                        written.path, self._status = self.target, _status(self.target)
                        self._files, self._writer, self._saved = written, None, snapshot
                changes_path(self.target).unlink(missing_ok=True)
        self._free_sites(snapshot)
        return self.target

    def save_changes(self, snapshot: Snapshot, *, may_sweep: bool = True) -> Path:
        """Write only what has changed, unless there is no file to add it to. Return the model file."""
        with saving_to(self.target):
            self._prepare()
            files, saved, beside = self._files, self._saved, changes_path(self.target)
            if not (files and saved and self._can_continue(files)):
                return self.save(snapshot)
            new, old = snapshot.unshared(saved), saved.unshared(snapshot)
            self._prepare()  # again, since sites were read
            if files.path != self.target:
                return self.save(snapshot)
            if not files.changes:
                self._keep_unmatched_changes()
                beside.touch()
            inherit(beside, self.target)
            changes = files.changes or Changes(beside)
            self._writer = self._writer or ChangeWriter(beside, files.archive)
            files.latest_save = self._writer.write(new, old, may_sweep=may_sweep)
            files.changes, self._saved = changes, snapshot
        self._free_sites(snapshot)
        return self.target

    def save_last(self, snapshot: Snapshot) -> Path:
        """Save before an exit: a small model as one file, and a large one's changes. Return where."""
        return self.save(snapshot) if _is_small(snapshot) else self.save_changes(snapshot, may_sweep=False)

    def archive(self, snapshot: Snapshot) -> Path:
        """Write a model that is about to be reset to a new file, and return its path."""
        with saving_to(self.path):
            kept = free_name(self.path, _BEFORE_RESET)
            with drafted(snapshot, kept, like=self.path) as draft:
                put(draft, kept)
        self._saved = None
        return kept

    def _prepare(self) -> None:
        if self.damage:
            raise ModelFileError(self.damage)
        try:
            self._lock.acquire()
        except ModelInUseError:  # another node took the lock while the folder was not writable
            if not self.fallback_reason:
                self._fall_back("is another node's")
        self._check_target()

    def _can_continue(self, files: SavedModel) -> bool:
        beside = changes_path(self.target)
        if self.is_outdated or files.path != self.target or not self.target.exists() or is_protected(beside):
            return False
        return not files.changes or _latest_save(beside) == files.latest_save

    def _keep_replaced_files(self) -> None:
        self._keep_unmatched_changes()
        if self.is_outdated and self.target.exists():
            kept = keep_beside(self.target, _BEFORE_RESET)
            if (beside := changes_path(self.target)).exists():
                sync(Path(shutil.copy(beside, changes_path(kept))))
        self.is_outdated = False
        if not self._saved:
            keep_older_format(self.target)

    def _keep_unmatched_changes(self) -> None:
        """Changes to a file that was moved away are of use again beside it."""
        files, beside = self._files, changes_path(self.target)
        is_matched = files and files.changes and files.path == self.target and self.target.exists()
        if not is_matched and beside.exists() and _latest_save(beside):
            beside.rename(kept := free_name(beside, "unmatched"))
            _logger.warning("the changes to an earlier %s are kept as %s", self.target.name, kept)

    def _check_target(self) -> None:
        if is_protected(self.target):
            self._fall_back("is write-protected")
        elif self._is_changed(self.target):
            self._fall_back("was changed from outside")

    def _is_changed(self, path: Path) -> bool:
        """Whether a file, or its changes, hold something that this store has not seen."""
        files, status = self._files, _status(path)
        if status is None:
            return False
        if not files or files.path != path:
            return True
        if status != self._status:
            try:
                if Archive(path).fingerprint != files.archive.fingerprint:
                    return True
            except Exception:  # it is no model, or only half copied
                return True
            self._status = status
        return _latest_save(changes_path(path)) not in (None, files.latest_save)

    def _fall_back(self, reason: str) -> None:
        previous, self.target = self.target, free_name(self.path, _FALLBACK)
        self.is_outdated = False
        self.fallback_reason = (
            f"{previous} {reason}, so it stays as it is, and this node saves to {self.target}"
        )

    def _free_sites(self, saved: Snapshot) -> None:
        if not _is_small(saved):
            for prefix, site in saved.stored_parts().items():
                site.content = partial(self._read_site, prefix)

    def _read_site(self, prefix: str) -> Snapshot:
        """Return nothing for a site that cannot be read, so that the frame in hand is finished."""
        if files := self._files:
            try:
                return files.site(prefix)
            except ModelFileError as error:
                if _status(files.path) == self._status:
                    self.damage = str(error)
                else:
                    _logger.warning("%s was overwritten, so %s starts again", files.path, prefix.strip("/"))
        return Snapshot()


def _is_small(snapshot: Snapshot) -> bool:
    return size_of(snapshot, SMALL_MODEL) <= SMALL_MODEL


def _status(path: Path) -> Hashable:
    """Return what changes whenever a file is written, or None if it is absent."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _latest_save(path: Path) -> tuple[str, bytes] | None:
    try:
        return Changes(path).latest_save() if path.exists() else None
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError:  # it is no database
        return "", b""
