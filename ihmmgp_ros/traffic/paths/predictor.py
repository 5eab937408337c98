"""Paths for every track, from what earlier vehicles did in the same situation."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, NamedArrays, as_pairs, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.frames import Frame, Jump
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.kinematics import STEPS, TIMES
from ihmmgp_ros.traffic.paths.memory import Memory
from ihmmgp_ros.traffic.paths.modes import MODE, kinematic_modes, learned_modes
from ihmmgp_ros.traffic.paths.moments import Penalties
from ihmmgp_ros.traffic.paths.situations import TRACK_COLUMNS, Situations
from ihmmgp_ros.traffic.paths.snippets import MOMENT_COLUMNS, make_snippets
from ihmmgp_ros.traffic.paths.trails import Trails
from ihmmgp_ros.traffic.paths.uncertainty import POSITION_STD, Calibration
from ihmmgp_ros.traffic.results import NO_SITE, PATH_STEP, Paths
from ihmmgp_ros.traffic.sites.pattern_history import PatternHistory
from ihmmgp_ros.traffic.structured_arrays import Records, from_columns, join, recast, to_columns
from ihmmgp_ros.traffic.tracks import to_nanoseconds, track_keys

_PENDING = np.dtype(
    [
        *TRACK_COLUMNS,
        *MOMENT_COLUMNS,
        ("kind", "i8"),
        ("offsets", "c8", (STEPS,)),
        ("covariances", "f8", (STEPS, 2, 2)),
    ]
)
"""A situation and perhaps the first path given for it, waiting to be compared with what happens."""

_NO_PATH = -1
_ROUND = 5  # frames; odd, so that it does not keep step with the input or the snippets
_SNIPPET_NS = to_nanoseconds(PATH_STEP)
_STRANGE = 15.0  # squared distance beyond which there is no experience to go on
_PARKED = 180.0  # s; longer than any red light


class PathPredictor:
    """Gives each track its paths, and learns from where it then goes."""

    def __init__(self, parameters: Parameters) -> None:
        self._horizons: Floats = np.arange(parameters.path_horizon // PATH_STEP + 1, dtype=float) * PATH_STEP
        self._trail_span = TIMES[-1] + (_ROUND + 2) * parameters.frame_duration
        self._frame_ns = to_nanoseconds(parameters.frame_duration)
        self._end_ns = 0
        self._frames_learned = 0
        self._memory = Memory()
        self._calibration = Calibration()
        self._start_episode()

    def _start_episode(self) -> None:
        self._trails = Trails(self._trail_span)
        self._situations = Situations()
        self._pending: Records = np.zeros(0, _PENDING)

    def observe(
        self, frame: Frame, site_ids: Ints, histories: Mapping[int, PatternHistory], *, learn: bool
    ) -> None:
        """Take in a frame, with the (n,) site that each track is near, and the histories in view."""
        # Frames also go missing while a model runs with paths off.
        starts_episode = frame.starts_episode or frame.end_ns != self._end_ns + self._frame_ns
        self._end_ns = frame.end_ns
        if starts_episode:
            self._start_episode()
        for jump in frame.jumps:
            self._follow(jump)
        self._site_ids, self._histories = site_ids, histories
        keys = track_keys(frame.track_ids)
        self._trails.add(frame, keys)
        self._track_ids = frame.track_ids
        self._tracks, earlier_ns = self._situations.update(self._trails, keys)
        self._in_traffic: Bools = frame.observed & (self._tracks["waited"] < _PARKED)
        self._modes: Records | None = None

        if not learn:
            self._pending = self._pending[:0]
            return

        # Two jobs that need not run in every frame take turns, so that no frame pays for both.
        self._frames_learned += 1
        turn = self._frames_learned % _ROUND
        if turn == 0:
            self._learn_outcomes()
        # However short the frames, a track gives one snippet in each period.
        is_next = self._tracks["stamp_ns"] // _SNIPPET_NS != earlier_ns // _SNIPPET_NS
        self._await_outcomes(self._in_traffic & is_next, with_paths=turn == 1)

    def predict(self) -> Paths:
        """Return the paths of every track in the frame last observed."""
        modes = self._current_modes()
        rows = modes["row"]
        offsets, covariances = _up_to(len(self._horizons), modes)
        return Paths(
            track_ids=self._track_ids[rows],
            stamps_ns=self._tracks["stamp_ns"][rows],
            modes=np.arange(len(rows)) - np.searchsorted(rows, rows),
            confidences=modes["confidence"].copy(),
            horizons=self._horizons,
            positions=as_pairs(self._tracks["position"][rows, None]) + offsets,
            covariances=covariances,
        )

    def _follow(self, jump: Jump) -> None:
        self._trails.follow(jump)
        self._pending["position"] = jump.turn * self._pending["position"] + jump.shift
        self._pending["heading"] *= jump.turn
        self._pending["offsets"] *= jump.turn

    def _current_modes(self) -> Records:
        if self._modes is None:
            modes = self._recall()
            left = np.delete(np.arange(len(self._tracks)), modes["row"])
            if len(left):
                modes = join(modes, kinematic_modes(self._tracks, left))
                modes = modes.take(np.argsort(modes["row"], kind="stable"))
            scales = self._calibration.scales(modes["kind"])
            modes["covariances"] *= np.where(self._in_traffic[modes["row"], None, None, None], scales, 1.0)
            self._modes = modes
        return self._modes

    def _recall(self) -> Records:
        """Return the paths of the vehicles whose situation has been met before."""
        rows = np.flatnonzero(self._in_traffic)
        if not len(rows):
            return np.zeros(0, MODE)
        analogues, distances = self._memory.search(self._tracks.take(rows), Penalties(self._histories))
        known = distances.min(axis=1) < _STRANGE
        if not known.any():
            return np.zeros(0, MODE)
        return learned_modes(self._tracks, rows[known], analogues.compress(known, axis=0), distances[known])

    def _await_outcomes(self, teaches: Bools, *, with_paths: bool) -> None:
        tracks = self._tracks.compress(teaches)
        new = recast(tracks, _PENDING, site=NO_SITE, kind=_NO_PATH)
        for site_id, history in self._histories.items():
            is_there = self._site_ids[teaches] == site_id
            new["site"][is_there], new["frame"][is_there] = site_id, history.frame_count
        if with_paths and len(new):
            modes = self._current_modes()
            firsts = np.searchsorted(modes["row"], np.flatnonzero(teaches))
            for name in ("kind", "offsets", "covariances"):
                new[name] = modes[name][firsts]
        self._pending = join(self._pending, new)

    def _learn_outcomes(self) -> None:
        is_due = self._pending["stamp_ns"] + to_nanoseconds(TIMES[-1]) < self._end_ns
        if not is_due.any():
            return
        due, self._pending = self._pending.compress(is_due), self._pending.compress(~is_due)
        positions, velocities, is_seen = self._trails.after(due["key"], due["stamp_ns"])
        self._memory.add(make_snippets(due, positions, velocities, is_seen, self._trails.jitter))
        if (had_path := due["kind"] != _NO_PATH).any():
            given = due.compress(had_path)
            errors = positions[had_path, 1:] - given["position"][:, None] - given["offsets"]
            self._calibration.update(given["kind"], errors, given["covariances"], is_seen[had_path, 1:])

    def to_arrays(self) -> NamedArrays:
        """Return what was learned, and under `recent/` what is known of the present."""
        return {
            **self._calibration.to_arrays(),
            **nest("tiles", self._memory.to_arrays()),
            "recent/clock": np.array([self._end_ns, self._frames_learned]),
            **nest("recent/trails", self._trails.to_arrays()),
            **nest("recent/situations", self._situations.to_arrays()),
            **nest("recent/pending", to_columns(self._pending)),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._calibration.load_arrays(arrays)
        self._memory.load_arrays(unnest("tiles", arrays))
        # The present is not worth a migration: if another release kept it otherwise, an episode starts.
        with suppress(InputError):
            self._trails.load_arrays(unnest("recent/trails", arrays))
            self._situations.load_arrays(unnest("recent/situations", arrays))
            self._pending = from_columns(_PENDING, unnest("recent/pending", arrays))
            self._end_ns, self._frames_learned = stored(arrays, "recent/clock", (2,), np.int64).tolist()


def _up_to(points: int, modes: Records) -> tuple[Floats, Floats]:
    """Return (r, points, 2) offsets and their covariances: the start, the steps, and then straight on."""
    steps = np.arange(points)
    learned = steps.clip(1, STEPS) - 1
    last_steps = modes["offsets"][:, -1:] - modes["offsets"][:, -2:-1]
    offsets = modes["offsets"][:, learned] + last_steps * (steps - STEPS).clip(min=0)
    covariances = modes["covariances"][:, learned] * ((steps / STEPS).clip(min=1) ** 3)[:, None, None]
    offsets[:, 0], covariances[:, 0] = 0.0, POSITION_STD**2 * np.eye(2)
    return as_pairs(offsets), covariances
