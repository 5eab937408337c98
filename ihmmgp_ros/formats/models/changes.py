"""NAME.npz.changes: an SQLite database of what has changed since the archive beside it was written.

Each save adds a piece for each array that changed. A sweep deletes the pieces that their windows have left.
"""

from __future__ import annotations

import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ihmmgp_ros.arrays import NamedArrays
from ihmmgp_ros.formats.models.archive import Archive, as_bytes, site_of
from ihmmgp_ros.formats.models.pieces import Piece, assembled, make_piece

_SCHEMA = (
    "CREATE TABLE saves (archive TEXT, latest BLOB, count INT)",
    "CREATE TABLE pieces (site TEXT, name TEXT, start INT, stop INT, layout TEXT, checksum INT, data BLOB)",
    "CREATE INDEX pieces_by_site ON pieces (site)",
    "INSERT INTO saves VALUES (NULL, NULL, 0)",
)
_PATIENCE = 30.0  # s for which another process may hold the database
_PAGE = 1024  # bytes. A page is written whole, and twice if it was in use
_SAVES_PER_SWEEP = 60  # deleting in bulk rewrites fewer pages


class _Row(NamedTuple):
    """Where a piece is, and its window."""

    rowid: int
    start: int
    stop: int
    is_gone: bool


_Index = dict[str, list[_Row]]  # by name, oldest first
_SITES = "SELECT DISTINCT site FROM pieces"


def changes_path(model: Path) -> Path:
    """Return where the changes to a model file are."""
    model = model.resolve()
    return model.with_name(f"{model.name}.changes")


class Changes:
    """Reads the database, on any thread. It stays readable if the file is deleted."""

    def __init__(self, path: Path) -> None:
        # Read-only, since a connection to a deleted database must not roll back its successor's journal.
        self._path, self._database, self._lock = path, _connect(path, "ro"), threading.RLock()
        weakref.finalize(self, self._database.close)

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        """Keep saves out, so that several reads see the same one."""
        with self._lock:
            self._database.execute("SAVEPOINT reading")  # unlike BEGIN, it may be nested
            try:
                yield
            finally:
                if self._database.in_transaction:
                    self._database.execute("RELEASE reading")

    def latest_save(self) -> tuple[str, bytes] | None:
        """Return the fingerprint of the archive that it continues, and its latest save's id, if any."""
        has_tables = self._rows("SELECT 1 FROM sqlite_master")
        return self._rows("SELECT archive, latest FROM saves")[0] if has_tables else None

    def sites(self) -> set[str]:
        """Return the prefixes of the sites whose models have changed."""
        return {site for (site,) in self._rows(_SITES)} - {""}

    def read(
        self, site: str, archived: Callable[[str], NDArray[Any]], only: tuple[str, ...] = ()
    ) -> dict[str, NDArray[Any] | None]:
        """Return the changed arrays of a site's model, or with "", all others or only some.

        Those that are gone are None. `archived` gives an array's first data, if they are still needed.
        """
        with self.unchanging():  # or a sweep might delete what the index lists
            index = _read_index(self._rows, site, only)
            return {name: assembled(self._pieces(rows), archived) for name, rows in index.items()}

    def _pieces(self, rows: list[_Row]) -> list[Piece]:
        query = "SELECT * FROM pieces WHERE rowid = ?"
        return [Piece._make(*self._rows(query, row.rowid)) for row in _in_window(rows)]

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            try:
                return _fetch(self._database, query, *values)
            except sqlite3.OperationalError:
                with closing(_connect(self._path, "rw")) as database:
                    database.execute("PRAGMA schema_version")  # rolls back a save that was cut off
                return _fetch(self._database, query, *values)


class ChangeWriter:
    """Adds each save to the database as one transaction."""

    def __init__(self, path: Path, archive: Archive) -> None:
        self._path, self._archive = path, archive
        self._index: _Index | None = None  # of all but the sites' models, and only the latest rows

    def write(self, new: NamedArrays, old: NamedArrays, *, may_sweep: bool = True) -> tuple[str, bytes]:
        """Record that some arrays have become others, and return the new `Changes.latest_save`."""
        with closing(_connect(self._path, "rw")) as database:
            # Freed pages are neither wiped nor journaled, so each byte of a piece is written once.
            database.executescript(
                f"PRAGMA page_size = {_PAGE}; PRAGMA secure_delete = OFF; PRAGMA synchronous = EXTRA"
            )
            rows = partial(_fetch, database)
            is_new = not rows("SELECT 1 FROM sqlite_master")
            indexes, self._index = {} if self._index is None else {"": self._index}, None
            if may_sweep and not is_new and rows("SELECT count FROM saves")[0][0] % _SAVES_PER_SWEEP == 0:
                self._sweep(database)
                indexes.clear()
            pieces = []
            for name in (*new, *(name for name in old if name not in new)):
                if _is_same(new.get(name), old.get(name)):
                    continue
                if (site := site_of(name)) not in indexes:
                    indexes[site] = {} if is_new else _read_index(rows, site)
                pieces.append(self._piece(name, new.get(name), old.get(name), indexes[site].get(name, [])))

            _begin(database)
            for statement in _SCHEMA if is_new else ():
                database.execute(statement)
            for piece in pieces:
                row = database.execute("INSERT INTO pieces VALUES (?, ?, ?, ?, ?, ?, ?)", piece).lastrowid
                indexes[piece.site][piece.name] = [_Row(row or 0, piece.start, piece.stop, not piece.layout)]
            save = self._archive.fingerprint, os.urandom(8)
            database.execute("UPDATE saves SET archive = ?, latest = ?, count = count + 1", save)
            database.commit()
        self._index = indexes.get("")
        return save

    def _sweep(self, database: sqlite3.Connection) -> None:
        """Delete the pieces that no reader needs, in a transaction of its own."""
        unneeded: list[int] = []
        for (site,) in _fetch(database, _SITES):
            for name, rows in _read_index(partial(_fetch, database), site).items():
                needed = [] if rows[-1].is_gone and name not in self._archive else _in_window(rows)
                unneeded += (row.rowid for row in rows[: len(rows) - len(needed)])
        _begin(database)
        database.executemany("DELETE FROM pieces WHERE rowid = ?", zip(sorted(unneeded)))
        database.commit()

    def _piece(
        self, name: str, new: NDArray[Any] | None, old: NDArray[Any] | None, rows: list[_Row]
    ) -> Piece:
        if not (rows or name in self._archive):
            old = None
        start, stop = (rows[-1].start, rows[-1].stop) if rows else (0, 0 if old is None else old.nbytes)
        return make_piece(name, new, old, start, stop)


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    address = f"{path.as_uri()}?mode={mode}"
    return sqlite3.connect(address, _PATIENCE, uri=True, isolation_level=None, check_same_thread=False)


def _begin(database: sqlite3.Connection) -> None:
    """Wait for readers to finish. SQLite's own waiting would keep out new ones, such as the node's thread."""
    database.execute("PRAGMA busy_timeout = 0")
    deadline = time.monotonic() + _PATIENCE
    while not database.in_transaction:
        try:
            database.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:  # noqa: PERF203
            if "locked" not in str(error) or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
    database.execute(f"PRAGMA busy_timeout = {1000 * _PATIENCE:.0f}")


def _fetch(database: sqlite3.Connection, query: str, *values: object) -> list[Any]:
    return database.execute(query, values).fetchall()


def _read_index(fetch: Callable[..., list[Any]], site: str, only: tuple[str, ...] = ()) -> _Index:
    named = f"AND name IN ({', '.join('?' * len(only))})" if only else ""
    query = f"SELECT name, rowid, start, stop, layout = '' FROM pieces WHERE site = ? {named} ORDER BY rowid"
    index: _Index = {}
    for name, *row in fetch(query, site, *only):
        index.setdefault(name, []).append(_Row._make(row))
    return index


def _in_window(rows: list[_Row]) -> list[_Row]:
    return [*(row for row in rows[:-1] if row.stop > rows[-1].start), rows[-1]]


def _is_same(new: NDArray[Any] | None, old: NDArray[Any] | None) -> bool:
    if new is None or old is None or (new.shape, new.dtype) != (old.shape, old.dtype):
        return False
    return np.array_equal(as_bytes(new), as_bytes(old))  # unlike a comparison of bytes, it frees the GIL
