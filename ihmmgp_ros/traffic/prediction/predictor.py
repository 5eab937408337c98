"""Paths for every track, from what earlier vehicles did in the same situation."""

from collections.abc import Mapping, Sequence

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Strings
from ihmmgp_ros.records import Records, join, recast
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.frames import Frame
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.calibration import Calibration
from ihmmgp_ros.traffic.prediction.frame_prediction import FramePrediction, PredictionCache
from ihmmgp_ros.traffic.prediction.horizons import horizons_up_to, make_paths
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.index.snippets import make_snippets
from ihmmgp_ros.traffic.prediction.kinematics import STEPS, TYPICAL_STEP
from ihmmgp_ros.traffic.prediction.modes import first_modes
from ihmmgp_ros.traffic.prediction.residual.model import FEATURE_COLUMNS, ResidualModel
from ihmmgp_ros.traffic.prediction.samples import (
    BATCH_FRAMES,
    OUTCOME_NS,
    SAMPLE_COLUMNS,
    SampleQueue,
    record_moments,
)
from ihmmgp_ros.traffic.prediction.situations import TRACK, is_in_traffic, situations
from ihmmgp_ros.traffic.results import Paths
from ihmmgp_ros.traffic.road_users import TrackStatus
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracks import to_nanoseconds

_PREDICTED_SAMPLE = np.dtype(
    [
        *SAMPLE_COLUMNS,
        *FEATURE_COLUMNS,
        ("kind", "i8"),
        ("offsets", "c8", (STEPS,)),
        ("covariances", "f4", (STEPS, 2, 2)),
    ]
)
"""A training sample, with the first path that was given for it."""

_SOON_NS = to_nanoseconds(0.15)  # if messages come this often, a search may wait for the next


class _PredictedSampleQueue(SampleQueue):
    DTYPE = _PREDICTED_SAMPLE
    STATE = (Table("_pending", _PREDICTED_SAMPLE), Array("_frames", np.int64))


class PathPredictor(Stateful):
    """Gives each track its paths, and learns from where it then goes.

    Attributes:
        index: What vehicles did at every place.
    """

    STATE = (
        Part("index", key=""),
        Part("_calibration", key=""),
        Part("_residual_model", key="residual"),
        Part("_queue", transient=True),
    )

    def __init__(self, parameters: Parameters, history: TrackHistory) -> None:
        self.index = SnippetIndex()
        self._parameters = parameters
        self._horizons = horizons_up_to(parameters.path_horizon)
        self._residual_model, self._calibration = ResidualModel(), Calibration()
        self._queue = _PredictedSampleQueue(parameters, history)
        self._answered_ns = -_SOON_NS
        self._start_frame(np.zeros(0, TRACK), np.zeros(0, bool), {})

    def observe(
        self, frame: Frame, site_ids: Ints, histories: Mapping[int, PatternHistory], *, learn: bool
    ) -> None:
        """Take in a frame, with the (n,) site in view that each track is near, and those sites' histories."""
        self._track_ids = frame.track_ids
        tracks, in_traffic = (
            situations(frame.road_users, frame.statuses),
            is_in_traffic(frame, self._parameters),
        )
        self._start_frame(tracks, in_traffic, histories)
        if not learn:
            self._queue.clear()
            return
        self._learn_online(self._queue.pop_due(frame))
        if len(rows := self._queue.select(frame, in_traffic)):
            samples = self._queue.samples(frame, tracks, site_ids).take(rows)
            record_moments(samples, histories)
            self._queue.push(self._with_predictions(samples, first_modes(self._prediction.modes, rows)))

    def end_episode(self) -> None:
        """Learn from the waiting samples, before the tracker forgets their outcomes."""
        self._learn_online(self._queue.pop_all())

    def predict(self) -> Paths:
        """Return the paths of every track in the frame last observed."""
        latest = self._prediction
        offsets = self._corrected(latest.tracks, latest.in_traffic, latest.modes, latest.offsets)
        return make_paths(self._track_ids, latest.tracks, latest.modes, offsets, self._horizons)

    def expect_messages(self) -> None:
        """Get ready, so that `predict_latest` is quick."""
        self._cache.prepare()

    def predict_latest(
        self, ids: Strings, positions: Points, users: Records, statuses: Ints, is_seen: Bools
    ) -> Paths:
        """Return the paths of a message's (n,) tracks, some of which the model sees. Nothing is learned."""
        tracks, in_traffic = situations(users, statuses), is_seen & (statuses != TrackStatus.PARKED.value)
        stamp_ns = int(users["stamp_ns"][0]) if len(users) else self._answered_ns
        is_frequent, self._answered_ns = abs(stamp_ns - self._answered_ns) < _SOON_NS, stamp_ns
        modes, offsets = self._cache.predict(tracks, in_traffic, search_later=is_frequent)
        offsets = self._corrected(tracks, in_traffic, modes, offsets)
        tracks["position"] = positions  # also an impossible one
        return make_paths(ids, tracks, modes, offsets, self._horizons)

    def learn_from(self, samples: Sequence[Records], modes: Sequence[Records]) -> Floats:
        """Train on some frames' complete samples, and their first k-NN modes. The index is left as it is.

        As online, frames are predicted in order of time, and learned from in batches once they are due.

        Returns:
            (m, 2) errors at TYPICAL_STEP: of those predictions, and of constant velocity.
        """
        order = sorted(range(len(samples)), key=lambda frame: samples[frame]["end_ns"][0])
        batches, trained = [np.zeros(0, _PREDICTED_SAMPLE)], 1
        for start in range(0, len(order), BATCH_FRAMES):
            batch, firsts = (
                join(*(each[row] for row in order[start:][:BATCH_FRAMES])) for each in (samples, modes)
            )
            while (
                trained < len(batches) and batches[trained]["end_ns"][0] + OUTCOME_NS <= batch["end_ns"][-1]
            ):
                self._train(batches[trained])
                trained += 1
            firsts["row"] = 0
            self._calibration.scale(firsts, np.ones(1, bool))
            batches.append(self._with_predictions(recast(batch, _PREDICTED_SAMPLE), firsts))
        for batch in batches[trained:]:
            self._train(batch)
        seen = join(*(batch.compress(batch["is_seen"][:, 1 + TYPICAL_STEP]) for batch in batches))
        predicted = np.column_stack([seen["offsets"][:, TYPICAL_STEP], seen["experts"][:, 0] * seen["axis"]])
        return np.asarray(np.abs(predicted - seen["outcomes"][:, 1 + TYPICAL_STEP, None]), float)

    def _start_frame(
        self, tracks: Records, in_traffic: Bools, histories: Mapping[int, PatternHistory]
    ) -> None:
        penalties = Penalties.at_present(histories, self._parameters.frame_duration)
        steps = max(len(self._horizons) - 1, STEPS)
        self._prediction = FramePrediction(
            tracks, in_traffic, steps, self.index, penalties, self._calibration
        )
        self._cache = PredictionCache(self._prediction)

    def _corrected(self, tracks: Records, in_traffic: Bools, modes: Records, offsets: Points) -> Points:
        rows, offsets = np.flatnonzero(in_traffic), offsets.copy()
        firsts = np.searchsorted(modes["row"], rows)
        offsets[firsts] = self._residual_model.correct(tracks.take(rows), modes.take(firsts), offsets[firsts])
        return offsets

    def _with_predictions(self, samples: Records, firsts: Records) -> Records:
        self._residual_model.annotate(samples, firsts)
        samples["kind"], samples["covariances"] = firsts["kind"], firsts["covariances"]
        return samples

    def _learn_online(self, samples: Records) -> None:
        if len(samples):
            self.index.add(make_snippets(samples))
            self._train(samples)

    def _train(self, samples: Records) -> None:
        outcomes, is_seen = samples["outcomes"][:, 1:].astype(complex), samples["is_seen"][:, 1:]
        self._residual_model.learn(samples, outcomes, is_seen)
        errors, covariances = outcomes - samples["offsets"], samples["covariances"].astype(float)
        self._calibration.update(samples["kind"], errors, covariances, is_seen)
