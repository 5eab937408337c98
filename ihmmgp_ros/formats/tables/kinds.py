"""Chooses the table in a file, and recognises its kind by its content."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import PARQUET, SQLITE
from ihmmgp_ros.formats.tables import records, separated
from ihmmgp_ros.formats.tables.files import CHUNK_BYTES, LONGEST_LINE, Source, Text, lines_of, sources_in
from ihmmgp_ros.formats.tables.table import SEARCHED_LINES, Table

_DECODED_BYTES = 1 << 25
"""So much of a text decides its encoding. The detector needs it in memory, and a table may have 10 GB."""


def open_table(
    source: Source, known: Collection[str], decimal: str | None = None, *, fewest: int = 3, whole: bool = True
) -> Table:
    """Recognise a table by its content. Its size is checked if the `whole` is to be read. See `Table`."""
    with source.open() as stream:
        signature = stream.read(len(SQLITE))
    if source.sheet:
        rows = records.database_rows if signature == SQLITE else records.sheet_rows
        return records.RowTable(source, partial(rows, source), known, decimal, fewest)
    if signature.startswith(PARQUET):
        return records.ParquetTable(source, partial(records.parquet_frames, source), known, decimal, fewest)
    if whole:
        source.check_text()
    kind, content = _kind_of(Text(source, _DECODED_BYTES if whole else CHUNK_BYTES))
    return kind(source, content, known, decimal, fewest)


def _kind_of(text: Text) -> tuple[type[Table], Callable[[], object]]:
    with text.open() as stream:
        start = stream.read(LONGEST_LINE)
    if re.match(r"\s*(<[?!]|<fcd-export)", start):
        return records.RowTable, partial(records.fcd_rows, text)
    if re.match(r'\s*\[\s*\{\s*"', start):
        raise InputError(f"its samples are one list in JSON; {records.JSON_ADVICE}")
    if re.match(r'((#|//|```).*\n)?\s*\{\s*"', start):
        return records.RowTable, partial(records.json_rows, text)
    for number, line in enumerate(islice(lines_of([start]), SEARCHED_LINES), 1):
        if header := separated.header_of_tracks(line):
            return records.RowTable, partial(separated.track_rows, text, header, number)
    return separated.CsvTable, text.blocks


@contextmanager
def chosen_source(path: Path, name: str | None, is_wanted: Callable[[Source], bool]) -> Iterator[Source]:
    """Yield the file's only table, or the one with `name` in its name, or the only one that is wanted."""
    with _as_file(path) as file:
        sources = {each.member or each.sheet: each for each in sources_in(file)}
        if name and "" in sources:
            raise InputError("--table applies only to a zip, a workbook or a database; leave it out")
        named = [name] if name in sources else [title for title in sources if (name or "") in title]
        if not named:
            raise InputError(f"it holds no table {name}; choose from {_listing([*sources])}")
        wanted = [title for title in named if len(named) == 1 or is_wanted(sources[title])]
        if len(wanted) != 1:
            fault = f"{len(wanted)} tables of tracks" if wanted else "no table with the columns of tracks"
            raise InputError(f"it holds {fault}; choose with --table, from {_listing(wanted or named)}")
        yield sources[wanted[0]]


def _listing(titles: list[str]) -> str:
    return ", ".join(map(repr, titles[:10])) + ", ..." * (len(titles) > 10)


@contextmanager
def _as_file(path: Path) -> Iterator[Path]:
    """Copy what comes through a pipe, since a table is opened more than once."""
    if path.is_file():
        yield path
        return
    with TemporaryDirectory(prefix="ihmmgp-") as scratch:
        copy = Path(scratch, "table")
        with path.open("rb") as pipe, copy.open("wb") as stream:
            while stream.write(pipe.read(CHUNK_BYTES)):
                Source(copy).check_size()
        yield copy
