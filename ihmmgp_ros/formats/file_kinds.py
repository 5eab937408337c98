"""Recognises files by their first bytes, opens SQLite and XML safely, and explains damage."""

import errno
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from xml.parsers import expat

from ihmmgp_ros.errors import IhmmgpError, InputError

MCAP = b"\x89MCAP0\r\n"
SQLITE = b"SQLite format 3\x00"
ZSTD = b"\x28\xb5\x2f\xfd"
PARQUET = b"PAR1"
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
ROS1_BAG = b"#ROSBAG"
_BAG_TABLES = {"topics", "messages"}


def starts_with(file: Path, *signatures: bytes) -> bool:
    """Whether the file starts with any of these."""
    with file.open("rb") as stream:
        return stream.read(max(map(len, signatures))).startswith(signatures)


@contextmanager
def explaining_damage(subject: object) -> Iterator[None]:
    """Turn whatever a library raises about a file's content into one line."""
    try:
        yield
    except (IhmmgpError, MemoryError):
        raise
    except Exception as error:  # each library raises many types
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # the system's own failure
            raise
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"{subject} is cut off or damaged ({cause}); copy it again") from error


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Say which file an `InputError` is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error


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
    with explaining_damage("this database"), closing(sqlite3.connect(uri, uri=True)) as database:
        yield database


def xml_parser() -> expat.XMLParserType:
    """Return a parser that refuses a DTD's internal subset, by which a small file can expand to gigabytes."""
    parser = expat.ParserCreate()
    parser.StartDoctypeDeclHandler = _refuse_subset
    return parser


def _refuse_subset(_name: str, _system_id: str | None, _public_id: str | None, has_subset: bool) -> None:
    if has_subset:
        raise InputError("this XML defines entities or defaults of its own; delete its <!DOCTYPE ... [...]>")
