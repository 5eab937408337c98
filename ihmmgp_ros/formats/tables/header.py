"""Finds a table's separator and header among its first lines."""

import csv
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.tables.values.numbers import is_number

SPACES = " "
"""As a separator: any run of spaces and tabs."""

_SEPARATORS = (",", ";", "\t", "|", SPACES)
_SEARCHED_LINES = 100
_BRACKETED_UNIT = re.compile(r"(.+?)\s*[(\[](.*)[)\]]\s*")


@dataclass(frozen=True)
class Header:
    """The top of a table.

    Attributes:
        separator: Between the cells of a line.
        headings: As written. Empty for a table that starts with its numbers.
        line_count: The lines before the first row, titles included.
    """

    separator: str
    headings: tuple[str, ...]
    line_count: int

    def find(self, *names: str) -> int | None:
        """Return the column with the first of these names that the table has, however it is spelled."""
        for name in names:
            columns = [column for column, heading in enumerate(self.headings) if key(heading) == key(name)]
            if len(columns) > 1:
                columns = [column for column in columns if self.headings[column] == name] or columns
            if len(columns) > 1:
                raise InputError(f"{len(columns)} columns are called {name}; rename all but one")
            if columns:
                return columns[0]
        return None

    def find_each(self, headings: Mapping[str, str]) -> dict[str, int]:
        """Return the columns of those headings that the table has, under the same names."""
        return {name: column for name, each in headings.items() if (column := self.find(each)) is not None}


def key(heading: str) -> str:
    """Reduce a heading to what identifies it: "Track ID" and "track_id [-]" are both "trackid"."""
    return re.sub(r"[\W_]", "", split_unit(heading)[0].casefold())


def split_unit(heading: str) -> tuple[str, str]:
    """Split "x (ft)" into "x" and "ft". The unit is "" if there are no brackets."""
    match = _BRACKETED_UNIT.fullmatch(heading)
    return (match[1], match[2].strip()) if match else (heading, "")


def split_line(line: str, separator: str) -> list[str]:
    """Return a line's cells, without quotes and padding."""
    if separator == SPACES:
        line = line.replace("\t", SPACES).strip()
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def find_header(lines: Sequence[str], known_names: Collection[str], fewest_columns: int = 3) -> Header:
    """Choose the line and separator that match the most known names, or else the line above the data."""
    known = {key(name) for name in known_names}
    candidates = []
    for number, line in enumerate(lines[:_SEARCHED_LINES]):
        for separator in _SEPARATORS:
            cells = split_line(line.lstrip("#% ") if separator == SPACES else line, separator)
            if len(cells) >= fewest_columns:
                candidates.append(Header(separator, tuple(cells), number + 1))
    if not candidates:
        if not "".join(lines).strip():
            raise InputError("it is empty")
        raise InputError("it is not a table; give one with the columns t, id, x, y, vx, vy")

    header = max(candidates, key=lambda item: len(known.intersection(map(key, item.headings))))
    first_row = _first_row(candidates)
    if len(known.intersection(map(key, header.headings))) >= fewest_columns:
        above = [item for item in candidates if item.line_count < header.line_count]
        if any(_is_row(item) and _same_form(item, header) for item in above):
            raise InputError(
                f"there are rows above the header on line {header.line_count}; move it to the top"
            )
        return header
    if first_row is None:
        return header
    above = [item for item in candidates if item.line_count < first_row.line_count]
    headers = [item for item in above if _same_form(item, first_row)]
    return headers[-1] if headers else Header(first_row.separator, (), first_row.line_count - 1)


def _first_row(candidates: Sequence[Header]) -> Header | None:
    """Return the first line that is mostly numbers, split so that it has the most of them."""
    rows = [item for item in candidates if _is_row(item)]
    first = [item for item in rows if item.line_count == rows[0].line_count]
    return max(first, key=lambda item: sum(map(is_number, item.headings)), default=None)


def _is_row(line: Header) -> bool:
    return 2 * sum(map(is_number, line.headings)) >= len(line.headings)


def _same_form(line: Header, other: Header) -> bool:
    return line.separator == other.separator and len(line.headings) == len(other.headings)
