"""A model as it is on disk: the archive, with any changes that continue it."""

import logging
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ihmmgp_ros.arrays import NamedArrays, unnest
from ihmmgp_ros.errors import IhmmgpError
from ihmmgp_ros.formats.models.archive import Archive, site_of
from ihmmgp_ros.formats.models.changes import Changes, changes_path
from ihmmgp_ros.snapshots import Snapshot, Stored

SMALL_MODEL = 100e6
"""Bytes. A larger model leaves its inactive sites on disk, and takes too long to write whole at an exit."""

_logger = logging.getLogger(__name__)


class ModelFileError(IhmmgpError):
    """A model file cannot be read, written, or used with these parameters."""


class SavedModel:
    """Holds the files open.

    Attributes:
        path: The archive's.
        changes: None if there are none that continue this archive.
        latest_save: That of the changes, when they were last read or written.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        changes, self.latest_save = None, None
        if (
            beside := changes_path(path)
        ).exists():  # first, since a node removes it once it has a new archive
            with reading(beside):
                self.latest_save = (changes := Changes(beside)).latest_save()
        with reading(path):
            self.archive = Archive(path)
        is_matched = self.latest_save and self.latest_save[0] == self.archive.fingerprint
        self.changes = changes if is_matched else None
        if self.latest_save and not is_matched:
            _logger.warning("%s is not read, since it continues another %s", beside, path.name)

    def read(
        self, read_later: Callable[[str], Snapshot] | None = None
    ) -> tuple[NamedArrays, dict[str, Stored]]:
        """Return the arrays, and apart from them the models of inactive sites, by prefix.

        Args:
            read_later: Reads a site when it is needed. Without it, no site is left in the changes, which
                a node may be writing to.
        """
        names = self.archive.names()
        unpacked = set(map(site_of, names)) - {""}
        with reading(changes_path(self.path)), self.changes.unchanging() if self.changes else nullcontext():
            changed: set[str] = set()
            newer: dict[str, NDArray[Any] | None] = {}
            if self.changes:
                self.latest_save, changed = self.changes.latest_save(), self.changes.sites()
                for site in ("", *unpacked):
                    newer |= self.changes.read(site, self._archived)
            arrays = self._updated(names, newer)
            stored, size = {}, float(sum(array.nbytes for array in arrays.values()))
            for site in sorted((self.archive.sites | changed) - unpacked):
                if size <= SMALL_MODEL or (site in changed and not read_later):
                    stored[site] = Stored(self.site(site))
                    size += stored[site].size()
                elif read_later:
                    stored[site] = Stored(partial(read_later, site))
                else:
                    stored[site] = Stored(partial(self.site, site, with_changes=False))
        return arrays, stored

    def header(self, *names: str) -> NamedArrays:
        """Return those of some arrays that it has."""
        with reading(changes_path(self.path)):
            newer = self.changes.read("", self._archived, only=names) if self.changes else {}
        return self._updated([name for name in names if name in self.archive], newer)

    def site(self, prefix: str, *, with_changes: bool = True) -> Snapshot:
        """Read a site's model."""
        with reading(self.path):
            arrays = self.archive.site(prefix)
        if self.changes and with_changes:
            with reading(changes_path(self.path)):
                newer = arrays | self.changes.read(prefix, arrays.__getitem__)
            arrays = _present(newer)
        return Snapshot(unnest(prefix.removesuffix("/"), arrays))

    def _archived(self, name: str) -> NDArray[Any]:
        with reading(self.path):
            return self.archive[name]

    def _updated(self, names: list[str], newer: dict[str, NDArray[Any] | None]) -> NamedArrays:
        """Read those of the archive's arrays that no change has replaced, and add the changed ones."""
        with reading(self.path):
            return _present({name: None if name in newer else self.archive[name] for name in names} | newer)


def _present(arrays: Mapping[str, NDArray[Any] | None]) -> NamedArrays:
    return {name: array for name, array in arrays.items() if array is not None}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure into one line that names the file."""
    try:
        yield
    except ModelFileError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
        raise ModelFileError(f"cannot read the model {path}: {error.strerror}") from error
    except sqlite3.OperationalError as error:
        raise ModelFileError(f"cannot read the model {path}: {error}; check its permissions") from error
    except Exception as error:  # zipfile, SQLite and numpy report damage with a dozen kinds of exception
        raise damaged(path, error) from error


def damaged(path: str | Path, error: Exception) -> ModelFileError:
    """Return the error for a file that cannot be understood."""
    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
    return ModelFileError(f"{path} is damaged or not a model file ({cause}); restore it, or use another path")
