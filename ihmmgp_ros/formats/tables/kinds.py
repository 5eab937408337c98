"""Recognises each kind of table, and has a library read it into data frames, a part at a time."""

import csv
import datetime
import io
import json
import logging
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice
from statistics import mode
from typing import Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import PARQUET, SQLITE, explaining_damage, open_database, xml_parser
from ihmmgp_ros.formats.tables.files import Source, check_memory, open_workbook
from ihmmgp_ros.formats.tables.table import HEAD_LINES, SPACES, Table, without_blank_end

_LONGEST_LINE = 65_536  # characters; NGSIM's lines have about 200
_LONGEST_TRACK = 1 << 24  # characters; a track's row, of an hour at 30 Hz, has about half as many
_HEAD_BLOCKS = 4
_SPARE_COLUMNS = 3
_CHUNK_CELLS = 2_500_000
_CHUNK_ROWS = 2048
_SHEET_ROWS = 1 << 20
_SPREADSHEET_PRECISION = 1e15
_LINE_ENDS = ("\n", "\r\n", "\r")
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")
_JSON_ADVICE = 'write each on a line of its own, as {"t": 0.1, "id": 7, "x": 1.5, "y": 2}'
_FCD_ATTRIBUTES = ("id", "x", "y", "angle", "speed", "type", "z", "length")
_TRACK_ROW_HEADERS = (  # two groups: the per-track headings and the per-sample ones
    re.compile(r'"?(track_id\W+type\W+traveled_d\W+avg_speed)\W+(lat\W.*time)\W*', re.IGNORECASE),  # pNEUMA
    re.compile(r'"?(track id\W.*)[;,\t][ "]*trajectory ?\((.*)\)\W*', re.IGNORECASE),  # DataFromSky
)

_Rows = Iterator[Sequence[Any]]

_logger = logging.getLogger(__name__)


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
    kind, content = _text_content(source, source.scan(whole=whole))
    return kind(source, content, known, decimal, fewest)


class _RowTable(Table):
    """A table whose content is rows of values: xlsx, SQLite, JSON Lines, XML, or unfolded tracks."""

    def _heads(self) -> dict[str, list[list[str]]]:
        return {"": [list(map(self._text_of, row)) for row in islice(self._content(), HEAD_LINES)]}

    def _frames(self, *_: Any) -> Iterator[pd.DataFrame]:
        lines = islice(enumerate(self._content(), 1), self._skipped, None)
        filled = ((line, row) for line, row in lines if row.count(None) < len(row))
        padding = (None,) * len(self.headings)
        while rows := {line: (*row, *padding)[: len(padding)] for line, row in islice(filled, _CHUNK_ROWS)}:
            yield pd.DataFrame(list(rows.values()), np.array(list(rows)), dtype=object)


class _ParquetTable(Table):
    """A table whose content is data frames, of only the columns that are wanted."""

    def _heads(self) -> dict[str, list[list[str]]]:
        first = next(self._content(None, HEAD_LINES), pd.DataFrame())
        return {"": [list(map(self._text_of, row)) for row in [first, *first.itertuples(index=False)]]}

    def _frames(self, columns: list[int], *_: Any) -> Iterator[pd.DataFrame]:
        line = 1
        for frame in self._content(columns, 32 * _CHUNK_ROWS):
            frame.columns, frame.index = columns, range(line, line := line + len(frame))
            yield frame


class _CsvTable(Table):
    """A table whose content is blocks of separated text.

    pandas silently pads short rows and can trim long ones, so each line gets one more cell, to mark its end.
    """

    def _heads(self) -> dict[str, list[list[str]]]:
        lines = list(islice(_lines(islice(self._content(), _HEAD_BLOCKS)), HEAD_LINES))
        spaced = [
            line.replace("\t", SPACES).lstrip("#% ").strip() for line in lines
        ]  # numpy's header has a #
        return {
            separator: [
                next(_split([line], separator), []) for line in (spaced if separator == SPACES else lines)
            ]
            for separator in (",", ";", "\t", "|", SPACES)
        }

    def _text_of(self, cell: object) -> str:
        if isinstance(cell, str) and "\n" in cell:  # restore the line breaks inside quotes
            cell = re.sub(f"{re.escape(self._separator)}([012])\n", lambda end: _LINE_ENDS[int(end[1])], cell)
        return super()._text_of(cell)

    def _frames(
        self, columns: list[int], texts: list[int], needed: int, dropped: Counter[str]
    ) -> Iterator[pd.DataFrame]:
        # Some writers leave out the empty cells at the end of a row.
        least_width = max(needed, min(len(without_blank_end(self.headings)), mode(map(len, self.first_rows))))
        text, line = _MarkedText(self._content(), self._skipped, self._separator), self._skipped + 1
        for frame in self._parsed(text, texts):
            frame.index = pd.RangeIndex(line, line := line + len(frame))
            filled = frame.notna().to_numpy()
            blank = filled.sum(axis=1) <= 1
            fits = filled[:, least_width:].any(axis=1) & (filled[:, len(self.headings) :].sum(axis=1) <= 1)
            dropped += Counter({"wrong number of cells": int(np.sum(~(fits | blank)))})
            for column in (each for each in columns if each >= least_width):  # it may hold a mark
                frame[column] = frame[column].where(np.asarray(filled[:, column + 1 :].any(axis=1)))
            yield frame if (valid := fits & ~blank).all() else frame[valid]
        if hidden := text.line_count + 1 - line:
            _logger.warning(
                "%d lines lie inside quoted cells; if they are rows, look for a stray quote", hidden
            )

    def _parsed(self, text: Any, texts: list[int]) -> Iterator[pd.DataFrame]:
        width = max(map(len, [self.headings, *self.first_rows])) + _SPARE_COLUMNS
        try:
            yield from pd.read_csv(
                text,
                sep=r"\s+" if self._separator == SPACES else self._separator,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(texts, object),  # as "category", the ids 007 and 7 become one
                decimal=self._marks[0],
                thousands=self._marks[1],
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                chunksize=max(1, _CHUNK_CELLS // width),
            )
        except pd.errors.ParserError as error:
            if re.search("out of memory|on source failed", cause := str(error).strip()):
                raise MemoryError from error
            if match := re.search(r"in line (\d+), saw (\d+)", cause):
                line, cells = int(match[1]) + self._skipped, int(match[2]) - 1
                cause = f"line {line} has {cells} cells, more than the header; correct or delete it"
            elif match := re.search(r"inside string starting at row (\d+)", cause):
                cause = f"a quote on line {int(match[1]) + self._skipped + 1} is never closed; remove it"
            raise InputError(cause) from error


class _MarkedText(io.TextIOBase):
    """The lines below a header, each with a last cell that is its line end's index in `_LINE_ENDS`."""

    def __init__(self, blocks: Iterator[str], skipped: int, separator: str) -> None:
        top = islice(_lines(islice(blocks, _HEAD_BLOCKS)), skipped, None)
        self._blocks, self._separator, self.line_count = chain(["".join(top)], blocks), separator, skipped

    def read(self, size: int | None = -1, /) -> str:  # noqa: ARG002
        text = next(self._blocks, "")
        if has_returns := "\r" in text:  # NUL is a safe placeholder, since `_blocks` has replaced real ones
            text = text.replace("\r\n", f"{self._separator}1\0").replace("\r", f"{self._separator}2\0")
        text = text.replace("\n", f"{self._separator}0\n")
        text = text.replace("\0", "\n") if has_returns else text
        self.line_count += text.count("\n")
        return text


def _text_content(source: Source, encoding: str) -> tuple[type[Table], Any]:
    with source.open_text(encoding) as text:
        start = text.read(_LONGEST_LINE)
    if len(_CONTROL_CHARACTER.findall(start, endpos=4096)) > 8:
        raise InputError("this is neither text nor a bag, xlsx or Parquet; save the table as CSV")
    if re.match(r"\s*(<[?!]|<fcd-export)", start):
        return _RowTable, partial(_fcd_rows, source, encoding)
    blocks = partial(_blocks, source, encoding)
    if re.match(r'\s*\[\s*\{\s*"', start):
        raise InputError(f"its samples are one list in JSON; {_JSON_ADVICE}")
    if re.match(r'((#|//|```).*\n)?\s*\{\s*"', start):
        return _RowTable, lambda: _json_rows(_lines(blocks()))
    for number, line in enumerate(islice(_lines([start]), 100), 1):
        for pattern in _TRACK_ROW_HEADERS:
            if header := pattern.fullmatch(line[:2000].strip()):
                return _RowTable, partial(_track_rows, partial(blocks, _LONGEST_TRACK), header, number)
    return _CsvTable, blocks


def _blocks(source: Source, encoding: str, longest_line: int = _LONGEST_LINE) -> Iterator[str]:
    """Yield a text in blocks of whole lines. Only a block's last line can be too long."""
    with source.open_text(encoding) as text:
        while block := text.read(_LONGEST_LINE):
            start = max(block.rfind("\n"), block.rfind("\r")) + 1
            block += text.readline(longest_line + 1)
            if len(block[start:].rstrip("\r\n")) > longest_line:
                raise InputError(
                    f"the line that starts {block[start : start + 20]!r} has over {longest_line:,} "
                    "characters; is this a table?"
                )
            # DOS ends a file with Ctrl-Z, and pandas would end a number at a NUL.
            block = block.removesuffix("\x1a").replace("\0", "\ufffd")
            yield block if block.endswith(_LINE_ENDS) else block + "\n"


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    return chain.from_iterable(io.StringIO(block, newline="") for block in blocks)


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Yield each line's cells, without quotes and padding."""
    try:
        for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            yield [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"a row cannot be read ({error}); look for a stray quote") from error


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


def _sheet_rows(source: Source) -> _Rows:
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


def _database_rows(source: Source) -> _Rows:
    name = source.sheet.replace('"', '""')
    with open_database(source.file) as database:
        source.check_size(lines=database.execute(f'SELECT count(*) FROM "{name}"').fetchone()[0])
        rows = database.execute(f'SELECT * FROM "{name}"')
        yield [column[0] for column in rows.description]
        yield from iter(rows.fetchone, None)


def _fcd_rows(source: Source, encoding: str) -> _Rows:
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
    with source.open_text(encoding) as text:
        try:
            while block := text.read(4 * _LONGEST_LINE):
                parser.Parse(block if root else block.lstrip())
                if (length := length + len(block)) - parser.CurrentByteIndex > _LONGEST_TRACK:
                    raise InputError(f"a tag has over {_LONGEST_TRACK:,} characters; is this SUMO's output?")
                yield from rows
                rows.clear()
            parser.Parse("", True)
        except expat.ExpatError as error:
            raise InputError(f"its XML is cut off or damaged ({error}); let SUMO finish writing") from error
    yield from rows


def _json_rows(lines: Iterator[str]) -> _Rows:
    """Yield an object's values for each line. The first objects set the headings."""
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


def _track_rows(blocks: Callable[[], Iterator[str]], header: re.Match[str], skipped: int) -> _Rows:
    """Unfold a table that has a row for each track, into a row for each sample."""
    separator = max(";,\t", key=header[0].count)
    lines = chain(
        (part.replace('"', "") for part in header.groups()),
        islice(_lines(blocks()), skipped, None),
    )
    rows = map(without_blank_end, _split(lines, separator))
    once, repeated = next(rows), next(rows)
    yield once + repeated
    for cells in rows:
        if (len(cells) - len(once)) % len(repeated) and len(cells) > len(once):
            raise InputError(
                f"the row of track {cells[0][:40]} does not hold {len(repeated)} cells for each sample; "
                "correct or delete it"
            )
        for start in range(len(once), len(cells), len(repeated)):
            yield cells[: len(once)] + cells[start : start + len(repeated)]
