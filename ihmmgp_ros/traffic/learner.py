"""Everything that is learned, and the step that updates it with one frame."""

import numpy as np

from ihmmgp_ros.arrays import Ints, as_points
from ihmmgp_ros.records import Records
from ihmmgp_ros.state import Array, Part, Stateful
from ihmmgp_ros.traffic.frames import Ego, Frame, is_inside
from ihmmgp_ros.traffic.monitor import FitMonitor
from ihmmgp_ros.traffic.parameters import Parameters
from ihmmgp_ros.traffic.prediction import PathPredictor
from ihmmgp_ros.traffic.results import NO_PATTERN, FrameResult, Paths, PatternState, SiteResult
from ihmmgp_ros.traffic.signals.in_view import SignalsInView
from ihmmgp_ros.traffic.sites.detector import SiteDetector
from ihmmgp_ros.traffic.sites.ids import Ids
from ihmmgp_ros.traffic.sites.observers import Observer
from ihmmgp_ros.traffic.sites.site_map import SiteMap, SiteView
from ihmmgp_ros.traffic.sites.site_model import SiteModel
from ihmmgp_ros.traffic.tracking.history import TrackHistory
from ihmmgp_ros.traffic.tracking.measurements import Measurements, qualified_ids
from ihmmgp_ros.traffic.tracks import TrackBatch

_REMEMBERED_MERGES = 256
_WELL_KNOWN = 300.0  # s for which a site has been watched; longer than a first visit
_BETWEEN_SITES = PatternState(
    NO_PATTERN,
    probability=0.0,
    is_new=False,
    age=0.0,
    vehicles=0,
    pattern_count=0,
    log_likelihood=0.0,
    novelty=0.0,
)


class Learner(Stateful):
    """The sites with their patterns and signals, and the paths, which hold at and between them.

    A fleet runs the same steps as `step` does, but each of them on many recordings or sites at once.
    """

    STATE = {
        "": Part("site_map"),
        "detector": Part("detector"),
        "validator": Part("validator"),
        "paths": Part("predictor"),
        "monitor": Part("monitor", transient=True),
        "merged": Array("_merged", np.int64, ("n", 2)),
    }

    def __init__(
        self,
        parameters: Parameters,
        ids: Ids,
        history: TrackHistory,
        observer: Observer,
        detector: type[SiteDetector],
    ) -> None:
        self.observer, self.validator = observer, observer.validator
        self.site_map = SiteMap(parameters, ids)
        self.detector = detector(parameters, self.site_map)
        self.predictor = PathPredictor(parameters, history)
        self.monitor = FitMonitor(self.validator, parameters.frame_duration)
        self._parameters, self._history = parameters, history
        self._empty_model = SiteModel(parameters)
        self._between_sites = (
            _BETWEEN_SITES,
            self._empty_model.filter.next_state(),
            self._empty_model.forecast(),
        )
        self._merged: Ints = np.zeros((0, 2), np.int64)  # an id that has gone, and the id that it is now

    @property
    def current_model(self) -> SiteModel:
        """The current site's. Between sites, one that knows nothing."""
        site = self.site_map.current
        return site.model if site else self._empty_model

    def step(self, frame: Frame, *, learn: bool, with_paths: bool) -> FrameResult:
        """Find the pattern and lights at each site in view, and predict. The history must hold the frame."""
        frame, observation = self.observer.observe(frame, learn=learn)
        self.monitor.observe(frame, learn=learn)
        if learn:
            self.detector.remove_phantoms(frame)
            self.detector.update(frame, observation, self._history)
        views = self.site_map.assign(frame, observation, self.detector.replay.site_ids)
        results = {view.site.site_id: self._step_site(view, learn=learn) for view in views}
        if learn:
            self.detector.update_centres(view.site for view in views)
        in_view = SignalsInView.of(frame, [view.site.model.signals.latest for view in views])
        paths = self._step_paths(frame, views, in_view, learn=learn, with_paths=with_paths)

        here, merged = results.get(site_id := self.site_map.current_id), dict(self._merged.tolist())
        current = (here.state, here.next_state, here.forecast) if here else self._between_sites
        return FrameResult(frame, *current, paths, merged, site_id, tuple(results.values()), in_view.signals)

    def answer(
        self, batch: TrackBatch, measured: Measurements, users: Records, ego: Ego | None = None
    ) -> Paths:
        """Return the paths of a batch's tracks, in its order, from where they are now. Nothing is learned."""
        is_seen = measured.has_position & is_inside(batch.positions, self._parameters.region)
        return self.predictor.predict_latest(
            qualified_ids(batch, self._parameters),
            as_points(batch.positions),
            self.validator.oriented(users),
            self.validator.latest_statuses(users),
            is_seen,
            ego,
        )

    def _step_site(self, view: SiteView, *, learn: bool) -> SiteResult:
        state, merged = view.site.step(view.observation, learn=learn)
        for gone_id, kept_id in merged.items():
            self._merged = np.vstack([self._merged, (gone_id, kept_id)])[-_REMEMBERED_MERGES:]
            self._merged[self._merged[:, 1] == gone_id, 1] = kept_id
        model, starts_visit = view.site.model, view.observation.starts_episode
        return SiteResult(
            view.site.describe(),
            view.observed,
            starts_visit,
            state,
            model.filter.next_state(),
            model.forecast(),
        )

    def _step_paths(
        self, frame: Frame, views: list[SiteView], signals: SignalsInView, *, learn: bool, with_paths: bool
    ) -> Paths | None:
        if not self._parameters.path_horizon:
            return None
        histories = {view.site.site_id: view.site.model.history for view in views}
        site_ids = self.site_map.approached(frame, views)
        if len(errors := self.predictor.observe(frame, site_ids, histories, signals, learn=learn)):
            least = _WELL_KNOWN / self._parameters.frame_duration
            known = [view.site.site_id for view in views if view.site.stats.frames > least]
            self.monitor.observe_errors(errors, known)
        return self.predictor.predict() if with_paths else None
