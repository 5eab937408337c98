"""A site's stop lines: where each lane's first vehicle waits, by online clustering of the heads of queues."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records, join, recast, replace_values, unit
from ihmmgp_ros.state import Stateful, Table
from ihmmgp_ros.traffic.results import NO_LINE, StopLine
from ihmmgp_ros.traffic.signals.evidence import (
    HALF_LANE,
    LEAST_STOP,
    Detections,
    Evidence,
    Traffic,
    are_abreast,
    is_aligned,
    is_in_lane,
    relative_poses,
)

POSE_COLUMNS = [("position", "c16"), ("heading", "c16"), ("z", "f8")]

_PLACE = np.dtype(
    [
        *POSE_COLUMNS,
        ("waited", "f8"),  # seconds for which the head of a queue stood there
        ("crossed", "f8"),  # seconds for which other traffic drove across it
        ("sees_ahead", "?"),  # traffic was seen to go on; else it may be a queue that leads out of view
    ]
)
_QUEUE_GAP = 16.0  # m; a vehicle with another so near ahead is no head
_QUEUE_LENGTH = 50.0  # m
_CLUSTER_RADIUS = 3.5  # m along the lane
_MEMORY = 600.0  # s of waiting, over which a place is averaged
_DRIVING_RADIUS, _DRIVING_SPEED = 2.0, 3.0  # m and m/s
_HEADING_GAIN = 0.4  # 1/s
_CROSSING_COSINE = 0.6
_STRAY_TIME, _STRAY_SHARE = 0.9, 0.04  # s, and of the time waited, for which stray tracks may cross a line
_MOST_PLACES, _MOST_LANES = 256, 48

_LINE = np.dtype(
    [
        ("id", "i8"),
        ("group_id", "i8"),
        ("is_governed", "?"),
        ("obeys", "?"),  # as the signal test had it at the last fit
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


class WaitingPlaces(Stateful):
    """The places at which heads of queues have stood."""

    STATE = {"": Table("_places", _PLACE)}

    def __init__(self, frame_duration: float) -> None:
        self._frame_duration = frame_duration
        self._places: Records = np.zeros(0, _PLACE)

    def update(self, traffic: Traffic) -> None:
        """Take in a frame."""
        places, vehicles = self._places, traffic.vehicles
        offsets, turns = relative_poses(places, vehicles)
        drives_over = (np.abs(offsets) < _DRIVING_RADIUS) & (vehicles["speed"] > _DRIVING_SPEED)
        if drives_over.any():
            places["crossed"] += self._frame_duration * (drives_over & (turns.real < _CROSSING_COSINE)).sum(1)
            # A standing vehicle's heading is the last that it showed, which noise may have turned.
            passing = (drives_over & is_aligned(turns)) @ vehicles["heading"]
            places["heading"] = unit(places["heading"] + _HEADING_GAIN * self._frame_duration * passing)
        places["sees_ahead"] |= (np.abs(offsets - _QUEUE_GAP) < _QUEUE_GAP / 2) @ (vehicles["speed"] > 0)

        if not len(rows := _heads(traffic)):
            return
        heads, offsets = vehicles.take(rows), offsets[:, rows]
        distances = np.maximum(np.abs(offsets.real) / _CLUSTER_RADIUS, np.abs(offsets.imag) / HALF_LANE)
        distances[~is_aligned(turns[:, rows])] = np.inf
        is_known = (distances < 1).any(axis=0)
        if is_known.any():
            self._add_to(distances.argmin(axis=0)[is_known], heads.compress(is_known))
        if not is_known.all():
            new = recast(heads.compress(~is_known), _PLACE, waited=LEAST_STOP)
            self._places = join(_most_used(places, _MOST_PLACES), new)

    def one_for_each_lane(self, junction: complex | None) -> Records:
        """Return each lane's most used place, by non-maximum suppression. None is in or past a junction."""
        places = self._places
        is_outside = places["crossed"] < _STRAY_TIME + _STRAY_SHARE * places["waited"]
        if junction is None:
            is_outside &= places["sees_ahead"]
        else:
            ahead = (junction - places["position"]) * places["heading"].conj()
            is_outside &= (ahead.real > 0) & (np.abs(ahead) < _QUEUE_LENGTH)
        places = places.compress(is_outside)
        ranks = places["waited"].argsort(kind="stable").argsort()
        # Noise may have turned a place round, so one in another's queue is its rival whichever way it faces.
        offsets, _ = relative_poses(places, places)
        is_queued = (
            (np.abs(offsets.imag) < HALF_LANE)
            & (offsets.real < _CLUSTER_RADIUS)
            & (offsets.real > -_QUEUE_GAP)
        )
        beats = (share_a_lane(places, places) | is_queued) & (ranks[:, None] > ranks)
        return _most_used(places.compress(~beats.any(axis=0)), _MOST_LANES)

    def _add_to(self, rows: Ints, heads: Records) -> None:
        places = self._places
        places["waited"][rows] += self._frame_duration
        gains = self._frame_duration / np.minimum(places["waited"][rows], _MEMORY)
        for name in ("position", "z"):
            places[name][rows] += gains * (heads[name] - places[name][rows])


def share_a_lane(some: Records, others: Records) -> Bools:
    """Return which (m, n) pairs of poses could be in one queue, as seen from either."""
    offsets, turns = relative_poses(some, others)
    in_lane = is_in_lane(offsets, turns) | is_in_lane(offsets * turns.conj(), turns)
    return np.asarray(in_lane & (np.abs(offsets) < _QUEUE_LENGTH))


def _heads(traffic: Traffic) -> Ints:
    """Return the rows of the vehicles that stand with nobody ahead."""
    vehicles = traffic.vehicles
    stands = (vehicles["speed"] == 0) & (vehicles["stop_duration"] >= LEAST_STOP)
    rows = np.flatnonzero(stands & (vehicles["heading"] != 0) & vehicles["gives_evidence"])
    offsets, _ = relative_poses(vehicles.take(rows), vehicles)
    is_ahead = (offsets.real > 0) & (offsets.real < _QUEUE_GAP) & (np.abs(offsets.imag) < HALF_LANE)
    return rows[~is_ahead.any(axis=1)]


def _most_used(places: Records, count: int) -> Records:
    return places.take(np.sort(np.argsort(-places["waited"], kind="stable")[:count]))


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

    def govern(self, is_proven: Bools, is_grouped: Bools, new_id: Callable[[], int]) -> None:
        """Mark the (m,) proven lines as governed, and those beside or (m, m) grouped with them."""
        table, obeys = self.table, self.table["obeys"]
        is_beside = are_abreast(table, lanes=2) & obeys[:, None]
        # A line stays while it obeys, so that one odd wait does not take it away.
        table["is_governed"] &= obeys
        # While a queue leaves, each of its vehicles is its head for a moment.
        is_head = table["waited"] >= LEAST_STOP
        is_proven = is_proven & is_head
        table["is_governed"] |= is_proven | (is_beside | (is_grouped & is_head[:, None])) @ (
            is_proven & obeys
        )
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
