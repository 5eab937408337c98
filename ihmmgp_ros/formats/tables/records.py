"""Tables whose cells come apart already: xlsx, SQLite, Parquet, JSON Lines and SUMO's XML."""

import datetime
import json
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import explaining_damage, open_database, xml_parser
from ihmmgp_ros.formats.tables.files import (
    LONGEST_LINE,
    LONGEST_TRACK,
    Source,
    Text,
    check_memory,
    lines_of,
    open_workbook,
)
from ihmmgp_ros.formats.tables.table import HEAD_LINES, Table

_CHUNK_ROWS = 2048
_SHEET_ROWS = 1 << 20
_SPREADSHEET_PRECISION = 1e15
JSON_ADVICE = 'write each on a line of its own, as {"t": 0.1, "id": 7, "x": 1.5, "y": 2}'
_FCD_ATTRIBUTES = ("id", "x", "y", "angle", "speed", "type", "z", "length")

Rows = Iterator[Sequence[Any]]


class RowTable(Table):
    """A table whose content is rows of values: xlsx, SQLite, JSON Lines, XML, or unfolded tracks."""

    def _head(self) -> list[list[str]]:
        return [list(map(self._text_of, row)) for row in islice(self._content(), HEAD_LINES)]

    def _frames(self, *_: Any) -> Iterator[pd.DataFrame]:
        lines = islice(enumerate(self._content(), 1), self._skipped, None)
        filled = ((line, row) for line, row in lines if row.count(None) < len(row))
        padding = (None,) * len(self.headings)
        while rows := {line: (*row, *padding)[: len(padding)] for line, row in islice(filled, _CHUNK_ROWS)}:
            yield pd.DataFrame(list(rows.values()), np.array(list(rows)), dtype=object)


class ParquetTable(Table):
    """A table whose content is data frames, of only the columns that are wanted."""

    def _head(self) -> list[list[str]]:
        first = next(self._content(None, HEAD_LINES), pd.DataFrame())
        return [list(map(self._text_of, row)) for row in [first, *first.itertuples(index=False)]]

    def _frames(self, columns: list[int], *_: Any) -> Iterator[pd.DataFrame]:
        line = 1
        for frame in self._content(columns, 32 * _CHUNK_ROWS):
            frame.columns, frame.index = columns, range(line, line := line + len(frame))
            yield frame


def parquet_frames(source: Source, columns: list[int] | None, size: int) -> Iterator[pd.DataFrame]:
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


def sheet_rows(source: Source) -> Rows:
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


def database_rows(source: Source) -> Rows:
    """Yield the headings of an SQLite table, and then its values."""
    name = source.sheet.replace('"', '""')
    with open_database(source.file) as database:
        source.check_size(lines=database.execute(f'SELECT count(*) FROM "{name}"').fetchone()[0])
        rows = database.execute(f'SELECT * FROM "{name}"')
        yield [column[0] for column in rows.description]
        yield from iter(rows.fetchone, None)


def fcd_rows(text: Text) -> Rows:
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


def json_rows(text: Text) -> Rows:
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
        raise InputError(f"line {number} is not one sample in JSON Lines; {JSON_ADVICE}") from None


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
