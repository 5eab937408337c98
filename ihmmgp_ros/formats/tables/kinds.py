"""Chooses the table in a file, and opens it as its kind needs: text, xlsx, SQLite, Parquet, JSON or XML."""

import datetime
import json
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import PARQUET, SQLITE, explaining_damage, open_database, xml_parser
from ihmmgp_ros.formats.tables import separated
from ihmmgp_ros.formats.tables.files import (
    CHUNK_BYTES,
    LONGEST_LINE,
    LONGEST_TRACK,
    Source,
    Text,
    check_memory,
    lines_of,
    open_workbook,
    sources_in,
)
from ihmmgp_ros.formats.tables.table import HEAD_LINES, SEARCHED_LINES, Table

_DECODED_BYTES = 1 << 25
"""So much of a text decides its encoding. The detector needs it in memory, and a table may have 10 GB."""
_CHUNK_ROWS = 2048
_SHEET_ROWS = 1 << 20
_SPREADSHEET_PRECISION = 1e15
_JSON_ADVICE = 'write each on a line of its own, as {"t": 0.1, "id": 7, "x": 1.5, "y": 2}'
_FCD_ATTRIBUTES = ("id", "x", "y", "angle", "speed", "type", "z", "length")

Rows = Iterator[Sequence[Any]]


def open_table(
    source: Source, known: Collection[str], decimal: str | None = None, *, fewest: int = 3, whole: bool = True
) -> Table:
    """Recognise a table by its content. Its size is checked if the `whole` is to be read. See `Table`."""
    with source.open() as stream:
        signature = stream.read(len(SQLITE))
    if source.sheet:
        rows = _database_rows if signature == SQLITE else _sheet_rows
        return _RowTable(source, partial(rows, source), known, decimal, fewest)
    if signature.startswith(PARQUET):
        return _ParquetTable(source, partial(_parquet_frames, source), known, decimal, fewest)
    if whole:
        source.check_text()
    kind, content = _kind_of(Text(source, _DECODED_BYTES if whole else CHUNK_BYTES))
    return kind(source, content, known, decimal, fewest)


def _kind_of(text: Text) -> tuple[type[Table], Callable[[], object]]:
    with text.open() as stream:
        start = stream.read(LONGEST_LINE)
    if re.match(r"\s*(<[?!]|<fcd-export)", start):
        return _RowTable, partial(_fcd_rows, text)
    if re.match(r'\s*\[\s*\{\s*"', start):
        raise InputError(f"its samples are one list in JSON; {_JSON_ADVICE}")
    if re.match(r'((#|//|```).*\n)?\s*\{\s*"', start):
        return _RowTable, partial(_json_rows, text)
    for number, line in enumerate(islice(lines_of([start]), SEARCHED_LINES), 1):
        if header := separated.header_of_tracks(line):
            return _RowTable, partial(separated.track_rows, text, header, number)
    return separated.CsvTable, text.blocks


def chosen_source(path: Path, name: str | None = None, is_wanted: Callable[[Source], bool] = bool) -> Source:
    """Return the file's only table, or the one with `name` in its name, or the only one that is wanted."""
    if path.exists() and not path.is_file():
        raise InputError("a table is read more than once, so it cannot be a pipe or a folder; give a file")
    sources = {each.member or each.sheet: each for each in sources_in(path)}
    if name and "" in sources:
        raise InputError("--table applies only to a zip, a workbook or a database; leave it out")
    named = [name] if name in sources else [title for title in sources if (name or "") in title]
    if not named:
        raise InputError(f"it holds no table {name}; choose from {_listing([*sources])}")
    wanted = [title for title in named if len(named) == 1 or is_wanted(sources[title])]
    if len(wanted) != 1:
        fault = f"{len(wanted)} tables of tracks" if wanted else "no table with the columns of tracks"
        raise InputError(f"it holds {fault}; choose with --table, from {_listing(wanted or named)}")
    return sources[wanted[0]]


def _listing(titles: list[str]) -> str:
    return ", ".join(map(repr, titles[:10])) + ", ..." * (len(titles) > 10)


class _RowTable(Table):
    """A table whose content is rows of values: xlsx, SQLite, JSON Lines, XML, or unfolded tracks."""

    def _head(self) -> list[list[str]]:
        return [list(map(self._text_of, row)) for row in islice(self._content(), HEAD_LINES)]

    def _frames(self, *_: Any) -> Iterator[pd.DataFrame]:
        lines = islice(enumerate(self._content(), 1), self._skipped, None)
        filled = ((line, row) for line, row in lines if row.count(None) < len(row))
        padding = (None,) * len(self.headings)
        while rows := {line: (*row, *padding)[: len(padding)] for line, row in islice(filled, _CHUNK_ROWS)}:
            yield pd.DataFrame(list(rows.values()), np.array(list(rows)), dtype=object)


class _ParquetTable(Table):
    """A table whose content is data frames, of only the columns that are wanted."""

    def _head(self) -> list[list[str]]:
        first = next(self._content(None, HEAD_LINES), pd.DataFrame())
        return [list(map(self._text_of, row)) for row in [first, *first.itertuples(index=False)]]

    def _frames(self, columns: list[int], *_: Any) -> Iterator[pd.DataFrame]:
        line = 1
        for frame in self._content(columns, 32 * _CHUNK_ROWS):
            frame.columns, frame.index = columns, range(line, line := line + len(frame))
            yield frame


def _parquet_frames(source: Source, columns: list[int] | None, size: int) -> Iterator[pd.DataFrame]:
    """Yield some or all of the columns of plain values."""
    from pyarrow import parquet, types  # late, since few tables need it

    with source.open() as stream, explaining_damage("this Parquet file"):
        file = parquet.ParquetFile(stream)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        source.check_size(sum(group.total_byte_size for group in groups), file.metadata.num_rows)
        names = [field.name for field in file.schema_arrow if not types.is_nested(field.type)]
        if columns:
            check_memory(file.metadata.num_rows)
            names = [names[column] for column in columns]
        file = parquet.ParquetFile(stream, read_dictionary=names)  # so that each text is held once
        for batch in file.iter_batches(size, columns=names, use_threads=False):
            frame = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True, use_threads=False)
            yield frame.assign(
                **{name: frame[name].dt.total_seconds() for name in frame.select_dtypes("timedelta")}
            )


def _sheet_rows(source: Source) -> Rows:
    """Yield a sheet's values, whatever their cells display."""

    def plain(value: object) -> object:
        if isinstance(value, int | float) and abs(value) >= _SPREADSHEET_PRECISION:
            return np.format_float_scientific(value, trim="-")  # so that an id shows if it has lost digits
        return value.total_seconds() if isinstance(value, datetime.timedelta) else value

    with open_workbook(source.file) as workbook:
        sheet = workbook[source.sheet]
        sheet.reset_dimensions()  # some writers state too few rows
        for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
            if number > _SHEET_ROWS:
                raise InputError(
                    f"a sheet has at most {_SHEET_ROWS:,} rows, and this has more; save it as CSV"
                )
            yield list(map(plain, row))


def _database_rows(source: Source) -> Rows:
    """Yield the headings of an SQLite table, and then its values."""
    name = source.sheet.replace('"', '""')
    with open_database(source.file) as database:
        source.check_size(lines=database.execute(f'SELECT count(*) FROM "{name}"').fetchone()[0])
        rows = database.execute(f'SELECT * FROM "{name}"')
        yield [column[0] for column in rows.description]
        yield from iter(rows.fetchone, None)


def _fcd_rows(text: Text) -> Rows:
    """Yield SUMO's floating car data under the headings that it has in CSV."""
    rows: list[Sequence[str | None]] = [["timestep_time", *(f"vehicle_{name}" for name in _FCD_ATTRIBUTES)]]
    root = time = ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal root, time
        if (root := root or tag) != "fcd-export":
            raise InputError(f"this XML is <{root}>; of XML, only that of SUMO's --fcd-output is read")
        if tag == "timestep":
            time = attributes.get("time", "")
        elif tag in ("vehicle", "person", "container"):
            values = attributes if tag == "vehicle" else attributes | {"type": tag}
            rows.append((time, *map(values.get, _FCD_ATTRIBUTES)))

    parser, length = xml_parser(), 0
    parser.StartElementHandler = start
    with text.open() as stream:
        try:
            while block := stream.read(4 * LONGEST_LINE):
                parser.Parse(block if root else block.lstrip())
                if (length := length + len(block)) - parser.CurrentByteIndex > LONGEST_TRACK:
                    raise InputError(f"a tag has over {LONGEST_TRACK:,} characters; is this SUMO's output?")
                yield from rows
                rows.clear()
            parser.Parse("", True)
        except expat.ExpatError as error:
            raise InputError(f"its XML is cut off or damaged ({error}); let SUMO finish writing") from error
    yield from rows


def _json_rows(text: Text) -> Rows:
    """Yield an object's values for each line. The first objects set the headings."""
    lines = lines_of(text.blocks())
    objects = (_json_object(line, number) for number, line in enumerate(lines, 1) if line.strip())
    first = list(islice(objects, _CHUNK_ROWS))
    yield (headings := list(dict.fromkeys(chain.from_iterable(first))))
    yield from (tuple(map(each.get, headings)) for each in chain(first, objects))


def _json_object(line: str, number: int) -> dict[str, Any]:
    try:
        values: dict[str, Any] = json.loads(line)
        is_flat = {dict, list}.isdisjoint(map(type, values.values()))
        return values if is_flat else dict(_flattened(values.items(), ""))
    except (ValueError, AttributeError, RecursionError):
        raise InputError(f"line {number} is not one sample in JSON Lines; {_JSON_ADVICE}") from None


def _flattened(items: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Name what is nested as "position.x" or "position.0". A list of objects is several samples."""
    for name, value in items:
        if isinstance(value, dict) and isinstance(name, int):
            raise ValueError
        if isinstance(value, dict | list):
            yield from _flattened(
                value.items() if isinstance(value, dict) else enumerate(value), f"{prefix}{name}."
            )
        else:
            yield f"{prefix}{name}", value
