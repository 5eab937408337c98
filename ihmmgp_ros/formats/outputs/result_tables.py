"""The CSV files that `ihmmgp fit` writes."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from ihmmgp_ros.arrays import Floats
from ihmmgp_ros.traffic.results import NO_PATTERN, NO_SITE, FrameResult, PatternState, Site, StopLine
from ihmmgp_ros.traffic.tracks import NANOSECONDS

COLUMNS = {
    "states.csv": "stamp,pattern_id,probability,is_new,vehicles,log_likelihood,age,novelty,site_id",
    "forecast.csv": "stamp,horizon,pattern_id,probability",
    "paths.csv": "stamp,track_id,mode,confidence,horizon,x,y,covariance_xx,covariance_xy,covariance_yy",
    "sites.csv": "site_id,x,y,z,patterns,watched,visits,cycle",
    "signals.csv": "stamp,line_id,go,until_go,until_stop,site_id,group_id,"
    "until_go_earliest,until_go_latest,until_stop_earliest,until_stop_latest,is_ahead",
    "stop_lines.csv": "line_id,x,y,heading,site_id,group_id,z,green_share,usual_wait,flow",
}
RECORDINGS = "recordings.csv"
_REFINED = "refined_pattern_id"
# Matches what a spreadsheet would run as a formula, except negative integers.
# An id that already looks escaped is escaped again, so that distinct ids stay distinct.
_FORMULA = re.compile(r"(?!-\d+\Z)'*\s*[-=+@]|'*[\t\r]")


class ResultTables(ExitStack):
    """A context manager that writes one recording's tables into a folder, a frame at a time."""

    def __init__(self, folder: Path, *, with_paths: bool) -> None:
        super().__init__()
        self._rows = {"states.csv": _state_row, "forecast.csv": _forecast_rows, "signals.csv": _signal_rows}
        if with_paths:
            self._rows["paths.csv"] = _path_rows
        self._files = {name: self.enter_context((folder / name).open("wb")) for name in self._rows}
        for name, file in self._files.items():
            file.write(f"{COLUMNS[name]}\n".encode())

    def add(self, result: FrameResult) -> None:
        """Write one frame's rows."""
        for name, rows in self._rows.items():
            self._files[name].write(rows(result))


class FleetState(NamedTuple):
    """A site's state in one frame of one of many recordings."""

    recording: str
    end_ns: int
    site_id: int
    state: PatternState
    refined_id: int | None


def write_fleet_states(folder: Path, states: Iterable[FleetState], *, is_refined: bool) -> None:
    """Write states.csv for many recordings."""
    with _created(folder / "states.csv") as file:
        file.write(COLUMNS["states.csv"] + f",{_REFINED}" * is_refined + ",recording\n")
        for recording, end_ns, site_id, state, refined_id in states:
            refined = f",{refined_id}" * is_refined
            file.write(f"{_state_cells(end_ns, site_id, state)}{refined},{_as_text(recording)}\n")


def add_refined_ids(folder: Path, patterns: Mapping[tuple[int, int], int]) -> None:
    """Add the refined ids to states.csv. `patterns` is keyed by (row, site), or by (row, NO_SITE)."""
    causal = (folder / "states.csv").rename(folder / "causal")
    with causal.open(encoding="utf-8") as rows, _created(folder / "states.csv") as file:
        file.write(f"{next(rows).rstrip()},{_REFINED}\n")
        for number, row in enumerate(rows):
            site_id, otherwise = int(row.rpartition(",")[2]), patterns.get((number, NO_SITE), NO_PATTERN)
            file.write(f"{row.rstrip()},{patterns.get((number, site_id), otherwise)}\n")
    causal.unlink()


def write_sites(folder: Path, sites: Sequence[Site]) -> None:
    """Write sites.csv and stop_lines.csv."""
    with _created(folder / "sites.csv") as file:
        file.writelines([COLUMNS["sites.csv"] + "\n", *map(_site_row, sites)])
    lines = sorted((line for site in sites for line in site.stop_lines), key=lambda line: line.line_id)
    with _created(folder / "stop_lines.csv") as file:
        file.writelines([COLUMNS["stop_lines.csv"] + "\n", *map(_stop_line_row, lines)])


def write_recordings(folder: Path, rows: Iterable[Sequence[str]]) -> None:
    """Write recordings.csv."""
    with _created(folder / RECORDINGS) as file:
        file.write("recording,is_used,summary,warnings\n")
        file.writelines(",".join(map(_as_text, row)) + "\n" for row in rows)


def _created(path: Path) -> TextIO:
    return path.open("w", encoding="utf-8", newline="", errors="replace")  # a file's name need not be Unicode


def _site_row(site: Site) -> str:
    place = ",".join(f"{coordinate:.2f}" for coordinate in (*site.centre, site.height))
    return (
        f"{site.site_id},{place},{len(site.pattern_ids)},{site.watched:.10g},{site.visits},{site.cycle:.1f}\n"
    )


def _stop_line_row(line: StopLine) -> str:
    return (
        f"{line.line_id},{_cells('.2f', *line.position)},{line.heading:.4f},{line.site_id},{line.group_id},"
        f"{_cells('.2f', line.height, line.green_share, line.usual_wait, line.flow)}\n"
    )


def _signal_rows(result: FrameResult) -> bytes:
    signals, stamp = result.signals, stamp_text(result.frame.end_ns)
    times = np.column_stack([signals.until_go, signals.until_stop]).tolist()
    ranges = np.hstack([signals.until_go_ranges, signals.until_stop_ranges]).tolist()
    return "".join(
        f"{stamp},{line.line_id},{_cells('.6g', go)},{_cells('.2f', *until)},{line.site_id},{line.group_id},"
        f"{_cells('.2f', *bounds)},{line.line_id == signals.ahead_id:d}\n"
        for line, go, until, bounds in zip(signals.lines, signals.go.tolist(), times, ranges, strict=True)
    ).encode()


def _cells(form: str, *values: float) -> str:
    """Format numbers, and leave the cell of an unknown one empty."""
    return ",".join(format(value, form) if math.isfinite(value) else "" for value in values)


def _state_row(result: FrameResult) -> bytes:
    return f"{_state_cells(result.frame.end_ns, result.site_id, result.state)}\n".encode()


def _state_cells(end_ns: int, site_id: int, state: PatternState) -> str:
    return (
        f"{stamp_text(end_ns)},{state.pattern_id},{state.probability:.6g},{state.is_new:d},{state.vehicles},"
        f"{state.log_likelihood:.4f},{state.age:.10g},{state.novelty:.4f},{site_id}"
    )


def _forecast_rows(result: FrameResult) -> bytes:
    forecast, stamp = result.forecast, stamp_text(result.frame.end_ns)
    pattern_ids = [*forecast.pattern_ids.tolist(), NO_PATTERN]
    table = np.column_stack([forecast.probabilities, forecast.new_pattern_probabilities]).tolist()
    return "".join(
        f"{stamp},{horizon},{pattern_id},{probability:.7g}\n"
        for horizon, row in zip(forecast.horizons.tolist(), table, strict=True)
        for pattern_id, probability in zip(pattern_ids, row, strict=True)
    ).encode()


def _path_rows(result: FrameResult) -> bytes:
    """Only the points go through pyarrow, which would put every stamp and id in quotes."""
    paths = result.paths
    if paths is None:
        return b""
    columns = (paths.stamps_ns, paths.track_ids, paths.modes, paths.confidences)
    heads = (
        f"{stamp_text(stamp_ns)},{_as_text(track_id)},{mode},{confidence:.6g},"
        for stamp_ns, track_id, mode, confidence in zip(*(column.tolist() for column in columns), strict=True)
    )
    ends = ["", *(f"{horizon},%s" for horizon in paths.horizons.tolist())]
    rows = "".join(head.replace("%", "%%").join(ends) for head in heads).encode(errors="replace")
    # With fewer places, rounding could make a thin covariance singular.
    covariances = paths.covariances.reshape(-1, 4).T[[0, 1, 3]].round(8)
    return rows % tuple(_number_lines(np.vstack([paths.positions.reshape(-1, 2).T.round(3), covariances])))


def _number_lines(columns: Floats) -> list[bytes]:
    """Return the r lines of (c, r) numbers. One that is not finite gives an empty cell."""
    import pyarrow.csv  # Late, since a run without paths need not wait for it.

    arrays, text = [], io.BytesIO()
    for values in np.ascontiguousarray(columns, float):  # pyarrow.array would load pandas, which is slow
        buffers = map(pyarrow.py_buffer, (np.packbits(np.isfinite(values), bitorder="little"), values))
        arrays.append(pyarrow.Array.from_buffers(pyarrow.float64(), len(values), list(buffers)))
    table = pyarrow.table(arrays, names=[""] * len(arrays))
    pyarrow.csv.write_csv(table, text, pyarrow.csv.WriteOptions(include_header=False, batch_size=2**16))
    return text.getvalue().splitlines(keepends=True)


@lru_cache(maxsize=64)  # the rows of a frame share a few stamps
def stamp_text(stamp_ns: int) -> str:
    """Write a stamp exactly, which a float cannot do for times since 1970."""
    whole, fraction = divmod(abs(stamp_ns), NANOSECONDS)
    return f"{'-' * (stamp_ns < 0)}{whole}.{f'{fraction:09}'.rstrip('0') or 0}"


@lru_cache(maxsize=4096)
def _as_text(text: str) -> str:
    """Return a cell that no spreadsheet takes for a formula, whichever separator it expects."""
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;\t"\r\n') else text
