"""Tells which known road user each track is. An id is believed only as long as the motion bears it out."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints
from ihmmgp_ros.records import Records
from ihmmgp_ros.traffic.road_users import Reports
from ihmmgp_ros.traffic.tracking.noise import Noise
from ihmmgp_ros.traffic.tracks import NANOSECONDS

NOBODY = -1

_GATE = 1.5  # m; under half a lane
_USUAL_MISSES = 4.0  # by which the gate widens
_MANOEUVRE = 1.0  # m/s^2 that no forecast foresees
_VELOCITY_WEIGHT = 0.3  # s, which turns a miss in velocity into metres
_LEAP = 5.0  # m by which a box may leap, or a simulated car change lanes, and keep its id
_LONGEST_JOIN = 2.0  # s for which a road user in motion may be unseen, and be known under another id
_MOST_PAIRS = 1_000_000


class Matching:
    """The n tracks of a batch, each matched with one of the known road users or with NOBODY.

    Attributes:
        rows: (n,) among the known.
        misses: (n,) in metres, by which each misses the forecast for its id. NaN for a new id.
        has_leapt: (n,) which kept their ids, although they are not where they should be.
        joins: How many were found under another id than before.
    """

    def __init__(self, known: Records, reports: Reports, noise: Noise, scale: float) -> None:
        self._known, self._reports, self._scale = known, reports, scale
        self._least_gate = _GATE * scale + _USUAL_MISSES * noise.miss
        self.rows = _rows_of(known["name"], reports.names)
        self.rows[~reports.has_position] = NOBODY
        self.has_leapt = np.zeros(len(self.rows), bool)
        self.joins = 0

        named = np.flatnonzero(self.rows != NOBODY)
        self.misses = np.full(len(self.rows), np.nan)
        self.misses[named], gates = self._compare(named, self.rows[named])
        is_repeat = known["stamp_ns"][self.rows[named]] == reports.stamp_ns
        doubted = named[(self.misses[named] > gates) & ~is_repeat]
        if len(doubted) or len(named) < len(self.rows):
            by_id = self.rows[doubted]
            self.rows[doubted] = NOBODY
            self._join()
            self._allow_leaps(doubted, by_id)

    def _compare(self, tracks: Ints, rows: Ints) -> tuple[Floats, Floats]:
        """Return how far tracks are from the forecasts of known road users, and how far they may be."""
        known, reports = self._known, self._reports
        seconds = (reports.stamp_ns - known["stamp_ns"][rows]) / NANOSECONDS
        velocities = known["motion"][rows, 0]
        changes = (reports.velocities[tracks] - velocities) * reports.has_velocity[tracks]
        offsets = reports.positions[tracks] - known["position"][rows] - (velocities + changes / 2) * seconds
        misses = np.hypot(np.abs(offsets), _VELOCITY_WEIGHT * np.abs(changes))
        return misses, self._least_gate + _MANOEUVRE * self._scale * seconds**2 * known["is_moving"][rows]

    def _join(self) -> None:
        """Pair the unmatched tracks with the unmatched road users, the nearest first."""
        known, reports = self._known, self._reports
        tracks = np.flatnonzero((self.rows == NOBODY) & reports.has_position)
        unseen = (reports.stamp_ns - known["stamp_ns"]) / NANOSECONDS
        is_free = (unseen > 0) & ((unseen <= _LONGEST_JOIN) | ~known["is_moving"])
        is_free &= unseen <= 2 * known["age"]  # or ghosts would add up to a track
        is_free[self.rows[self.rows != NOBODY]] = False
        rows = np.flatnonzero(is_free)[: _MOST_PAIRS // max(len(tracks), 1)]
        if not (len(tracks) and len(rows)):
            return
        misses, gates = self._compare(tracks[:, None], rows[None])
        onward = known["motion"][rows, 0] * known["is_moving"][rows]
        fits = (misses <= gates) & (reports.is_vehicle[tracks, None] == known["is_vehicle"][rows])
        # One that comes the other way is another.
        fits &= (reports.velocities[tracks, None] * onward.conj()).real >= -(np.abs(onward) ** 2) / 2
        pairs = np.argwhere(fits)[np.argsort(misses[fits], kind="stable")]
        for track, row in zip(tracks[pairs[:, 0]].tolist(), rows[pairs[:, 1]].tolist(), strict=True):
            if self.rows[track] == NOBODY and is_free[row]:
                self.rows[track], is_free[row] = row, False
                self.joins += 1

    def _allow_leaps(self, tracks: Ints, rows: Ints) -> None:
        """Give doubted tracks back their own road users, if nobody else is those and the leap is small."""
        if not len(tracks):
            return
        known, reports = self._known.take(rows), self._reports
        seconds = np.abs(reports.stamp_ns - known["stamp_ns"]) / NANOSECONDS
        speeds = np.abs(known["motion"][:, 0]) + 3 * np.sqrt(known["covariance"][:, 0, 0])
        reach = _LEAP * self._scale + self._least_gate + 2 * speeds * seconds
        misses, gates = self._compare(tracks, rows)
        stays: Bools = (misses < reach + gates - self._least_gate) & (self.rows[tracks] == NOBODY)
        stays &= ~np.isin(rows, self.rows)
        self.rows[tracks[stays]] = rows[stays]
        self.has_leapt[tracks[stays]] = known["samples"][stays] > 1


def _rows_of(known: Ints, names: Ints) -> Ints:
    """Return where each name first occurs among the known ones."""
    rows = dict(zip(known[::-1].tolist(), range(len(known) - 1, -1, -1), strict=True))
    return np.array([rows.get(name, NOBODY) for name in names.tolist()], np.int64)
