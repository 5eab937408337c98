"""Reads NAME.npz.changes, the SQLite database in which a node of format 3 kept its periodic saves.

An array's data is a window on a stream of bytes, which begins with its data in the archive. Each row of
`pieces` holds the stream's next bytes, and an array's latest row gives its window, type and shape.
"""

from __future__ import annotations

import hashlib
import json
import logging
import shutil
import sqlite3
import weakref
import zlib
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import NamedArrays
from ihmmgp_ros.formats.models.archive import Archive, check_unpacked_size, dtype_of, reading
from ihmmgp_ros.formats.outputs.destinations import sync

_SUFFIXES = (".changes", ".changes-journal")  # a kill during a save left the second
_WINDOWS = "SELECT stop - start, max(rowid) FROM pieces GROUP BY name"  # SQLite takes the latest row's

_logger = logging.getLogger(__name__)


class _Piece(NamedTuple):
    site: str  # the prefix of the site whose model has the array, or ""
    name: str
    start: int
    stop: int
    layout: str  # empty for an array that is gone
    checksum: int
    data: bytes


class Changes:
    """The changes that continue an archive, if there are any. Reading them writes nothing beside it.

    Attributes:
        sites: The prefixes of the sites whose models have changed.
    """

    def __init__(self, archive: Archive) -> None:
        self.sites: set[str] = set()
        self._database: sqlite3.Connection | None = None
        self._path, journal = _beside(archive.path)
        if not self._path.exists():
            return
        with reading(self._path):
            database = _connect(self._path, journal)
            weakref.finalize(self, database.close)
            if not database.execute("SELECT 1 FROM sqlite_master").fetchall():
                return
            if database.execute("SELECT archive FROM saves").fetchall() != [(_fingerprint(archive),)]:
                _logger.warning(
                    "%s is not read, since it continues another %s", self._path, archive.path.name
                )
                return
            unpacked = sum(abs(size) for size, _ in database.execute(_WINDOWS))
            self._size = archive.size + self._path.stat().st_size
            check_unpacked_size(unpacked, self._size)
            self.sites = {site for (site,) in database.execute("SELECT DISTINCT site FROM pieces") if site}
            self._database = database

    def apply(self, site: str, archived: NamedArrays) -> NamedArrays:
        """Return a site's arrays as they were last saved or, with "", those that are no site's."""
        if not self._database:
            return archived
        pieces, arrays = defaultdict[str, list[_Piece]](list), dict(archived)
        with reading(self._path):
            for row in self._database.execute("SELECT * FROM pieces WHERE site = ? ORDER BY rowid", (site,)):
                pieces[row[1]].append(_Piece._make(row))
            for name, (*earlier, latest) in pieces.items():
                in_window = [*(piece for piece in earlier if piece.stop > latest.start), latest]
                if any(zlib.crc32(p.data, zlib.crc32(repr(p[:5]).encode())) != p.checksum for p in in_window):
                    raise ValueError(f"a change to {name} fails its checksum")
                if latest.layout:
                    arrays[name] = self._assembled(in_window, archived)
                else:
                    arrays.pop(name, None)
        return arrays

    def _assembled(self, pieces: list[_Piece], archived: NamedArrays) -> NDArray[Any]:
        latest, stream = pieces[-1], bytearray()
        for piece in pieces:
            check_unpacked_size(len(stream) + abs(piece.stop - piece.start), self._size)
            stream += _decompressed(piece)
        missing = latest.stop - latest.start - len(stream)
        first = archived[latest.name].tobytes()[latest.start :] if missing > 0 else b""
        if len(first) != max(missing, 0):
            raise ValueError(f"a change to {latest.name} is missing")
        description, shape = json.loads(latest.layout)
        return np.ndarray(shape, dtype_of(description), first + stream[max(-missing, 0) :])


def copy_changes(model: Path, copy: Path) -> None:
    """Give the copy of a model file any changes that the original has."""
    for source, destination in zip(_beside(model), _beside(copy), strict=True):
        if source.exists():
            sync(Path(shutil.copy(source, destination)))


def remove_changes(model: Path) -> None:
    """Delete any changes beside a model file."""
    for file in _beside(model):
        file.unlink(missing_ok=True)


def _beside(model: Path) -> list[Path]:
    return [Path(f"{model.resolve()}{suffix}") for suffix in _SUFFIXES]


def _connect(path: Path, journal: Path) -> sqlite3.Connection:
    if not journal.exists():
        return sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True, check_same_thread=False)
    with TemporaryDirectory() as folder:  # rolling back the unfinished save writes to the database
        shutil.copyfile(journal, Path(folder, journal.name))
        database = sqlite3.connect(shutil.copyfile(path, Path(folder, path.name)), check_same_thread=False)
        database.execute("PRAGMA schema_version")
    return database


def _fingerprint(archive: Archive) -> str:
    names = "\n".join(name.removeprefix("transient/") for name in archive.entries)
    checksums = np.array([entry.CRC for entry in archive.entries.values()], "<u4")
    return hashlib.sha256(names.encode() + checksums.tobytes()).hexdigest()


def _decompressed(piece: _Piece) -> bytes:
    """Numbers were compressed with all their first bytes together, then all their second ones, and so on."""
    dtype = dtype_of(json.loads(piece.layout)[0])
    data = zlib.decompressobj().decompress(piece.data, abs(piece.stop - piece.start) + 1)
    planes = dtype.itemsize if dtype.kind in "fi" else 1
    return np.frombuffer(data, np.uint8).reshape(planes, len(data) // planes).T.tobytes()
