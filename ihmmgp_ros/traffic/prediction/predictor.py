"""Paths for every track, from what earlier vehicles did in the same situation."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, NamedArrays, Points, Strings, nest, unnest
from ihmmgp_ros.errors import InputError
from ihmmgp_ros.model.checks import stored
from ihmmgp_ros.records import Records, from_columns, join, recast, to_columns
from ihmmgp_ros.traffic.frames import Frame, Jump, is_inside
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.calibration import Calibration
from ihmmgp_ros.traffic.prediction.frame_prediction import FramePrediction, PredictionCache
from ihmmgp_ros.traffic.prediction.horizons import horizons_up_to, make_paths
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.index.snippets import MOMENT_COLUMNS, SNIPPET_NS, make_snippets
from ihmmgp_ros.traffic.prediction.kinematics import STEPS, TIMES, TYPICAL_STEP
from ihmmgp_ros.traffic.prediction.residual.model import LESSON_COLUMNS, ResidualModel
from ihmmgp_ros.traffic.prediction.situations import TRACK, TRACK_COLUMNS, situations
from ihmmgp_ros.traffic.results import NO_SITE, Paths
from ihmmgp_ros.traffic.road_users import TrackStatus
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory
from ihmmgp_ros.traffic.tracking.history import Trails
from ihmmgp_ros.traffic.tracking.motion import chance_speeds
from ihmmgp_ros.traffic.tracks import to_nanoseconds

_PENDING = np.dtype(
    [
        *TRACK_COLUMNS,
        *MOMENT_COLUMNS,
        ("jitter", "f4"),  # m/s, below which its tracker cannot tell moving from standing
        *LESSON_COLUMNS,
        ("kind", "i8"),
        ("offsets", "c8", (STEPS,)),
        ("covariances", "f4", (STEPS, 2, 2)),
    ]
)
"""A situation and the first path given for it, waiting to be compared with what happens."""

_ROUND = 5  # frames; odd, so that it does not keep step with the input or the snippets
_REHEARSED = 48  # about as many as a round brings
_SOON_NS = to_nanoseconds(0.15)  # if messages come this often, a search may wait for the next


class PathPredictor:
    """Gives each track its paths, and learns from where it then goes."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self._horizons = horizons_up_to(parameters.path_horizon)
        self._trail_span = TIMES[-1] + (_ROUND + 2) * parameters.frame_duration
        self._frame_ns = to_nanoseconds(parameters.frame_duration)
        self._end_ns = 0
        self._answered_ns = -_SOON_NS
        self._frames_learned = 0
        self._memory = SnippetIndex()
        self._corrector = ResidualModel()
        self._calibration = Calibration()
        self._look_at(np.zeros(0, TRACK), np.zeros(0, bool), {})
        self._start_episode()

    def _start_episode(self) -> None:
        self._trails = Trails(self._trail_span)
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
        self._trails.add(frame)
        self._track_ids, users = frame.track_ids, frame.road_users
        is_believed = frame.verdicts == TrackStatus.CONFIRMED
        is_seen = users["is_vehicle"] & is_inside(frame.positions, self._parameters.region)
        self._look_at(
            situations(users, is_believed), is_seen & (frame.verdicts != TrackStatus.PARKED), histories
        )

        if not learn:
            self._pending = self._pending[:0]
            return

        self._frames_learned += 1
        if self._frames_learned % _ROUND == 0:
            self._learn_outcomes()
        is_recent = self._pending["stamp_ns"] // SNIPPET_NS == (frame.end_ns - self._frame_ns) // SNIPPET_NS
        teaches = is_seen & is_believed
        if self._frame_ns < SNIPPET_NS:
            teaches &= ~np.isin(users["key"], self._pending["key"][is_recent])
        if teaches.any():
            self._await_outcomes(users, teaches, site_ids, histories)

    def predict(self) -> Paths:
        """Return the paths of every track in the frame last observed."""
        outlook = self._outlook
        offsets = self._corrected(outlook.tracks, outlook.in_traffic, outlook.modes, outlook.offsets)
        return make_paths(self._track_ids, outlook.tracks, outlook.modes, offsets, self._horizons)

    def expect_messages(self) -> None:
        """Get ready, so that `predict_latest` is quick."""
        self._carrier.prepare()

    def predict_latest(
        self, ids: Strings, positions: Points, users: Records, verdicts: Ints, is_seen: Bools
    ) -> Paths:
        """Return the paths of a message's (n,) tracks, some of which the model sees. Nothing is learned."""
        tracks = situations(users, verdicts == TrackStatus.CONFIRMED)
        in_traffic = is_seen & (verdicts != TrackStatus.PARKED)
        stamp_ns = int(users["stamp_ns"][0]) if len(users) else self._answered_ns
        is_frequent, self._answered_ns = abs(stamp_ns - self._answered_ns) < _SOON_NS, stamp_ns
        modes, offsets = self._carrier.carry(tracks, in_traffic, search_later=is_frequent)
        offsets = self._corrected(tracks, in_traffic, modes, offsets)
        tracks["position"] = positions  # also an impossible one
        return make_paths(ids, tracks, modes, offsets, self._horizons)

    def give_up_snippets(self) -> Records:
        """Offline: return all snippets, and keep none, nor anything of the present."""
        snippets, self._memory = self._memory.snippets(), SnippetIndex()
        self._look_at(np.zeros(0, TRACK), np.zeros(0, bool), {})
        self._start_episode()
        return snippets

    def some_snippets(self, most: int) -> Records:
        """Return a sample from everywhere."""
        return self._memory.snippets(step=len(self._memory) // most + 1)

    def add_snippets(self, snippets: Records) -> None:
        """Offline: store snippets."""
        self._memory.add(snippets)

    def rehearse(self, experiences: Records, guesses: Records) -> Floats:
        """Offline: teach the habits and the calibration what `Practice` gave, a few at a time, shuffled.

        Returns:
            (m, 2) errors at TYPICAL_STEP: of each path before it taught, and of constant velocity.
        """
        errors, order = [np.zeros((0, 2))], np.random.default_rng(0).permutation(len(experiences))
        for start in range(0, len(order), _REHEARSED):
            tracks, firsts = (each.take(order[start : start + _REHEARSED]) for each in (experiences, guesses))
            firsts["row"] = np.arange(len(firsts))
            self._calibration.scale(firsts, np.ones(len(firsts), bool))
            offsets, lessons = self._corrector.set_lessons(tracks, firsts)
            outcomes, is_seen = tracks["outcomes"].astype(complex), tracks["is_seen"]
            self._corrector.learn(lessons, outcomes, is_seen)
            self._calibration.update(firsts["kind"], outcomes - offsets, firsts["covariances"], is_seen)
            rivals = np.column_stack([offsets[:, TYPICAL_STEP], lessons["rivals"][:, 0] * lessons["axis"]])
            errors.append(np.abs(rivals - outcomes[:, TYPICAL_STEP, None])[is_seen[:, TYPICAL_STEP]])
        return np.concatenate(errors)

    def _corrected(self, tracks: Records, in_traffic: Bools, modes: Records, offsets: Points) -> Points:
        rows, offsets = np.flatnonzero(in_traffic), offsets.copy()
        firsts = np.searchsorted(modes["row"], rows)
        offsets[firsts] = self._corrector.correct(tracks.take(rows), modes.take(firsts), offsets[firsts])
        return offsets

    def _look_at(self, tracks: Records, are_traffic: Bools, histories: Mapping[int, PatternHistory]) -> None:
        penalties = Penalties.at_present(histories, self._parameters.frame_duration)
        steps = max(len(self._horizons) - 1, STEPS)
        self._outlook = FramePrediction(
            tracks, are_traffic, steps, self._memory, penalties, self._calibration
        )
        self._carrier = PredictionCache(self._outlook)

    def _follow(self, jump: Jump) -> None:
        self._trails.follow(jump)
        self._pending["position"] = jump.turn * self._pending["position"] + jump.shift
        for name in ("heading", "axis", "offsets"):
            self._pending[name] *= jump.turn

    def _await_outcomes(
        self, users: Records, teaches: Bools, site_ids: Ints, histories: Mapping[int, PatternHistory]
    ) -> None:
        tracks, modes = self._outlook.tracks.compress(teaches), self._outlook.modes
        firsts = modes.take(np.searchsorted(modes["row"], np.flatnonzero(teaches)))
        offsets, lessons = self._corrector.set_lessons(tracks, firsts)
        new = recast(tracks, _PENDING, site=NO_SITE, offsets=offsets, **to_columns(lessons))
        new["kind"], new["covariances"] = firsts["kind"], firsts["covariances"]
        new["jitter"] = chance_speeds(users)[teaches]
        new["position"] -= tracks["tremble"]
        for site_id, history in histories.items():
            is_there = site_ids[teaches] == site_id
            new["site"][is_there], new["frame"][is_there] = site_id, history.frame_count
        self._pending = join(self._pending, new)

    def _learn_outcomes(self) -> None:
        is_due = self._pending["stamp_ns"] + to_nanoseconds(TIMES[-1]) < self._end_ns
        if not is_due.any():
            return
        due, self._pending = self._pending.compress(is_due), self._pending.compress(~is_due)
        positions, velocities, is_seen = self._trails.after(due["key"], due["stamp_ns"])
        self._memory.add(make_snippets(due, positions, velocities, is_seen))
        outcomes, is_seen = positions[:, 1:] - due["position"][:, None], is_seen[:, 1:]
        self._corrector.learn(due, outcomes, is_seen)
        self._calibration.update(
            due["kind"], outcomes - due["offsets"], due["covariances"].astype(float), is_seen
        )

    def to_arrays(self) -> NamedArrays:
        """Return what was learned, and under `recent/` what is known of the present."""
        return {
            **self._calibration.to_arrays(),
            **nest("tiles", self._memory.to_arrays()),
            **nest("habits", self._corrector.to_arrays()),
            "recent/clock": np.array([self._end_ns, self._frames_learned]),
            **nest("recent/trails", self._trails.to_arrays()),
            **nest("recent/pending", to_columns(self._pending)),
        }

    def load_arrays(self, arrays: NamedArrays) -> None:
        """Take back what `to_arrays` gave."""
        self._calibration.load_arrays(arrays)
        self._memory.load_arrays(unnest("tiles", arrays))
        self._corrector.load_arrays(unnest("habits", arrays))
        # The present is not worth a migration: if another release kept it otherwise, an episode starts.
        with suppress(InputError):
            self._trails.load_arrays(unnest("recent/trails", arrays))
            self._pending = from_columns(_PENDING, unnest("recent/pending", arrays))
            self._end_ns, self._frames_learned = stored(arrays, "recent/clock", (2,), np.int64).tolist()
