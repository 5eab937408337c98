"""Recognises files by their first bytes, and opens SQLite and XML safely."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from xml.parsers import expat

from ihmmgp_ros.errors import InputError

MCAP = b"\x89MCAP0\r\n"
SQLITE = b"SQLite format 3\x00"
ZSTD = b"\x28\xb5\x2f\xfd"
PARQUET = b"PAR1"
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
ROS1_BAG = b"#ROSBAG"


def starts_with(file: Path, *signatures: bytes) -> bool:
    """Whether the file starts with any of these."""
    with file.open("rb") as stream:
        return stream.read(max(map(len, signatures))).startswith(signatures)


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


def xml_parser() -> expat.XMLParserType:
    """Return a parser that refuses a DTD's internal subset, by which a small file can expand to gigabytes."""
    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = _refuse_subset
    return parser


def _refuse_subset(_name: str, _system_id: str | None, _public_id: str | None, has_subset: bool) -> None:
    if has_subset:
        raise InputError("this XML defines entities or defaults of its own; delete its <!DOCTYPE ... [...]>")
