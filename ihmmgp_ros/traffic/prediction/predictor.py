"""Paths for every track, from what earlier road users did in the same situation."""

from collections.abc import Mapping, Sequence

import numpy as np

from ihmmgp_ros.arrays import Bools, Floats, Ints, Points, Records, Strings, join, make_records, recast
from ihmmgp_ros.state import Array, Part, Stateful, Table
from ihmmgp_ros.traffic.frames import Ego, Frame, TrackStatus
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction.index.penalties import Penalties
from ihmmgp_ros.traffic.prediction.index.snippet_index import SnippetIndex
from ihmmgp_ros.traffic.prediction.index.snippets import make_snippets
from ihmmgp_ros.traffic.prediction.interaction import hindered_progress
from ihmmgp_ros.traffic.prediction.kinematics import KNOTS, STEPS, TYPICAL_STEP, steady_offsets, steps_of
from ihmmgp_ros.traffic.prediction.knn.horizons import horizons_up_to
from ihmmgp_ros.traffic.prediction.knn.search import FramePrediction, PredictionCache
from ihmmgp_ros.traffic.prediction.lights import describe_lights
from ihmmgp_ros.traffic.prediction.modes.model import CANDIDATE_SET, ModeModel
from ihmmgp_ros.traffic.prediction.modes.priors import PRIOR, frenet_routes, make_priors
from ihmmgp_ros.traffic.prediction.paths import Hypotheses, make_paths, no_paths
from ihmmgp_ros.traffic.prediction.replay import MOST_STEPS
from ihmmgp_ros.traffic.prediction.residual.model import FEATURE_COLUMNS, ResidualModel
from ihmmgp_ros.traffic.prediction.routes import Routes
from ihmmgp_ros.traffic.prediction.samples import (
    BATCH_FRAMES,
    OUTCOME_NS,
    SAMPLE_COLUMNS,
    SampleQueue,
    record_moments,
)
from ihmmgp_ros.traffic.prediction.situations import TRACK, is_in_traffic, situations, with_ego
from ihmmgp_ros.traffic.prediction.smoothing import Smoother
from ihmmgp_ros.traffic.results import Paths
from ihmmgp_ros.traffic.signals.in_view import SignalsInView
from ihmmgp_ros.traffic.sites.forecast.pattern_history import PatternHistory
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracks import RoadUserClass, to_nanoseconds

_PREDICTED_SAMPLE = np.dtype(
    [
        *SAMPLE_COLUMNS,
        *FEATURE_COLUMNS,
        ("steps", "c8", (STEPS,)),  # of the first path
        ("prior", PRIOR),
        ("candidates", CANDIDATE_SET),
    ]
)
"""A training sample, with the hypotheses that were made for it."""

PATH_ERROR = np.dtype([("site", "i8"), ("error", "f8")])
"""By how many metres a moving vehicle's first path missed at TYPICAL_STEP, and the site that it was near."""

_SOON_NS = to_nanoseconds(0.15)  # if messages come this often, a search may wait for the next
_STEPS_PER_FRAME = MOST_STEPS // (BATCH_FRAMES - 1)  # of training, in the frames between two batches


class _PredictedSampleQueue(SampleQueue):
    DTYPE = _PREDICTED_SAMPLE
    STATE = {"pending": Table("_pending", _PREDICTED_SAMPLE), "frames": Array("_frames", np.int64)}


class PathPredictor(Stateful):
    """Gives each track its paths, and learns from where it then goes.

    Attributes:
        index: What road users did at every place.
    """

    STATE = {
        "": Part("index"),
        "residual": Part("_residual_model"),
        "modes": Part("_mode_model"),
        "queue": Part("_queue", transient=True),
        "frame_smoother": Part("_frame_smoother", transient=True),
    }

    def __init__(self, parameters: Parameters, history: TrackHistory) -> None:
        self.index = SnippetIndex()
        self._parameters = parameters
        self._horizons = horizons_up_to(parameters.path_horizon)
        self._residual_model, self._mode_model = ResidualModel(), ModeModel()
        self._frame_smoother, self._message_smoother = Smoother(), Smoother()
        self._queue = _PredictedSampleQueue(parameters, history)
        self._answered_ns = -_SOON_NS
        self._signals = SignalsInView([])
        self._start_frame(np.zeros(0, TRACK), np.zeros(0, bool), np.zeros(0, np.int64), {})
        self._cache = PredictionCache(self._share)

    def observe(
        self,
        frame: Frame,
        site_ids: Ints,
        histories: Mapping[int, PatternHistory],
        signals: SignalsInView,
        *,
        learn: bool,
    ) -> Records:
        """Take in a frame, with the (n,) site in view that each track is near, and those sites' results.

        Returns:
            The PATH_ERROR of the samples that it has now learned from.
        """
        self._frame, self._signals = frame, signals
        tracks = situations(frame.road_users, frame.statuses, frame.ego)
        describe_lights(tracks, signals)
        in_traffic = is_in_traffic(frame, self._parameters)
        share = self._queue.share(frame, in_traffic)
        self._start_frame(tracks, in_traffic, share, histories)
        self._cache.start_frame(self._share, self._rest.tracks["key"])
        if not learn:
            self._queue.clear()
            return np.zeros(0, PATH_ERROR)
        if len(due := self._queue.pop_due(frame)):
            self._learn_online(due)
        elif not frame.is_blind:  # the batch that ends a gap closes many of those
            self._step_networks(_STEPS_PER_FRAME)
        if len(rows := self._queue.select(frame, in_traffic)):
            samples = self._queue.samples(frame, self._share.tracks, site_ids[share])
            record_moments(_with_hypotheses(samples, self._share_hypotheses()), histories)
            self._queue.push(samples.take(np.searchsorted(share, rows)))
        return _path_errors(due) if len(due) else np.zeros(0, PATH_ERROR)

    def end_episode(self) -> None:
        """Learn from the waiting samples, before the tracker forgets their outcomes."""
        self._learn_online(self._queue.pop_all())

    def predict(self) -> Paths:
        """Return the paths of every track in the frame last observed."""
        if not len(self._tracks):
            return no_paths(self._horizons)
        return self._paths(
            self._frame.track_ids, self._frame_hypotheses(), self._frame.ego, self._frame_smoother
        )

    def expect_messages(self) -> None:
        """Get ready, so that `predict_latest` is quick."""
        self._cache.prepare()

    def predict_latest(
        self, ids: Strings, positions: Points, users: Records, statuses: Ints, is_seen: Bools, ego: Ego | None
    ) -> Paths:
        """Return the paths of a message's (n,) tracks, some of which the model sees. Nothing is learned."""
        tracks = situations(users, statuses, ego)
        describe_lights(tracks, self._signals)
        in_traffic = is_seen & (statuses != TrackStatus.PARKED.value)
        stamp_ns = int(users["stamp_ns"][0]) if len(users) else self._answered_ns
        is_frequent, self._answered_ns = abs(stamp_ns - self._answered_ns) < _SOON_NS, stamp_ns
        hypotheses = self._hypotheses(
            tracks, self._cache.predict(tracks, in_traffic, search_later=is_frequent)
        )
        return self._paths(ids, hypotheses, ego, self._message_smoother, positions)

    def learn_from(self, samples: Sequence[Records], summaries: Sequence[Records]) -> Floats:
        """Train on some frames' complete samples, and their k-NN summaries. The index is left as it is.

        As online, frames are predicted in order of time, and learned from in batches once they are due.

        Returns:
            (m, 2) errors at TYPICAL_STEP: of those predictions, and of constant velocity.
        """
        order = sorted(range(len(samples)), key=lambda frame: samples[frame]["end_ns"][0])
        batches, trained = [np.zeros(0, _PREDICTED_SAMPLE)], 1
        for start in range(0, len(order), BATCH_FRAMES):
            batch, own_summaries = (
                join(*(each[row] for row in order[start:][:BATCH_FRAMES])) for each in (samples, summaries)
            )
            while (
                trained < len(batches) and batches[trained]["end_ns"][0] + OUTCOME_NS <= batch["end_ns"][-1]
            ):
                self._train(batches[trained])
                self._step_networks(MOST_STEPS)
                trained += 1
            batches.append(
                _with_hypotheses(recast(batch, _PREDICTED_SAMPLE), self._hypotheses(batch, own_summaries))
            )
        for batch in batches[trained:]:
            self._train(batch)
            self._step_networks(MOST_STEPS)
        seen = join(*(batch.compress(batch["is_seen"][:, 1 + TYPICAL_STEP]) for batch in batches))
        ours = seen["steps"][:, : 1 + TYPICAL_STEP].sum(axis=1)
        predicted = np.column_stack([ours, steady_offsets(seen)[:, TYPICAL_STEP] * seen["axis"]])
        return np.asarray(np.abs(predicted - seen["outcomes"][:, 1 + TYPICAL_STEP, None]), float)

    def _start_frame(
        self, tracks: Records, in_traffic: Bools, share: Ints, histories: Mapping[int, PatternHistory]
    ) -> None:
        """Split off the share that is learned from. The rest is searched for only if its paths are wanted."""
        penalties = Penalties.at_present(histories, self._parameters.frame_duration)
        steps = max(len(self._horizons) - 1, STEPS)
        whole = FramePrediction(tracks, in_traffic, steps, self.index, penalties)
        rest = np.delete(np.arange(len(tracks)), share)
        self._tracks, self._share, self._rest = tracks, whole.take(share), whole.take(rest)
        self._order = np.append(share, rest).argsort()
        self._of_share: Hypotheses | None = None

    def _share_hypotheses(self) -> Hypotheses:
        if self._of_share is None:
            self._of_share = self._hypotheses(self._share.tracks, self._share.summaries())
        return self._of_share

    def _frame_hypotheses(self) -> Hypotheses:
        if not len(self._rest.tracks):
            return self._share_hypotheses()
        summaries = join(self._share.summaries(), self._rest.summaries())
        return self._hypotheses(self._tracks, summaries.take(self._order))

    def _hypotheses(self, tracks: Records, summaries: Records) -> Hypotheses:
        first = self._residual_model.predict(tracks, summaries)
        routes = frenet_routes(summaries, first)
        priors = make_priors(tracks, summaries, first, routes)
        return Hypotheses(tracks, summaries, first, routes, priors, self._mode_model.predict(priors))

    def _paths(
        self,
        ids: Strings,
        hypotheses: Hypotheses,
        ego: Ego | None,
        smoother: Smoother,
        positions: Points | None = None,
    ) -> Paths:
        tracks, first = hypotheses.tracks, hypotheses.first
        unhindered = smoother.smooth(tracks, first.lengths).cumsum(axis=1)
        progress = hindered_progress(with_ego(tracks, ego), unhindered, first.routes)
        if positions is not None:
            tracks["position"] = positions  # also an impossible one
        return make_paths(ids, hypotheses, unhindered, progress, self._horizons)

    def _learn_online(self, samples: Records) -> None:
        if len(samples):
            self.index.add(make_snippets(samples), int(samples["end_ns"][-1]))
            self._train(samples)

    def _step_networks(self, most_steps: int) -> None:
        self._residual_model.train(most_steps)
        self._mode_model.train(most_steps)

    def _train(self, samples: Records) -> None:
        outcomes, is_seen = samples["outcomes"][:, 1:].astype(complex), samples["is_seen"][:, 1:]
        self._residual_model.learn(samples, outcomes, is_seen)
        routes = Routes.of(samples["steps"].astype(complex), samples["axis"])
        frenet = routes.to_frenet(steps_of(outcomes)).cumsum(axis=1)
        priors, candidates = samples["prior"].copy(), samples["candidates"].copy()
        self._mode_model.learn(priors, candidates, frenet[:, KNOTS], is_seen[:, KNOTS])


def _path_errors(samples: Records) -> Records:
    """Those who wait are left out, or the mean would follow the length of the queues."""
    errors = samples["steps"][:, : 1 + TYPICAL_STEP].sum(axis=1) - samples["outcomes"][:, 1 + TYPICAL_STEP]
    is_scored = samples["is_seen"][:, 1 + TYPICAL_STEP] & (samples["waited"] == 0)
    is_scored &= samples["class"] == RoadUserClass.VEHICLE.value
    return make_records(PATH_ERROR, site=samples["site"], error=np.abs(errors)).compress(is_scored)


def _with_hypotheses(samples: Records, hypotheses: Hypotheses) -> Records:
    first = hypotheses.first
    for name, column in first.columns().items():
        samples[name] = column
    samples["steps"] = (first.lengths * first.routes.directions)[:, :STEPS]
    samples["prior"], samples["candidates"] = hypotheses.priors, hypotheses.candidates
    return samples
