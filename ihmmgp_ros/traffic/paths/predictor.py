"""Paths for every track, from what earlier vehicles did in the same situation."""

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, NamedArrays, nest, unnest
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.geometry import as_pairs
from ihmmgp_ros.traffic.paths.kinematics import STEPS, TIMES
from ihmmgp_ros.traffic.paths.memory import Memory, make_snippets
from ihmmgp_ros.traffic.paths.modes import MODE, kinematic_modes, learned_modes
from ihmmgp_ros.traffic.paths.situations import TRACK_COLUMNS, Situations
from ihmmgp_ros.traffic.paths.trails import Trails, track_keys
from ihmmgp_ros.traffic.paths.uncertainty import POSITION_STD, Calibration
from ihmmgp_ros.traffic.results import PATH_STEP, Paths
from ihmmgp_ros.traffic.sites.pattern_history import PatternHistory
from ihmmgp_ros.traffic.structured_arrays import Records, from_columns, join, recast, to_columns
from ihmmgp_ros.traffic.tracks import to_nanoseconds

_PENDING = np.dtype(
    [
        *TRACK_COLUMNS,
        ("frame", "i8"),
        ("kind", "i8"),
        ("offsets", "c8", (STEPS,)),
        ("covariances", "f8", (STEPS, 2, 2)),
    ]
)
"""A situation and perhaps the first path given for it, waiting to be compared with what happens."""

_NO_PATH = -1
_ROUND = 5  # frames; odd, so that it does not keep step with the input or the snippets
_SNIPPET_NS = to_nanoseconds(PATH_STEP)
_STRICTNESS = np.array([0.3, 1.0, 2.0, 1.0])  # squared distance that a full mismatch adds, by time scale
_STRANGE = 15.0  # squared distance beyond which there is no experience to go on
_PARKED = 180.0  # s; longer than any red light


class PathPredictor:
    """Gives each track its paths, and learns from where it then goes."""

    def __init__(self, parameters: Parameters) -> None:
        self._horizons: Floats = np.arange(parameters.path_horizon // PATH_STEP + 1, dtype=float) * PATH_STEP
        self._trail_span = TIMES[-1] + (_ROUND + 2) * parameters.frame_duration
        self._frame_ns = to_nanoseconds(parameters.frame_duration)
        self._end_ns = 0
        self._history = PatternHistory(parameters.frame_duration)
        self._memory = Memory()
        self._calibration = Calibration()
        self._start_episode()

    def _start_episode(self) -> None:
        self._trails = Trails(self._trail_span)
        self._situations = Situations()
        self._pending: Records = np.zeros(0, _PENDING)

    def observe(self, frame: Frame, pattern_id: int, *, learn: bool) -> None:
        """Take in one frame and its pattern."""
        # Frames also go missing while a model runs with paths off.
        starts_episode = frame.starts_episode or frame.end_ns != self._end_ns + self._frame_ns
        self._end_ns = frame.end_ns
        if starts_episode:
            self._start_episode()
        self._history.add(pattern_id, starts_episode=starts_episode, learn=learn)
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
        turn = self._history.frame_count % _ROUND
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
        penalties, frame_count = _STRICTNESS @ self._history.mismatches, self._history.frame_count
        analogues, distances = self._memory.search(self._tracks.take(rows), penalties, frame_count)
        known = distances.min(axis=1) < _STRANGE
        if not known.any():
            return np.zeros(0, MODE)
        return learned_modes(self._tracks, rows[known], analogues.compress(known, axis=0), distances[known])

    def _await_outcomes(self, teaches: Bools, *, with_paths: bool) -> None:
        tracks = self._tracks.compress(teaches)
        new = recast(tracks, _PENDING, frame=self._history.frame_count, kind=_NO_PATH)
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

    def merge(self, gone_id: int, kept_id: int) -> None:
        """Count all that was learned of one pattern toward another."""
        self._history.rename(gone_id, kept_id)

    def retire(self, pattern_id: int) -> None:
        """Forget a pattern. What vehicles did during it is kept."""
        self._history.rename(pattern_id, -1)

    def to_arrays(self) -> NamedArrays:
        """Copy what was learned, and under `recent/` what is known of the present."""
        return {
            **self._history.to_arrays(),
            **self._calibration.to_arrays(),
            **nest("snippets", self._memory.to_arrays()),
            "recent/end_ns": np.array(self._end_ns),
            **nest("recent/trails", self._trails.to_arrays()),
            **nest("recent/situations", self._situations.to_arrays()),
            **nest("recent/pending", to_columns(self._pending)),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._history.load_arrays(arrays)
        self._calibration.load_arrays(arrays)
        self._memory.load_arrays(unnest("snippets", arrays))
        self._end_ns = int(stored(arrays, "recent/end_ns", (), np.int64))
        self._trails.load_arrays(unnest("recent/trails", arrays))
        self._situations.load_arrays(unnest("recent/situations", arrays))
        self._pending = from_columns(_PENDING, unnest("recent/pending", arrays))


def _up_to(points: int, modes: Records) -> tuple[Floats, Floats]:
    """Return (r, points, 2) offsets and their covariances: the start, the steps, and then straight on."""
    steps = np.arange(points)
    learned = steps.clip(1, STEPS) - 1
    last_steps = modes["offsets"][:, -1:] - modes["offsets"][:, -2:-1]
    offsets = modes["offsets"][:, learned] + last_steps * (steps - STEPS).clip(min=0)
    covariances = modes["covariances"][:, learned] * ((steps / STEPS).clip(min=1) ** 3)[:, None, None]
    offsets[:, 0], covariances[:, 0] = 0.0, POSITION_STD**2 * np.eye(2)
    return as_pairs(offsets), covariances
