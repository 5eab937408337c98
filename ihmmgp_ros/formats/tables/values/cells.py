"""Reads chosen columns of a table, as numbers or as text."""

import logging
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.tables.files.text import TableText
from ihmmgp_ros.formats.tables.header import SPACES, Header, split_line
from ihmmgp_ros.formats.tables.rows import count_drops
from ihmmgp_ros.formats.tables.values.numbers import detect_style

_SAMPLED_LINES = 300
_SPARE_COLUMNS = 3
_PADDING = " \t\u00a0\u202f\u3000"
_CHUNK_CELLS = 2_500_000

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TextColumn:
    """A column's distinct texts, and (m,) which of them each row has."""

    texts: list[str]
    codes: Ints

    def is_filled(self) -> Bools:
        """Return (m,) which rows have any text."""
        return np.array(list(map(bool, self.texts)))[self.codes]


class CellReader:
    """Reads the rows below a header, once.

    Args:
        text: The table.
        header: The table's header.
        decimal: The decimal mark, or None to work it out.

    Attributes:
        first_rows: The cells of the first rows that are not blank.
        style: How the table writes numbers.
    """

    def __init__(self, text: TableText, header: Header, decimal: str | None) -> None:
        self._text, self._header = text, header
        lines = [line for line in text.head[header.line_count :] if line.strip(f" \t{header.separator}")]
        self.first_rows = [split_line(line, header.separator) for line in lines[:_SAMPLED_LINES]]
        if not self.first_rows:
            raise InputError("it has a header but no rows")
        self.style = detect_style([cell for row in self.first_rows for cell in row], decimal)
        self._unreadable: Counter[int] = Counter()
        self._first_unreadable: dict[int, str] = {}

    def read(
        self,
        numbers: Mapping[str, int],
        texts: Mapping[str, int],
        dropped: Counter[str],
        optional: Mapping[str, int] | None = None,
    ) -> tuple[dict[str, Floats], dict[str, TextColumn]]:
        """Return these columns under the same names. A cell without a number gives NaN.

        `optional` are further columns of numbers, which never cause a row or the table to be refused.
        """
        optional = optional or {}
        number_parts: dict[str, list[Floats]] = {name: [] for name in (*numbers, *optional)}
        code_parts: dict[str, list[Ints]] = {name: [] for name in texts}
        codes: dict[str, dict[str, int]] = {name: {} for name in texts}
        row_count = 0
        for chunk in self._valid_rows(
            max([*numbers.values(), *texts.values()]), list(texts.values()), dropped
        ):
            row_count += len(chunk)
            for name, column in numbers.items():
                number_parts[name].append(self._numbers_of(chunk[column], column))
            for name, column in optional.items():
                number_parts[name].append(self._numbers_of(_without_end_marks(chunk, column), column))
            for name, column in texts.items():
                code_parts[name].append(_encode(chunk[column], codes[name]))
        if not row_count or dropped["wrong number of cells"] > row_count:
            raise InputError("most rows do not have the header's number of cells; check the separators")
        self._report_unreadable(row_count, numbers.values())
        return (
            {name: np.concatenate(number_parts.pop(name)) for name in (*numbers, *optional)},
            {name: TextColumn(self._texts(codes[name]), np.concatenate(code_parts[name])) for name in texts},
        )

    def _texts(self, cells: Iterable[str]) -> list[str]:
        return [self._text.unmarked(cell) if "\n" in cell else cell for cell in cells]

    def _valid_rows(
        self, last_column: int, text_columns: list[int], dropped: Counter[str]
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows that are neither blank nor shifted, indexed by their line."""
        header_width = len(self._header.headings)
        named_width = max(column for column, heading in enumerate(self._header.headings, 1) if heading)
        # Some writers leave out the empty cells at the end of a row.
        least_width = max(last_column + 1, min(named_width, mode(map(len, self.first_rows))))
        last_line = self._header.line_count
        for chunk in self._chunks(text_columns):
            chunk.index = pd.RangeIndex(last_line + 1, last_line + 1 + len(chunk))
            last_line += len(chunk)
            filled = chunk.notna().to_numpy()  # includes each row's end mark
            blank = filled.sum(axis=1) <= 1
            fits = filled[:, least_width:].any(axis=1) & (filled[:, header_width:].sum(axis=1) <= 1)
            valid = count_drops(fits | blank, "wrong number of cells", dropped) & ~blank
            yield chunk if valid.all() else chunk[valid]
        if hidden := self._text.line_count - last_line:
            _logger.warning(
                "%d lines lie inside quoted cells; if they are rows, look for a stray quote", hidden
            )

    def _chunks(self, text_columns: list[int]) -> Iterator[pd.DataFrame]:
        # pandas silently pads short rows and can trim long ones. An end mark shows each row's true length.
        self._text.start_rows(self._header.line_count, self._header.separator)
        width = max(len(self._header.headings), *map(len, self.first_rows)) + _SPARE_COLUMNS
        text: Any = self._text
        try:
            yield from pd.read_csv(
                text,
                sep=r"\s+" if self._header.separator == SPACES else self._header.separator,
                names=range(width),
                index_col=False,
                dtype=dict.fromkeys(text_columns, object),  # as "category", the ids 007 and 7 become one
                decimal=self.style.decimal,
                thousands=self.style.thousands,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                chunksize=max(1, _CHUNK_CELLS // width),
            )
        except pd.errors.ParserError as error:
            if re.search("out of memory|on source failed", str(error)):
                raise MemoryError from error
            raise InputError(self._explain(str(error))) from error

    def _explain(self, parser_error: str) -> str:
        if match := re.search(r"in line (\d+), saw (\d+)", parser_error):
            line, count = int(match[1]) + self._header.line_count, int(match[2]) - 1
            return f"line {line} has {count} cells, more than the header; correct or delete it"
        if match := re.search(r"inside string starting at row (\d+)", parser_error):
            return f"a quote on line {int(match[1]) + self._header.line_count + 1} is never closed; remove it"
        return f"it cannot be read as a table: {parser_error.strip()}"

    def _numbers_of(self, cells: "pd.Series[Any]", column: int) -> Floats:
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(dtype=float, copy=True)
        codes, texts = pd.factorize(cells)
        parsed = [self.style.parse(str(text)) for text in texts.tolist()]
        unreadable = np.array([number is None for number in parsed] + [False])[codes]
        if unreadable.any():
            self._unreadable[column] += int(unreadable.sum())
            first = cells[unreadable]
            self._first_unreadable.setdefault(
                column, f"line {first.index[0]} has {str(first.iloc[0])[:40]!r}"
            )
        numbers: Floats = np.array([*parsed, None], dtype=float)[codes]
        return numbers

    def _report_unreadable(self, row_count: int, needed: Collection[int]) -> None:
        for column, count in self._unreadable.most_common():
            where = f"{self._first_unreadable[column]} for {self._header.headings[column]}"
            if 2 * count > row_count and column in needed:
                raise InputError(f"{where}; write numbers such as 12{self.style.decimal}5 in that column")
            _logger.warning("%s, which is not a number; that column has %d such cells", where, count)


def _without_end_marks(chunk: pd.DataFrame, column: int) -> "pd.Series[Any]":
    """Return a column's cells. A row that stops just before it has its end mark there."""
    is_cell = np.asarray(chunk.iloc[:, column + 1 :].notna().to_numpy().any(axis=1))
    return chunk[column].where(is_cell)


def _encode(cells: "pd.Series[Any]", codes: dict[str, int]) -> Ints:
    """Return each row's code, adding new texts to `codes`. An empty cell has the text ""."""
    rows, texts = pd.factorize(cells, use_na_sentinel=False)
    known = [
        codes.setdefault(text.strip(_PADDING) if isinstance(text, str) else "", len(codes))
        for text in texts.tolist()
    ]
    return np.array(known, dtype=np.int64).take(rows)
