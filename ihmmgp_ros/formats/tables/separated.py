"""Tables of separated text, with a row for each sample or for each track."""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Set
from itertools import chain, islice
from statistics import mode
from typing import Any

import numpy as np
import pandas as pd

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.tables.files import (
    LONGEST_TRACK,
    Text,
    lines_of,
)
from ihmmgp_ros.formats.tables.table import HEAD_LINES, SEARCHED_LINES, Table, key, without_blank_end

_SPACES = " "  # as a separator: any run of spaces and tabs
_SEPARATORS = ",;\t|"
_SNIFFED_LENGTH = 2000  # characters
_HEAD_BLOCKS = 4
_SPARE_COLUMNS = 3
_CHUNK_CELLS = 2_500_000
_TRACK_ROW_HEADERS = (  # two groups: the per-track headings and the per-sample ones
    re.compile(r'"?(track_id\W+type\W+traveled_d\W+avg_speed)\W+(lat\W.*time)\W*', re.IGNORECASE),  # pNEUMA
    re.compile(r'"?(track id\W.*)[;,\t][ "]*trajectory ?\((.*)\)\W*', re.IGNORECASE),  # DataFromSky
)

_logger = logging.getLogger(__name__)


class CsvTable(Table):
    """A table whose content is blocks of separated text.

    pandas silently pads short rows and can trim long ones, so each line gets one more cell, to mark its end.
    """

    def _head(self) -> list[list[str]]:
        lines = list(islice(lines_of(islice(self._content(), _HEAD_BLOCKS)), HEAD_LINES))
        self._separator = _separator_of(lines[:SEARCHED_LINES], self._known)
        if self._separator == _SPACES:  # numpy's header has a #
            lines = [line.replace("\t", _SPACES).lstrip("#% ").strip() for line in lines]
        return [next(_split([line], self._separator), []) for line in lines]

    def _text_of(self, cell: object) -> str:
        """A line break inside quotes has got a mark too."""
        return super()._text_of(cell).replace(f"{self._separator}0\n", "\n")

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
                sep=r"\s+" if self._separator == _SPACES else self._separator,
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
    """The lines below a header, each with a 0 as its last cell."""

    def __init__(self, blocks: Iterator[str], skipped: int, separator: str) -> None:
        top = islice(lines_of(islice(blocks, _HEAD_BLOCKS)), skipped, None)
        self._blocks, self._separator, self.line_count = chain(["".join(top)], blocks), separator, skipped

    def read(self, size: int | None = -1, /) -> str:  # noqa: ARG002
        text = next(self._blocks, "")
        self.line_count += text.count("\n")
        return text.replace("\n", f"{self._separator}0\n")


def _separator_of(lines: list[str], known: Set[str]) -> str:
    """Return that of the line which names the most known headings, or else of the last, which is no title."""

    def count_headings(line: str) -> int:
        words = *re.split(f"[{_SEPARATORS}]", line), *line.split()
        return max(len(known & set(map(key, words))), 1)  # a title may have one by chance

    filled = [line[:_SNIFFED_LENGTH].strip() for line in reversed(lines) if re.search(r"\w", line)]
    line, sniffer = max(filled, key=count_headings, default=""), csv.Sniffer()
    sniffer.preferred = [*sorted(_SEPARATORS, key=line.count, reverse=True), _SPACES]
    try:
        return sniffer.sniff(line, _SEPARATORS + _SPACES).delimiter
    except csv.Error:  # it has a single column
        return _SPACES


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Yield each line's cells, without quotes and padding."""
    try:
        for cells in csv.reader(lines, delimiter=separator, skipinitialspace=True):
            yield [cell.strip() for cell in cells]
    except csv.Error as error:
        raise InputError(f"a row cannot be read ({error}); look for a stray quote") from error


def header_of_tracks(line: str) -> re.Match[str] | None:
    """Recognise the header of a table that has a row for each track."""
    matches = (pattern.fullmatch(line[:_SNIFFED_LENGTH].strip()) for pattern in _TRACK_ROW_HEADERS)
    return next(filter(None, matches), None)


def track_rows(text: Text, header: re.Match[str], skipped: int) -> Iterator[list[str]]:
    """Unfold a table that has a row for each track, into a row for each sample."""
    separator = max(";,\t", key=header[0].count)
    lines = chain(
        (part.replace('"', "") for part in header.groups()),
        islice(lines_of(text.blocks(LONGEST_TRACK)), skipped, None),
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
