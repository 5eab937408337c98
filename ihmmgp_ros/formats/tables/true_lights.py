"""The true states of some traffic lights, and the lanes that obey them, from two tables."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Floats, Points, Strings
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.reading.options import ReadOptions
from ihmmgp_ros.formats.tables.columns import HEADINGS, find_column
from ihmmgp_ros.formats.tables.files.sources import chosen_source
from ihmmgp_ros.formats.tables.files.text import open_text
from ihmmgp_ros.formats.tables.header import find_header
from ihmmgp_ros.formats.tables.values.cells import CellReader, TextColumn
from ihmmgp_ros.formats.tables.values.times import is_written_out, seconds_of
from ihmmgp_ros.formats.tables.values.units import si_factor
from ihmmgp_ros.traffic.intake.plausibility import describe_drops

GO, AMBER, STOP = "go", "amber", "stop"

_STATES = {GO: GO, "green": GO, AMBER: AMBER, "yellow": AMBER, STOP: STOP, "red": STOP}
_LIGHT = {"light": ("light", "light_id")}
_LANE_NUMBERS = {"x": HEADINGS["x"], "y": HEADINGS["y"], "yaw": ("heading", "yaw")}
_LONGEST_STATE = 1000.0  # s, of the median; less than any amber in milliseconds
_Headings = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class Lane:
    """Where a lane's first vehicle waits, and the k changes of its light.

    Attributes:
        position: x + iy, in map coordinates.
        heading: In radians.
        starts: (k,) ascending, in seconds on the input's clock.
        states: (k,) GO, AMBER or STOP, from each of those times on.
    """

    position: complex
    heading: float
    starts: Floats
    states: Strings


def read_lanes(lanes: Path, lights: Path) -> list[Lane]:
    """Read a table of x, y, heading and light, and one of t, light and state."""
    with _naming(lights):
        changes = _changes(*_read(lights, {"t": HEADINGS["t"]}, _LIGHT | {"state": ("state",)}))
    with _naming(lanes):
        numbers, texts = _read(lanes, _LANE_NUMBERS, _LIGHT)
        if unknown := set(texts["light"].tolist()) - changes.keys():
            raise InputError(f"the light {min(unknown)!r} is not in {lights}; write it alike in both")
        if np.abs(numbers["yaw"]).max() > 2 * np.pi + 0.01:
            raise InputError("a heading is over a full turn; give radians, or the heading 'heading (deg)'")
    positions: Points = numbers["x"] + 1j * numbers["y"]
    columns = positions.tolist(), numbers["yaw"].tolist(), texts["light"].tolist()
    return [
        Lane(position, heading, *changes[light]) for position, heading, light in zip(*columns, strict=True)
    ]


def _changes(numbers: dict[str, Floats], texts: dict[str, Strings]) -> dict[str, tuple[Floats, Strings]]:
    """Return each light's changes. A table may also repeat its state, every second for example."""
    written = np.char.lower(texts["state"]).tolist()
    if unknown := set(written) - _STATES.keys():
        raise InputError(f"there is no state {min(unknown)!r}; write one of {', '.join(_STATES)}")
    order, changes = np.argsort(numbers["t"], kind="stable"), {}
    times, lights, states = (
        numbers["t"][order],
        texts["light"][order],
        np.array([*map(_STATES.get, written)])[order],
    )
    for light in set(lights.tolist()):
        own = states[lights == light]
        is_change = np.r_[True, own[1:] != own[:-1]]
        changes[light] = times[lights == light][is_change], own[is_change]
    durations = np.concatenate([np.diff(starts) for starts, _ in changes.values()])
    if len(durations) and np.median(durations) > _LONGEST_STATE:
        raise InputError(f"a state would last {np.median(durations):,.0f} s; write the unit as in 't (ms)'")
    return changes


def _read(path: Path, numeric: _Headings, textual: _Headings) -> tuple[dict[str, Floats], dict[str, Strings]]:
    """Return columns of numbers in SI units, and columns of text. A truth with gaps is refused."""
    headings, dropped = {**numeric, **textual}, Counter[str]()
    with chosen_source(path, None, lambda _: True) as source, open_text(source) as text:
        header = find_header(text.head, [each for usual in headings.values() for each in usual], 2)
        columns = {}
        for name, usual in headings.items():
            if (column := find_column(header, name, usual)) is None:
                wanted = ", ".join(each[0] for each in headings.values())
                raise InputError(f"there is no column {usual[0]}; give a table with the header {wanted}")
            columns[name] = column
        cells = CellReader(text, header, None)
        written = {name: columns.pop(name) for name in textual}
        if "t" in columns and is_written_out(cells, columns["t"]):
            written["t"] = columns.pop("t")
        numbers, texts = cells.read(columns, written, dropped)
    for name, column in columns.items():
        numbers[name] *= si_factor(name, header.headings[column], ReadOptions())
    if "t" in texts:
        numbers["t"] = seconds_of(texts.pop("t"))
    dropped["missing number"] = int((~np.isfinite(list(numbers.values())).all(axis=0)).sum())
    if +dropped:
        raise InputError(f"some rows cannot be read ({describe_drops(+dropped)}); correct or delete them")
    return numbers, {name: _plain(column) for name, column in texts.items()}


def _plain(column: TextColumn) -> Strings:
    """Return each row's text. A spreadsheet may have turned the light 1 into 1.0."""
    texts: Strings = np.array([re.sub(r"^(\d+)[.,]0+$", r"\1", text) for text in column.texts])
    return texts[column.codes]


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    if not path.exists():
        raise InputError(f"{path} does not exist; check --lights and --lanes")
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
