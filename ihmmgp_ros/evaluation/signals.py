"""Scores the stop lines, and go or stop at them, against the true lights."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ihmmgp_ros.arrays import Points
from ihmmgp_ros.formats.tables.true_lights import AMBER, GO, Lane
from ihmmgp_ros.traffic.frames import Ego
from ihmmgp_ros.traffic.results import NO_LINE, SURE, FrameResult, Signals, StopLine
from ihmmgp_ros.traffic.tracks import NANOSECONDS

_ALONG, _ACROSS, _ANGLE = 4.0, 1.6, np.radians(30)  # m, m and rad from a lane, within which a line is its own
_JUNCTION_SIZE = 60.0  # m; lanes that are nearer each other belong to one junction
_VIEW = 40.0  # m from a junction's centre, within which a vehicle is asked about its lanes
_LONGEST = 30.0  # s; a greater error, or no estimate, counts as this much
_LEAST_SURE = 10.0  # s of sure go that a lane needs, to count as the worst
_MEANS = (
    "right_go",
    "right_stop",
    "sure_go",
    "false_go",
    "wait_error",
    "green_error",
    "wait_range",
    "green_range",
)


@dataclass(frozen=True)
class SignalFrame:
    """As much of a `FrameResult` as the scorer needs."""

    end_ns: int
    ego: Ego | None
    signals: Signals

    @staticmethod
    def of(result: FrameResult) -> SignalFrame:
        """Return a frame's."""
        return SignalFrame(result.frame.end_ns, result.frame.ego, result.signals)


class SignalScorer:
    """A case is one lane in one frame, unless its light is amber. A case with no estimate is wrong."""

    def __init__(self, lines: Sequence[StopLine], lanes: Sequence[Lane], frame_duration: float) -> None:
        self._lanes, self._line_ids, self._line_count = lanes, _matched(lanes, lines), len(lines)
        self._centres = _junction_centres(np.array([lane.position for lane in lanes]))
        self._counts: Counter[str] = Counter()
        self._sums = dict.fromkeys(_MEANS, 0.0)
        self._frame_duration = frame_duration
        # Frames of each lane: with sure go, with that on red, and the latest of those in a row.
        self._sure, self._false, self._runs = np.zeros((3, len(lanes)))
        self._longest_run = 0.0

    def add(self, frame: SignalFrame) -> None:
        """Take a frame. From a vehicle, only the lanes of the junction that it is at count."""
        seconds, ego = frame.end_ns / NANOSECONDS, frame.ego
        rows = {line.line_id: row for row, line in enumerate(frame.signals.lines)}
        is_asked = np.ones(len(self._lanes), bool)
        if ego and ego.has_moved:
            is_asked = np.abs(self._centres - ego.position) < _VIEW
        is_false = np.zeros(len(self._lanes), bool)
        for number, lane in enumerate(self._lanes):
            row, now = rows.get(self._line_ids[number]), np.searchsorted(lane.starts, seconds) - 1
            if row is not None and now >= 0 and frame.signals.go[row] >= SURE:
                self._sure[number] += 1
                is_false[number] = lane.states[now] not in (GO, AMBER)
            if is_asked[number] and 0 <= now < len(lane.starts) - 1 and lane.states[now] != AMBER:
                left = lane.starts[now + 1] - seconds
                for name, value in _case(frame.signals, row, left, is_go=lane.states[now] == GO).items():
                    self._counts[name] += 1
                    self._sums[name] += value
        self._false += is_false
        self._runs = is_false * (self._runs + 1)
        self._longest_run = max(self._longest_run, self._runs.max())

    def scores(self) -> dict[str, float]:
        """Return the figures that docs/evaluating.md defines. One that has no case is NaN."""
        counts, found = self._counts, sum(line_id != NO_LINE for line_id in self._line_ids)
        means = {name: total / counts[name] if counts[name] else np.nan for name, total in self._sums.items()}
        is_counted = self._sure * self._frame_duration >= _LEAST_SURE
        return {
            "cases": counts["right_go"] + counts["right_stop"],
            "lanes_found": found / len(self._lanes),
            "false_lines": self._line_count - found,
            "accuracy": (means.pop("right_go") + means.pop("right_stop")) / 2,
            **means,
            "worst_lane": max(self._false[is_counted] / self._sure[is_counted], default=np.nan),
            "longest_false": self._longest_run * self._frame_duration,
        }


def _case(signals: Signals, row: int | None, left: float, *, is_go: bool) -> dict[str, float]:
    """Return a case's value for each of the means that it counts in. Its light changes in `left` seconds."""
    go = until = low = high = np.nan
    if row is not None:
        go, until = signals.go[row], (signals.until_stop if is_go else signals.until_go)[row]
        low, high = (signals.until_stop_ranges if is_go else signals.until_go_ranges)[row]
    error = float(np.fmin(abs(until - left), _LONGEST))
    if is_go:
        values = {"right_go": float(go > 0.5), "sure_go": float(go >= SURE), "green_error": error}
    else:
        values = {"right_stop": float(go <= 0.5)} | ({"wait_error": error} if left <= _LONGEST else {})
    if go >= SURE:
        values["false_go"] = float(not is_go)
    if low <= high:
        values["green_range" if is_go else "wait_range"] = float(low <= left <= high)
    return values


def _matched(lanes: Sequence[Lane], lines: Sequence[StopLine]) -> list[int]:
    """Return the id of each lane's line, the nearest pairs first. A line serves one lane."""
    turns = np.exp([[-1j * lane.heading] for lane in lanes])
    places = np.array([complex(*line.position) for line in lines], complex)
    offsets = (places - np.array([[lane.position] for lane in lanes])) * turns
    fits = (np.abs(offsets.real) < _ALONG) & (np.abs(offsets.imag) < _ACROSS)
    fits &= np.abs(np.angle(np.exp([1j * line.heading for line in lines]) * turns)) < _ANGLE
    found = [NO_LINE] * len(lanes)
    for lane, line in np.argwhere(fits)[np.argsort(np.abs(offsets[fits]), kind="stable")]:
        if found[lane] == NO_LINE and lines[line].line_id not in found:
            found[lane] = lines[line].line_id
    return found


def _junction_centres(places: Points) -> Points:
    """Return the centre of each lane's junction: that of the box around its lanes."""
    _, junctions = connected_components(np.abs(places[:, None] - places) < _JUNCTION_SIZE)
    boxes = (places[junctions == each] for each in junctions)
    return np.array(
        [complex(own.real.min() + own.real.max(), own.imag.min() + own.imag.max()) / 2 for own in boxes]
    )
