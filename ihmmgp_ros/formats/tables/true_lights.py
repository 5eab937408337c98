"""The true states of some traffic lights, and the lanes that obey them, from two tables."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ihmmgp_ros.arrays import Floats, Strings
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.formats.file_kinds import naming
from ihmmgp_ros.formats.read_options import ReadOptions
from ihmmgp_ros.formats.tables.columns import read_columns
from ihmmgp_ros.formats.tables.headings import HEADINGS, find_required
from ihmmgp_ros.formats.tables.kinds import chosen_source, open_table
from ihmmgp_ros.formats.tables.table import Columns
from ihmmgp_ros.traffic.intake.plausibility import describe_drops

GO, AMBER, STOP = "go", "amber", "stop"

_STATES = {GO: GO, "green": GO, AMBER: AMBER, "yellow": AMBER, STOP: STOP, "red": STOP}
_LIGHT = ("light", "light_id")
_LANE_HEADINGS = {"x": HEADINGS["x"], "y": HEADINGS["y"], "yaw": ("heading", "yaw"), "light": _LIGHT}
_LIGHT_HEADINGS = {"t": HEADINGS["t"], "light": _LIGHT, "state": ("state",)}
_TEXTS = {"light", "state"}
_LONGEST_STATE = 1000.0  # s, of the median; less than any amber in milliseconds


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
    for path in (lights, lanes):
        if not path.exists():
            raise InputError(f"{path} does not exist; check --lights and --lanes")
    with naming(lights):
        changes = _changes(_read(lights, _LIGHT_HEADINGS))
    with naming(lanes):
        columns = _read(lanes, _LANE_HEADINGS)
        if unknown := set(columns["light"].tolist()) - changes.keys():
            raise InputError(f"the light {min(unknown)!r} is not in {lights}; write it alike in both")
        if np.abs(columns["yaw"]).max() > 2 * np.pi + 0.01:
            raise InputError("a heading is over a full turn; give radians, or the heading 'heading (deg)'")
    rows = zip(*(columns[name].tolist() for name in _LANE_HEADINGS), strict=True)
    return [Lane(complex(x, y), heading, *changes[light]) for x, y, heading, light in rows]


def _changes(columns: Columns) -> dict[str, tuple[Floats, Strings]]:
    """Return each light's changes. A table may also repeat its state, every second for example."""
    written = np.char.lower(columns["state"]).tolist()
    if unknown := set(written) - _STATES.keys():
        raise InputError(f"there is no state {min(unknown)!r}; write one of {', '.join(_STATES)}")
    order, changes = np.argsort(columns["t"], kind="stable"), {}
    times, lights = columns["t"][order], columns["light"][order]
    states = np.array([*map(_STATES.get, written)])[order]
    for light in set(lights.tolist()):
        own = states[lights == light]
        is_change = np.r_[True, own[1:] != own[:-1]]
        changes[light] = times[lights == light][is_change], own[is_change]
    durations = np.concatenate([np.diff(starts) for starts, _ in changes.values()])
    if len(durations) and np.median(durations) > _LONGEST_STATE:
        raise InputError(f"a state would last {np.median(durations):,.0f} s; write the unit as in 't (ms)'")
    return changes


def _read(path: Path, choices: Mapping[str, tuple[str, ...]]) -> Columns:
    """Return arrays of numbers in SI units, and of text. A truth with gaps is refused."""
    dropped, header = Counter[str](), ", ".join(each[0] for each in choices.values())
    table = open_table(chosen_source(path), [each for usual in choices.values() for each in usual], fewest=2)
    headings = find_required(table, choices, f"give a table with the header {header}")
    columns = read_columns(table, headings, ReadOptions(), dropped, texts=_TEXTS)
    numbers = [columns[name] for name in choices.keys() - _TEXTS]
    dropped["missing number"] = int((~np.isfinite(numbers).all(axis=0)).sum())
    if +dropped:
        raise InputError(f"some rows cannot be read ({describe_drops(+dropped)}); correct or delete them")
    for name in choices.keys() & _TEXTS:  # a spreadsheet may have turned the light 1 into 1.0
        texts = [re.sub(r"^(\d+)[.,]0+$", r"\1", text) for text in columns[name].categories]
        columns[name] = np.array(texts)[columns[name].codes]
    return columns
