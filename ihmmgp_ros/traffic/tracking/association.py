"""Data association by gated nearest neighbours. An input's id holds only while the motion agrees with it."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Records
from ihmmgp_ros.traffic.tracking.measurements import Measurements
from ihmmgp_ros.traffic.tracking.motion import Noise
from ihmmgp_ros.traffic.tracks import NANOSECONDS

UNMATCHED = -1

_GATE = 1.5  # m; under half a lane
_GATE_INNOVATIONS = 4.0  # median innovations by which the gate widens
_MANOEUVRE = 1.0  # m/s^2 of acceleration that the prediction may lack
_VELOCITY_WEIGHT = 0.3  # s, which turns a difference in velocity into metres
_WIDE_GATE = 5.0  # m by which a box may shift, or a simulated car change lanes, and keep its id
_LONGEST_OCCLUSION = 2.0  # s for which a moving road user may be unseen, and return under another id
_MOST_PAIRS = 1_000_000


class Association:
    """The n tracks of a batch, each matched with one of the known road users or UNMATCHED.

    Attributes:
        rows: (n,) among the known.
        innovations: (n,) each track's distance, in metres, from the prediction for its id. NaN for a new id.
        has_shifted: (n,) which kept their ids, although they are outside the gate.
        id_changes: How many were matched under another id than before.
    """

    def __init__(self, known: Records, measured: Measurements, noise: Noise, scale: float) -> None:
        self._known, self._measured, self._scale = known, measured, scale
        self._least_gate = _GATE * scale + _GATE_INNOVATIONS * noise.innovation
        self.rows = _rows_of(known["track_key"], measured.track_keys)
        self.rows[~measured.has_position] = UNMATCHED
        self.has_shifted = np.zeros(len(self.rows), bool)
        self.id_changes = 0

        by_id = (self.rows != UNMATCHED).nonzero()[0]
        self.innovations = np.full(len(self.rows), np.nan)
        self.innovations[by_id], gates = self._compare(by_id, self.rows[by_id])
        is_repeat = known["stamp_ns"][self.rows[by_id]] == measured.stamp_ns
        outside = by_id[(self.innovations[by_id] > gates) & ~is_repeat]
        if len(outside) or len(by_id) < len(self.rows):
            their_rows = self.rows[outside]
            self.rows[outside] = UNMATCHED
            self._match_nearest()
            self._match_in_wide_gate(outside, their_rows)

    def _compare(self, tracks: Ints, rows: Ints) -> tuple[Floats, Floats]:
        """Return the innovations of tracks against known road users, and the gates."""
        known, measured = self._known, self._measured
        seconds = (measured.stamp_ns - known["stamp_ns"][rows]) / NANOSECONDS
        velocities = known["motion"][rows, 0]
        is_usable = measured.has_velocity[tracks] & ~known["is_replaced"][rows]
        changes = (measured.velocities[tracks] - velocities) * is_usable
        offsets = measured.positions[tracks] - known["position"][rows] - (velocities + changes / 2) * seconds
        gates = self._least_gate + _MANOEUVRE * self._scale * seconds**2 * known["is_moving"][rows]
        return np.hypot(np.abs(offsets), _VELOCITY_WEIGHT * np.abs(changes)), gates

    def _match_nearest(self) -> None:
        """Pair the unmatched tracks with the unmatched road users, the nearest first."""
        known, measured = self._known, self._measured
        tracks = np.flatnonzero((self.rows == UNMATCHED) & measured.has_position)
        unseen = (measured.stamp_ns - known["stamp_ns"]) / NANOSECONDS
        is_free = (unseen > 0) & ((unseen <= _LONGEST_OCCLUSION) | ~known["is_moving"])
        is_free &= unseen <= 2 * known["age"]  # or ghosts would add up to a track
        is_free[self.rows[self.rows != UNMATCHED]] = False
        rows = np.flatnonzero(is_free)[: _MOST_PAIRS // max(len(tracks), 1)]
        if not (len(tracks) and len(rows)):
            return
        innovations, gates = self._compare(tracks[:, None], rows[None])
        onward = known["motion"][rows, 0] * known["is_moving"][rows]
        fits = (innovations <= gates) & (measured.is_vehicle[tracks, None] == known["is_vehicle"][rows])
        # An oncoming track is another road user.
        fits &= (measured.velocities[tracks, None] * onward.conj()).real >= -(np.abs(onward) ** 2) / 2
        pairs = np.argwhere(fits)[np.argsort(innovations[fits], kind="stable")]
        for track, row in zip(tracks[pairs[:, 0]].tolist(), rows[pairs[:, 1]].tolist(), strict=True):
            if self.rows[track] == UNMATCHED and is_free[row]:
                self.rows[track], is_free[row] = row, False
                self.id_changes += 1

    def _match_in_wide_gate(self, tracks: Ints, rows: Ints) -> None:
        """Match tracks outside the gate by id after all, if both sides are still free and not far apart."""
        if not len(tracks):
            return
        known = self._known.take(rows)
        seconds = np.abs(self._measured.stamp_ns - known["stamp_ns"]) / NANOSECONDS
        speeds = np.abs(known["motion"][:, 0]) + 3 * np.sqrt(known["covariance"][:, 0, 0])
        innovations, gates = self._compare(tracks, rows)
        stays: Bools = innovations < gates + _WIDE_GATE * self._scale + 2 * speeds * seconds
        stays &= (self.rows[tracks] == UNMATCHED) & ~np.isin(rows, self.rows)
        self.rows[tracks[stays]] = rows[stays]
        self.has_shifted[tracks[stays]] = known["samples"][stays] > 1


def _rows_of(known: Ints, keys: Ints) -> Ints:
    """Return where each key first occurs among the known ones."""
    rows = dict(zip(known[::-1].tolist(), range(len(known) - 1, -1, -1), strict=True))
    return np.array([rows.get(key, UNMATCHED) for key in keys.tolist()], np.int64)
