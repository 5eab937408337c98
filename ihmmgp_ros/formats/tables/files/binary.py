"""The rows of xlsx workbooks and Parquet files. Their libraries are slow to load, and so imported late."""

import datetime
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import IO, Any
from xml.parsers import expat

import numpy as np

from ihmmgp_ros.errors import IhmmgpError, InputError
from ihmmgp_ros.formats.reading.safe_xml import xml_parser
from ihmmgp_ros.formats.tables.files import limits

_SPREADSHEET_PRECISION = 1e15
_ROWS_AT_ONCE = 16_384


def sheet_names(file: Path) -> list[str]:
    """Return a workbook's sheets of cells."""
    with _workbook(file) as workbook:
        return [sheet.title for sheet in workbook.worksheets]


def sheet_rows(file: Path, name: str) -> Iterator[list[str]]:
    """Yield a sheet's values, whatever their cells display."""
    with _workbook(file) as workbook:
        sheet, width = workbook[name], 0
        sheet.reset_dimensions()  # some writers state too few rows
        for row in sheet.iter_rows(values_only=True):
            cells = list(map(_cell_text, row))
            while cells and not cells[-1]:
                cells.pop()
            width = max(width, len(cells))
            yield cells + [""] * (width - len(cells)) if cells else []


def parquet_text(stream: IO[bytes]) -> Iterator[str]:
    """Yield the columns of plain values as CSV, in blocks of whole lines."""
    import pyarrow
    from pyarrow import csv, parquet

    with _explaining_damage("Parquet file"):
        file = parquet.ParquetFile(stream)
        limits.check_lines(file.metadata.num_rows)
        limits.check_memory(file.metadata.num_rows)
        names = [field.name for field in file.schema_arrow if not pyarrow.types.is_nested(field.type)]
        for number, batch in enumerate(file.iter_batches(_ROWS_AT_ONCE, columns=names, use_threads=False)):
            text = pyarrow.BufferOutputStream()
            table = pyarrow.table(list(map(_writable, batch.columns)), names=batch.schema.names)
            csv.write_csv(table, text, csv.WriteOptions(include_header=not number))
            yield text.getvalue().to_pybytes().decode()


def _writable(column: Any) -> Any:
    """Recast what CSV would lose: a duration's unit, bytes such as a UUID's, and a float32's exact value."""
    import pyarrow
    from pyarrow import types

    column = getattr(column, "storage", column)
    if types.is_duration(column.type):
        return pyarrow.array(column.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s"))
    if types.is_timestamp(column.type):
        return column.cast(pyarrow.timestamp(column.type.unit))  # as UTC
    if "binary" in str(column.type):
        return pyarrow.array([value.hex() if value else None for value in column.to_pylist()], "string")
    return column.cast("float64") if types.is_floating(column.type) else column


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.timedelta):
        return str(value.total_seconds())
    if isinstance(value, int | float) and abs(value) >= _SPREADSHEET_PRECISION:
        return np.format_float_scientific(value, trim="-")  # so that an id shows if it has lost digits
    return "" if value is None else str(value)


@contextmanager
def _workbook(file: Path) -> Iterator[Any]:
    import openpyxl

    with _explaining_damage("workbook"), file.open("rb") as stream:
        with zipfile.ZipFile(stream) as archive:
            size = sum(item.file_size for item in archive.infolist())
            limits.check_bytes(size)
            limits.check_compression(size, file.stat().st_size)
            for item in archive.infolist():
                with archive.open(item) as part:
                    _check_prolog(part)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about styles
            workbook = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(workbook):
            yield workbook


def _check_prolog(part: IO[bytes]) -> None:
    """Pass a part of a workbook through our parser up to its first element, as openpyxl's has no guard."""
    parser, tags = xml_parser(), []
    parser.StartElementHandler = lambda tag, _: tags.append(tag)
    with suppress(expat.ExpatError):  # a part may be a picture
        while not tags and (chunk := part.read(1 << 16)):
            parser.Parse(chunk)


@contextmanager
def _explaining_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (IhmmgpError, MemoryError):
        raise
    except Exception as error:  # each library raises many exception types
        cause = " ".join(str(error).split()) or type(error).__name__
        raise InputError(f"this {kind} is cut off or damaged ({cause}); copy it again") from error
