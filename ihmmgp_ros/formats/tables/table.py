"""A table of any kind: its header, the style of its numbers, and its columns as arrays."""

import logging
import re
import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.tables.files import Source

Columns = dict[str, Any]
"""A table's columns by their names. Each is an array of floats, or a `pandas.Categorical` of text."""

HEAD_LINES = 400

SEARCHED_LINES = 100
_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]\s*")
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN_SIGNS = str.maketrans("\u2212\u2019", "-'")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}
_NOT_FINITE = re.compile(r"|[-+]?(nan|inf|infinity)|na|#?n/a|null|none", re.IGNORECASE)

_logger = logging.getLogger(__name__)


class Table(ABC):
    """A table that can be read any number of times.

    Args:
        source: Where it is.
        content: Yields that from its start, in the form that the subclass takes.
        known: Headings that mark its header, below any titles.
        decimal: Its decimal mark, or None to work that out.
        fewest: The least number of columns that it can have.

    Attributes:
        headings: As written. Empty for a table that starts with its numbers.
        first_rows: The cells of the first rows that are not blank.
    """

    def __init__(
        self,
        source: Source,
        content: Callable[..., Any],
        known: Collection[str],
        decimal: str | None,
        fewest: int,
    ) -> None:
        self.source, self._content, self._decimal = source, content, decimal
        self._known, self._separator = set(map(key, known)), ""
        head = self._head()
        self._skipped, self.headings = _find_header(head[:SEARCHED_LINES], self._known, fewest)
        self.first_rows = [row for row in head[self._skipped :] if any(row)]
        if not self.first_rows:
            raise InputError("it has a header but no rows")

    def find(self, *names: str) -> str | None:
        """Return the heading that is the first of these names that the table has, however it is spelled."""
        for name in names:
            found = [heading for heading in self.headings if key(heading) == key(name)]
            found = [heading for heading in found if heading == name] or found
            if len(found) > 1:
                raise InputError(f"{len(found)} columns are called {name}; rename all but one")
            if found:
                return found[0]
        return None

    def find_each(self, headings: Mapping[str, str]) -> dict[str, str]:
        """Return those of these headings that the table has, as it spells them, under the same names."""
        return {name: found for name, each in headings.items() if (found := self.find(each))}

    def first_cells(self, heading: str) -> list[str]:
        """Return the top of a column."""
        column = self.headings.index(heading)
        return [row[column] for row in self.first_rows if len(row) > column]

    def number(self, cell: str) -> float | None:
        """Return a cell's number, NaN if it says that there is none, or None for any other text."""
        cell, decimal = tidied(cell), self._marks[0]
        if _NUMBER[decimal].fullmatch(cell):
            return float(re.sub(f"[{_OTHER_MARK[decimal]} ']", "", cell).replace(",", "."))
        return np.nan if _NOT_FINITE.fullmatch(cell) else None

    def read(
        self,
        headings: Mapping[str, str],
        dropped: Counter[str],
        *,
        texts: Collection[str] = (),
        optional: Collection[str] = (),
    ) -> Columns:
        """Return the columns with these headings, under the same names. A cell without a number gives NaN.

        Args:
            headings: By name.
            dropped: Where rows with the wrong number of cells are counted.
            texts: The names of the columns that are not numbers.
            optional: The names of those that never cause a row or the table to be refused.
        """
        places = {name: self.headings.index(heading) for name, heading in headings.items()}
        parts: dict[str, list[Any]] = {name: [] for name in places}
        words: dict[str, list[str]] = {name: [] for name in places if name in texts}
        faults: dict[str, list[tuple[str, int]]] = {}
        needed = 1 + max(place for name, place in places.items() if name not in optional)
        frames = self._frames(sorted({*places.values()}), [places[name] for name in words], needed, dropped)
        with tqdm(desc="reading", unit=" rows", unit_scale=True, delay=1, leave=False, disable=None) as bar:
            row_count = 0
            for frame in frames:
                row_count += len(frame)
                self.source.check_size(lines=row_count)
                bar.update(len(frame))
                for name, place in places.items():
                    parts[name].append(
                        self._codes_of(frame[place], words[name])
                        if name in words
                        else self._numbers_of(frame[place], faults.setdefault(name, []))
                    )
        if not row_count or dropped["wrong number of cells"] > row_count:
            raise InputError("most rows do not have the header's number of cells; check the separators")
        for name in filter(faults.get, faults):
            where, count = f"{faults[name][0][0]} for {headings[name]}", sum(n for _, n in faults[name])
            if 2 * count > row_count and name not in optional:
                raise InputError(f"{where}; write numbers such as 12{self._marks[0]}5 in that column")
            _logger.warning("%s, which is not a number; that column has %d such cells", where, count)
        columns = {name: np.concatenate(parts.pop(name)) for name in places}
        return columns | {name: text_column(words[name], columns[name]) for name in words}

    @abstractmethod
    def _head(self) -> list[list[str]]:
        """Return the cells of the first lines."""

    @abstractmethod
    def _frames(
        self, columns: list[int], texts: list[int], needed: int, dropped: Counter[str]
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows that are not blank and have the `needed` cells, by line and column number."""

    def _text_of(self, cell: Any) -> str:
        if isinstance(cell, str):  # JSON may hold half of a character
            return (cell if cell.isascii() else cell.encode(errors="backslashreplace").decode()).strip()
        return cell.hex() if isinstance(cell, bytes) else "" if pd.isna(cell) else str(cell)

    @cached_property
    def _marks(self) -> tuple[str, str | None]:
        """The decimal mark, and the mark between thousands if there is one, by the unambiguous cells."""
        marked = [tidied(cell) for row in self.first_rows for cell in row if "." in cell or "," in cell]
        readable = {mark: set(filter(pattern.fullmatch, marked)) for mark, pattern in _NUMBER.items()}
        points, commas = len(readable["."] - readable[","]), len(readable[","] - readable["."])
        unclear = [cell for cell in marked if "," in cell and cell in readable[","]]
        if unclear and not (points or commas or self._decimal):
            raise InputError(
                f"the comma in {unclear[0]} may mark decimals or thousands; give --decimal , or ."
            )
        decimal = self._decimal or ("," if commas > points else ".")
        other = _OTHER_MARK[decimal]
        return decimal, other if any(other in cell for cell in readable[decimal]) else None

    def _codes_of(self, cells: "pd.Series[Any]", words: list[str]) -> Any:
        """Add the distinct cells to `words`, and return each row's index in that."""
        codes, distinct = pd.factorize(cells)
        words += [*map(self._text_of, distinct.tolist()), ""]
        return (len(words) - len(distinct) - 1 + codes % (len(distinct) + 1)).astype(np.int32)

    def _numbers_of(self, cells: "pd.Series[Any]", faults: list[tuple[str, int]]) -> Floats:
        """Return the numbers, and add the first cell that is none to `faults`, with the count of such."""
        if cells.dtype.kind in "iuf" or (
            cells.dtype == object and self._marks[0] == "." and not self._separator
        ):
            with suppress(ValueError, TypeError, OverflowError):
                return cells.to_numpy(dtype=float, copy=True)
        codes, distinct = pd.factorize(cells)
        parsed = [each if isinstance(each, float) else self.number(str(each)) for each in distinct.tolist()]
        if len(others := cells[np.array([number is None for number in parsed] + [False])[codes]]):
            faults.append((f"line {others.index[0]} has {str(others.iloc[0])[:40]!r}", len(others)))
        return np.asarray(np.array([*parsed, None], dtype=float)[codes])


def text_column(texts: Sequence[str], codes: Ints) -> Any:
    """Return the column that has `texts[code]` in each row."""
    distinct: dict[str, int] = {}
    own = np.array([distinct.setdefault(text, len(distinct)) for text in texts], np.int32)
    return pd.Categorical.from_codes(own[codes], pd.Index(list(distinct), dtype=object))


def keep(columns: Columns, rows: Bools) -> None:
    """Leave the other rows out, a column at a time to save memory."""
    for name in () if rows.all() else columns:
        columns[name] = columns[name][rows]


def without_blank_end(cells: list[str]) -> list[str]:
    """Return a row's cells, up to the last that is filled."""
    return cells[: next((end for end in range(len(cells), 0, -1) if cells[end - 1]), 0)]


@lru_cache(maxsize=4096)
def key(heading: str) -> str:
    """Reduce a heading to what identifies it: "Track ID" and "track_id [-]" are both "trackid"."""
    return re.sub(r"[\W_]", "", split_unit(heading)[0].casefold())


def split_unit(heading: str) -> tuple[str, str]:
    """Split "x (ft)" into "x" and "ft". The unit is "" if there are no brackets."""
    match = _BRACKETED_UNIT.fullmatch(heading) if heading.rstrip().endswith((")", "]")) else None
    return (match[1], match[2].strip()) if match else (heading, "")


def tidied(cell: str) -> str:
    """Return a cell with ASCII digits and signs. A spreadsheet may write -1.5 as (1.5) or 1.5-."""
    cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN_SIGNS).strip()
    return re.sub(r"^\((.*\d)\)$|^(.*\d)-$", r"-\1\2", cell) if cell.endswith((")", "-")) else cell


def _find_header(head: list[list[str]], known: set[str], fewest: int) -> tuple[int, list[str]]:
    """Return the number and cells of the line that names most known columns, or else of the first widest."""
    lines = {number: cells for number, cells in enumerate(head, 1) if len(cells) >= fewest}
    if not lines:
        is_empty = not any(map(any, head))
        raise InputError(
            "it is empty" if is_empty else "it is not a table; give one with t, id, x, y, vx, vy"
        )
    widths = {number: len(without_blank_end(cells)) for number, cells in lines.items()}
    rows = [number for number, cells in lines.items() if 2 * sum(map(_is_number, cells)) >= len(cells)]
    best = max(lines, key=lambda number: (len(known.intersection(map(key, lines[number]))), widths[number]))
    if best in rows and known.isdisjoint(map(key, lines[best])):
        return rows[0] - 1, []
    if any(number < best and widths[number] == widths[best] for number in rows):
        raise InputError(f"there are rows above the header on line {best}; move it to the top")
    return best, lines[best]


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(tidied(cell)) for pattern in _NUMBER.values())
