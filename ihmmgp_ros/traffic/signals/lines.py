"""A site's stop lines: one for each lane in which vehicles wait, with an id once a signal governs it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, join, recast, replace_values
from ihmmgp_ros.state import Stateful, Table
from ihmmgp_ros.traffic.results import NO_LINE, StopLine
from ihmmgp_ros.traffic.signals.evidence import Detections, Evidence
from ihmmgp_ros.traffic.signals.places import POSE_COLUMNS, share_a_lane
from ihmmgp_ros.traffic.signals.traffic import are_abreast

_LINE = np.dtype(
    [
        ("id", "i8"),
        ("group_id", "i8"),
        ("is_governed", "?"),
        ("obeys", "?"),  # as the signal test had it at the last fit
        ("gives_way", "?"),  # it turns on red beside a lane that obeys, or it has always given way
        ("has_peers", "?"),  # others in its group, which show its light too
        *POSE_COLUMNS,
        ("watched", "f8"),  # seconds
        ("passed", "f8"),  # vehicles
        ("waited", "f8"),  # seconds, by first vehicles
        ("waits", "f8"),  # those that ended
        ("is_waiting", "?"),
        ("estimated", "f8"),  # seconds for which go had a probability
        ("green", "f8"),  # its integral
        ("statistics", "f8", (2, 3)),  # numerators and denominators, as of the last `summarise`
    ]
)


class StopLines(Stateful):
    """The m lines, oldest first.

    Attributes:
        table: (m,) their records.
    """

    STATE = {"": Table("table", _LINE)}

    def __init__(self, frame_duration: float) -> None:
        self.table: Records = np.zeros(0, _LINE)
        self._frame_duration = frame_duration

    def __len__(self) -> int:
        return len(self.table)

    def move_to(self, places: Records) -> tuple[Ints, int]:
        """Move each line to its lane's place. Return the rows that have one, and how many lines are new."""
        table, is_taken, kept = self.table, np.zeros(len(places), bool), []
        distances = np.abs(table["position"][:, None] - places["position"])
        distances[~share_a_lane(table, places)] = np.inf
        for row, place in zip(*np.unravel_index(distances.argsort(axis=None), distances.shape), strict=True):
            if np.isinf(distances[row, place]):
                break
            if not (is_taken[place] or row in kept):
                is_taken[place] = True
                kept.append(row)
                for name, _ in POSE_COLUMNS:
                    table[name][row] = places[name][place]
        rows = np.array(sorted(kept), np.int64)
        new = recast(places.compress(~is_taken), _LINE, id=NO_LINE, group_id=NO_LINE, waited=0)
        self.table = join(table.take(rows), new)
        return rows, len(new)

    def govern(self, is_proven: Bools, groups: Ints, new_id: Callable[[], int]) -> None:
        """Mark the (m,) proven lines as governed by a signal, and those beside them that may be."""
        table, obeys = self.table, self.table["obeys"]
        is_grouped = groups == groups[:, None]
        vouches = are_abreast(table, lanes=2) & is_proven & obeys
        # A line stays while it obeys, so that one odd wait does not take it away.
        table["is_governed"] &= obeys
        table["is_governed"] |= is_proven | (vouches & (is_grouped | obeys[:, None])).any(axis=1)
        table["gives_way"] = ~obeys & (vouches.any(axis=1) | (table["id"] == NO_LINE))
        table["has_peers"] = is_grouped.sum(axis=1) > 1
        for row in np.flatnonzero(table["is_governed"] & (table["id"] == NO_LINE)).tolist():
            table["id"][row] = new_id()
        ids = np.where(is_grouped & table["is_governed"], table["id"], np.iinfo(np.int64).max)
        table["group_id"] = np.where(table["is_governed"], ids.min(axis=1), NO_LINE)

    def count(self, seen: Detections, go: Floats) -> None:
        """Add a frame to the statistics, given the (m,) probabilities of go."""
        table, step = self.table, self._frame_duration
        waits, passes = seen.evidence == Evidence.WAITING.value, seen.evidence == Evidence.PASSING.value
        table["watched"] += step
        table["passed"] += seen.passed
        table["waited"] += step * waits
        table["waits"] += passes & table["is_waiting"]
        table["is_waiting"] = waits | (table["is_waiting"] & ~passes)
        table["estimated"] += step * (go >= 0)
        table["green"] += step * np.fmax(go, 0)

    def summarise(self) -> None:
        """Bring the statistics that `describe` gives up to date."""
        names = [("green", "waited", "passed"), ("estimated", "waits", "watched")]
        totals = np.array([[self.table[name] for name in row] for row in names])
        self.table["statistics"] = np.moveaxis(totals, -1, 0)

    def governed_rows(self) -> Ints:
        """Return the rows of the lines that a signal governs, in order of id."""
        rows = np.flatnonzero(self.table["is_governed"])
        return rows[self.table["id"][rows].argsort()]

    def describe(self, site_id: int) -> tuple[StopLine, ...]:
        """Say what users may know of those lines."""
        return tuple(_described(line, site_id) for line in self.table.take(self.governed_rows()))

    def renumber(self, first_id: int, new_id: Callable[[], int]) -> None:
        """Give other ids to the lines from an id on, in their order."""
        new_ids = {old: new_id() for old in sorted(self.table["id"].tolist()) if old >= first_id}
        for name in ("id", "group_id"):
            self.table[name] = replace_values(self.table[name], new_ids)


def _described(line: np.void, site_id: int) -> StopLine:
    pairs = line["statistics"].T.tolist()
    green_share, usual_wait, flow = (total / per if per else np.nan for total, per in pairs)
    return StopLine(
        line_id=int(line["id"]),
        site_id=site_id,
        group_id=int(line["group_id"]),
        position=(float(line["position"].real), float(line["position"].imag)),
        height=float(line["z"]),
        heading=float(np.angle(line["heading"])),
        green_share=green_share,
        usual_wait=usual_wait,
        flow=3600 * flow,
    )
