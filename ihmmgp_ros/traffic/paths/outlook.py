"""What one frame's search found: its paths, and what the messages up to the next frame can reuse."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points
from ihmmgp_ros.traffic.intake.plausibility import MAX_TRACKS
from ihmmgp_ros.traffic.paths.horizons import along_routes, searched_on, straight_on
from ihmmgp_ros.traffic.paths.kinematics import STEPS
from ihmmgp_ros.traffic.paths.memory import ANALOGUES, Memory
from ihmmgp_ros.traffic.paths.modes import MAX_MODES
from ihmmgp_ros.traffic.paths.moments import Penalties
from ihmmgp_ros.traffic.paths.recall import Recall
from ihmmgp_ros.traffic.paths.snippets import SNIPPET, squared_distances
from ihmmgp_ros.traffic.paths.uncertainty import Calibration
from ihmmgp_ros.traffic.structured_arrays import Records, raw

_CHANGED = 2.0  # by which the squared distance to a track's nearest analogue may grow before a new search


@dataclass(frozen=True)
class _Found:
    """One track's (k,) analogues, the penalties of their moments, and the least distance that they had."""

    analogues: bytes
    penalties: Floats
    nearest: float


_NOTHING = _Found(bytes(ANALOGUES * SNIPPET.itemsize), np.zeros(ANALOGUES), -np.inf)


@dataclass(frozen=True)
class Outlook:
    """The paths of a frame's n tracks, worked out when they are first asked for.

    Attributes:
        tracks: Their situations.
        in_traffic: (n,) which of them get learned paths.
        steps: How many a path has.
    """

    tracks: Records
    in_traffic: Bools
    steps: int
    memory: Memory
    penalties: Penalties
    calibration: Calibration

    @cached_property
    def modes(self) -> Records:
        """The r paths' first STEPS steps."""
        return self.calibration.scale(self._recall.modes(self.tracks), self.in_traffic)

    @cached_property
    def offsets(self) -> Points:
        """(r, steps) the whole paths, from their tracks' positions."""
        return searched_on(self.tracks, self.modes, self.steps, self.memory, self.penalties)

    def prepare(self) -> None:
        """Do ahead of time what `carried_forward` would."""
        _ = self._found, self.steps > STEPS and self._routes

    def carried_forward(self, tracks: Records, in_traffic: Bools) -> tuple[Records, Points]:
        """Return the modes and offsets of tracks a moment later. Only new or changed ones need a search."""
        rows = np.flatnonzero(in_traffic)
        modes = self.calibration.scale(self._recalled_again(tracks, rows).modes(tracks), in_traffic)
        offsets = straight_on(modes["offsets"], self.steps)
        if self.steps > STEPS:
            row_of, routes = self._routes
            earlier = np.array([row_of.get(key, -1) for key in tracks["key"].tolist()], np.int64)[
                modes["row"]
            ]
            if len(known := np.flatnonzero(earlier >= 0)):
                own, first = modes["offsets"][known], tracks["position"][modes["row"][known], None]
                choices = np.abs(routes[earlier[known], :, STEPS - 1] - first - own[:, -1:]).argmin(axis=1)
                offsets[known] = along_routes(own, routes[earlier[known], choices] - first)
        return modes, offsets

    @cached_property
    def _recall(self) -> Recall:
        return Recall.search(self.memory, self.tracks, np.flatnonzero(self.in_traffic), self.penalties)

    @cached_property
    def _found(self) -> dict[int, _Found]:
        return _by_key(self._recall, self.tracks)

    @cached_property
    def _routes(self) -> tuple[dict[int, int], Points]:
        """Return each key's row, and the (n, MAX_MODES, steps) points of its paths, the last one repeated."""
        rows, owners = np.arange(len(self.tracks)), self.modes["row"]
        firsts, stops = np.searchsorted(owners, rows), np.searchsorted(owners, rows, side="right")
        paths = np.minimum(firsts[:, None] + np.arange(MAX_MODES), stops[:, None] - 1)
        row_of = dict(zip(self.tracks["key"].tolist(), rows.tolist(), strict=True))
        return row_of, self.tracks["position"][:, None, None] + self.offsets[paths]

    def _recalled_again(self, tracks: Records, rows: Ints) -> Recall:
        found = [self._found.get(key, _NOTHING) for key in tracks["key"][rows].tolist()]
        analogues = np.frombuffer(bytearray().join(each.analogues for each in found), SNIPPET).reshape(
            -1, ANALOGUES
        )
        distances = squared_distances(tracks.take(rows)[:, None], analogues)
        distances += np.reshape([each.penalties for each in found], distances.shape)
        changed = np.flatnonzero(distances.min(axis=1) > [each.nearest + _CHANGED for each in found])
        if len(changed):
            fresh = Recall.search(self.memory, tracks, rows[changed], self.penalties)
            raw(analogues)[changed], distances[changed] = raw(fresh.analogues), fresh.distances
            if len(self._found) > MAX_TRACKS:  # ids may come and go while no frame closes
                self._found.clear()
            self._found.update(_by_key(fresh, tracks))
        return Recall(rows, analogues, distances)


def _by_key(recall: Recall, tracks: Records) -> dict[int, _Found]:
    tracks = tracks.take(recall.rows)
    penalties = recall.distances - squared_distances(tracks[:, None], recall.analogues)
    found = map(
        _Found,
        map(np.ndarray.tobytes, raw(recall.analogues)),
        penalties,
        recall.distances.min(axis=1).tolist(),
    )
    return dict(zip(tracks["key"].tolist(), found, strict=True))
