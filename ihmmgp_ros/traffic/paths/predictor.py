"""Paths for every track, from what earlier vehicles did in the same situation."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ihmmgp_ros.arrays import Bools, Ints, NamedArrays, as_points, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.traffic.frames import Frame, Jump
from ihmmgp_ros.traffic.intake.assembly import qualified_ids
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.paths.horizons import horizons_up_to, make_paths
from ihmmgp_ros.traffic.paths.kinematics import STEPS, TIMES
from ihmmgp_ros.traffic.paths.latest import LatestTracks
from ihmmgp_ros.traffic.paths.memory.moments import Penalties
from ihmmgp_ros.traffic.paths.memory.snippets import MOMENT_COLUMNS, make_snippets
from ihmmgp_ros.traffic.paths.memory.store import Memory
from ihmmgp_ros.traffic.paths.outlook import Carrier, Outlook
from ihmmgp_ros.traffic.paths.recall import in_traffic
from ihmmgp_ros.traffic.paths.situations import TRACK, TRACK_COLUMNS, Situations
from ihmmgp_ros.traffic.paths.trails import Trails, frame_samples
from ihmmgp_ros.traffic.paths.uncertainty import Calibration
from ihmmgp_ros.traffic.results import NO_SITE, PATH_STEP, Paths
from ihmmgp_ros.traffic.sites.pattern_history import PatternHistory
from ihmmgp_ros.traffic.structured_arrays import Records, from_columns, join, recast, to_columns
from ihmmgp_ros.traffic.tracks import TrackBatch, to_nanoseconds, track_keys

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


class PathPredictor:
    """Gives each track its paths, and learns from where it then goes."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._horizons = horizons_up_to(parameters.path_horizon)
        self._trail_span = TIMES[-1] + (_ROUND + 2) * parameters.frame_duration
        self._frame_ns = to_nanoseconds(parameters.frame_duration)
        self._end_ns = 0
        self._frames_learned = 0
        self._memory = Memory()
        self._calibration = Calibration()
        self._latest = LatestTracks(parameters)
        self._look_at(np.zeros(0, TRACK), np.zeros(0, bool), {})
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
        keys = track_keys(frame.track_ids)
        self._trails.add(frame_samples(frame, keys), frame.end_ns)
        self._track_ids = frame.track_ids
        tracks, earlier_ns = self._situations.update(self._trails, keys)
        self._look_at(tracks, in_traffic(tracks, frame.observed), histories)

        if not learn:
            self._pending = self._pending[:0]
            return

        # Two jobs that need not run in every frame take turns, so that no frame pays for both.
        self._frames_learned += 1
        turn = self._frames_learned % _ROUND
        if turn == 0:
            self._learn_outcomes()
        # However short the frames, a track gives one snippet in each period.
        is_next = tracks["stamp_ns"] // _SNIPPET_NS != earlier_ns // _SNIPPET_NS
        self._await_outcomes(self._outlook.in_traffic & is_next, site_ids, histories, with_paths=turn == 1)

    def predict(self) -> Paths:
        """Return the paths of every track in the frame last observed."""
        outlook = self._outlook
        return make_paths(self._track_ids, outlook.tracks, outlook.modes, outlook.offsets, self._horizons)

    def expect_messages(self) -> None:
        """Get ready, so that `predict_latest` is quick."""
        self._carrier.prepare()

    def predict_latest(self, batch: TrackBatch) -> Paths:
        """Return the paths of a batch's tracks, in its order, from where they are now. Nothing is learned."""
        tracks, observed = self._latest.situations(batch, self._situations, self._trails.noise)
        modes, offsets = self._carrier.carry(tracks, in_traffic(tracks, observed))
        tracks["position"] = as_points(batch.positions)  # also one that was set aside
        return make_paths(qualified_ids(batch, self._parameters), tracks, modes, offsets, self._horizons)

    def _look_at(self, tracks: Records, are_traffic: Bools, histories: Mapping[int, PatternHistory]) -> None:
        penalties = Penalties.at_present(histories, self._parameters.frame_duration)
        steps = max(len(self._horizons) - 1, STEPS)
        self._outlook = Outlook(tracks, are_traffic, steps, self._memory, penalties, self._calibration)
        self._carrier = Carrier(self._outlook)

    def _follow(self, jump: Jump) -> None:
        self._trails.follow(jump)
        self._pending["position"] = jump.turn * self._pending["position"] + jump.shift
        self._pending["heading"] *= jump.turn
        self._pending["offsets"] *= jump.turn

    def _await_outcomes(
        self, teaches: Bools, site_ids: Ints, histories: Mapping[int, PatternHistory], *, with_paths: bool
    ) -> None:
        new = recast(self._outlook.tracks.compress(teaches), _PENDING, site=NO_SITE, kind=_NO_PATH)
        for site_id, history in histories.items():
            is_there = site_ids[teaches] == site_id
            new["site"][is_there], new["frame"][is_there] = site_id, history.frame_count
        if with_paths and len(new):
            modes = self._outlook.modes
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
