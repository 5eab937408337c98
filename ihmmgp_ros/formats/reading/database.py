"""The tables of an SQLite database that is not a bag."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.signatures import SQLITE, starts_with

_BAG_TABLES = {"topics", "messages"}


def is_database(file: Path) -> bool:
    """Whether this is a sound SQLite file with tables, none of which is a bag's."""
    try:
        names = table_names(file) if starts_with(file, SQLITE) else []
    except InputError:
        return False
    return bool(names) and _BAG_TABLES.isdisjoint(names)


def table_names(file: Path) -> list[str]:
    """Return the names of its tables, apart from SQLite's own."""
    with open_database(file) as database:
        names = database.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
        return [name for (name,) in names if not name.startswith("sqlite_")]


@contextmanager
def open_database(file: Path) -> Iterator[sqlite3.Connection]:
    """Open it for reading only."""
    # An immutable file gets nothing written beside it, but its write-ahead log would be ignored.
    is_logged = file.with_name(f"{file.name}-wal").exists() and file.suffix != ".db3"
    uri = f"{file.resolve().as_uri()}?{'mode=ro' if is_logged else 'immutable=1'}"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            yield database
    except sqlite3.Error as error:
        raise InputError(f"this database is cut off or damaged ({error}); copy it again") from error
