"""The CSV files that `ihmmgp fit` writes, a frame at a time."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import ExitStack
from decimal import Decimal
from functools import lru_cache
from pathlib import Path

import numpy as np

from ihmmgp_ros.traffic.results import NO_PATTERN, FrameResult, Site

COLUMNS = {
    "states.csv": "stamp,pattern_id,probability,is_new,vehicles,log_likelihood,age,novelty,site_id",
    "forecast.csv": "stamp,horizon,pattern_id,probability",
    "paths.csv": "stamp,track_id,mode,confidence,horizon,x,y,covariance_xx,covariance_xy,covariance_yy",
    "sites.csv": "site_id,x,y,z,patterns,watched,visits,cycle",
}
# A negative number is none. An id that only looks marked is marked again, so that ids stay apart.
_FORMULA = re.compile(r"(?!-\d+\Z)'*\s*[-=+@]|'*[\t\r]")


class ResultTables:
    """A context manager that writes the tables into a folder."""

    def __init__(self, folder: Path, *, with_paths: bool) -> None:
        self._folder = folder
        self._rows = {"states.csv": _state_row, "forecast.csv": _forecast_rows}
        if with_paths:
            self._rows["paths.csv"] = _path_rows

    def __enter__(self) -> ResultTables:
        with ExitStack() as stack:
            self._files = {
                name: stack.enter_context((self._folder / name).open("w", encoding="utf-8", newline=""))
                for name in (*self._rows, "sites.csv")
            }
            for name, file in self._files.items():
                file.write(COLUMNS[name] + "\n")
            self._closing = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.close()

    def add(self, result: FrameResult) -> None:
        """Write one frame's rows."""
        for name, rows in self._rows.items():
            self._files[name].write(rows(result))

    def add_sites(self, sites: Iterable[Site]) -> None:
        """Write the sites, as they are at the end."""
        self._files["sites.csv"].writelines(map(_site_row, sites))


def _site_row(site: Site) -> str:
    place = ",".join(f"{coordinate:.2f}" for coordinate in (*site.centre, site.height))
    return (
        f"{site.site_id},{place},{len(site.pattern_ids)},{site.watched:.10g},{site.visits},{site.cycle:.1f}\n"
    )


def _state_row(result: FrameResult) -> str:
    state = result.state
    return (
        f"{_seconds(result.frame.end_ns)},{state.pattern_id},{state.probability:.6g},{state.is_new:d},"
        f"{state.vehicles},{state.log_likelihood:.4f},{state.age:.10g},{state.novelty:.4f},"
        f"{result.site_id}\n"
    )


def _forecast_rows(result: FrameResult) -> str:
    forecast, stamp = result.forecast, _seconds(result.frame.end_ns)
    pattern_ids = [*forecast.pattern_ids.tolist(), NO_PATTERN]
    table = np.column_stack([forecast.probabilities, forecast.new_pattern_probabilities])
    starts = [f"{stamp},{horizon}," for horizon in forecast.horizons.tolist()]
    template = "".join([f"{start}{pattern_id},%.7g\n" for start in starts for pattern_id in pattern_ids])
    return template % tuple(table.ravel().tolist())


def _path_rows(result: FrameResult) -> str:
    paths = result.paths
    if paths is None:
        return ""
    # Filling one template for the whole frame is several times faster than the csv module.
    ends = ["", *(f"{horizon},%.3f,%.3f,%.4g,%.4g,%.4g\n" for horizon in paths.horizons.tolist())]
    heads = (paths.stamps_ns, paths.track_ids, paths.modes, paths.confidences)
    template = "".join(
        f"{_seconds(stamp_ns)},{_as_text(track_id).replace('%', '%%')},{mode},{confidence:.6g},".join(ends)
        for stamp_ns, track_id, mode, confidence in zip(*(column.tolist() for column in heads), strict=True)
    )
    numbers = np.concatenate([paths.positions, paths.covariances[..., [0, 0, 1], [0, 1, 1]]], axis=2)
    return template % tuple(numbers.ravel().tolist())


def _seconds(stamp_ns: int) -> str:
    """Write a stamp exactly, which a float cannot do for times since 1970."""
    text = f"{Decimal(stamp_ns).scaleb(-9):f}".rstrip("0")
    return text + "0" if text.endswith(".") else text


@lru_cache(maxsize=4096)
def _as_text(text: str) -> str:
    """Return a cell that no spreadsheet takes for a formula, whichever separator it expects."""
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;\t"\r\n') else text
