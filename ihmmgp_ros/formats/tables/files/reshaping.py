"""Rewrites SUMO's XML, JSON Lines and row-per-track tables as CSV with a row for each sample."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any
from xml.parsers import expat

from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.safe_xml import xml_parser
from ihmmgp_ros.formats.tables.header import split_line

LONGEST_LINE = 1 << 24
"""Characters. A track's row, of an hour at 30 Hz, has about half as many."""

_ROWS_AT_ONCE = 2048
_FCD_ATTRIBUTES = ("id", "x", "y", "angle", "speed", "type", "z", "length")
_TRACK_ROW_HEADERS = (  # two groups: the per-track headings and the per-sample ones
    re.compile(r'"?(track_id\W+type\W+traveled_d\W+avg_speed)\W+(lat\W.*time)\W*', re.IGNORECASE),  # pNEUMA
    re.compile(r'"?(track id\W.*)[;,\t][ "]*trajectory ?\((.*)\)\W*', re.IGNORECASE),  # DataFromSky
)


def reshaped(blocks: Iterator[str]) -> Iterator[str]:
    """Return the text with a row for each sample. Input and output are blocks of whole lines."""
    first = next(blocks, "")
    blocks, start = chain([first], blocks), first.lstrip()
    if re.match(r"<[?!]|<fcd-export", start):
        return as_csv(_fcd_rows(blocks))
    if re.match(r'(\[\s*)?\{\s*"', start):
        return as_csv(_json_rows(_lines(blocks)))
    for number, line in enumerate(islice(io.StringIO(first, newline=""), 100)):
        for header in _TRACK_ROW_HEADERS:
            if match := header.fullmatch(line[:2000].strip()):
                return as_csv(_unfolded(match, islice(_lines(blocks), number + 1, None)))
    return blocks


def as_csv(rows: Iterator[Sequence[Any]]) -> Iterator[str]:
    """Yield rows as CSV, in blocks of whole lines."""
    while some := list(islice(rows, _ROWS_AT_ONCE)):
        csv.writer(text := io.StringIO()).writerows(some)
        yield text.getvalue()


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    for block in blocks:
        for line in io.StringIO(block, newline=""):
            if len(line) >= LONGEST_LINE:
                raise InputError(f"a line has over {LONGEST_LINE:,} characters; split it")
            yield line


def _fcd_rows(blocks: Iterable[str]) -> Iterator[list[str]]:
    """Yield floating car data under the headings that SUMO gives it in CSV."""
    rows = [["timestep_time", *(f"vehicle_{name}" for name in _FCD_ATTRIBUTES)]]
    root = time = ""

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal root, time
        if (root := root or tag) != "fcd-export":
            raise InputError(f"this XML is <{root}>; of XML, only that of SUMO's --fcd-output is read")
        if tag == "timestep":
            time = attributes.get("time", "")
        elif tag in ("vehicle", "person", "container"):
            values = attributes if tag == "vehicle" else attributes | {"type": tag}
            rows.append([time, *(values.get(name, "") for name in _FCD_ATTRIBUTES)])

    parser = xml_parser()
    parser.StartElementHandler = start
    try:
        for number, block in enumerate(blocks):
            parser.Parse(block if number else block.lstrip())
            yield from rows
            rows.clear()
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(f"its XML is cut off or damaged ({error}); let SUMO finish writing it") from error
    yield from rows


def _json_rows(lines: Iterable[str]) -> Iterator[list[Any]]:
    """Yield an object's values for each line. The first objects set the headings."""
    objects = (_json_object(line, number) for number, line in enumerate(lines, 1) if line.strip())
    first = list(islice(objects, _ROWS_AT_ONCE))
    headings = list(dict.fromkeys(chain.from_iterable(first)))
    yield headings
    yield from ([each.get(heading) for heading in headings] for each in chain(first, objects))


def _json_object(line: str, number: int) -> dict[str, Any]:
    try:
        values = _flattened(json.loads(line))
    except (ValueError, AttributeError, RecursionError):
        values = {}
    if not values or any(isinstance(value, dict) for value in values.values()):
        raise InputError(
            f"line {number} is not one sample in JSON Lines; "
            'write each on a line of its own, as {"t": 0.1, "id": 7, "x": 1.5, "y": 2}'
        )
    return values


def _flattened(values: Any, prefix: str = "") -> dict[str, Any]:
    """Name what is nested as "position.x" or "position.0". Objects in a list stay objects."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        if isinstance(value, list):
            flat |= {f"{prefix}{name}.{index}": item for index, item in enumerate(value)}
        else:
            flat |= (
                _flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
            )
    return flat


def _unfolded(header: re.Match[str], lines: Iterable[str]) -> Iterator[list[str]]:
    """Yield a row for each sample of each track, starting with the per-track cells."""
    separator = max(";,\t", key=header[0].count)
    once, repeated = (_cells(part.replace('"', ""), separator) for part in header.groups())
    yield once + repeated
    for line in lines:
        cells = _cells(line, separator)
        if (len(cells) - len(once)) % len(repeated) and len(cells) > len(once):
            raise InputError(
                f"the row of track {cells[0][:40]} does not hold {len(repeated)} cells for each sample; "
                "correct or delete it"
            )
        for start in range(len(once), len(cells), len(repeated)):
            yield cells[: len(once)] + cells[start : start + len(repeated)]


def _cells(line: str, separator: str) -> list[str]:
    """Return a line's cells, up to the last that is filled."""
    try:
        cells = split_line(line, separator)
    except csv.Error as error:
        raise InputError(f"the row that starts {line[:20]!r} cannot be read: {error}") from error
    while cells and not cells[-1]:
        cells.pop()
    return cells
